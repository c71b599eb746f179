"""Schrödinger's equation with steps that follow a tolerance."""

import math

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from scipy import integrate
from support import assert_same_run, fraclap, on_ranks, run, solution, write

import fraclap_mpi as fl

CASE = """
equation = "schrodinger"
alpha = 1.5
grid = { box = [[-4, 4], [-4, 4]], n = 16 }
domain = { shape = "ball", radius = 3.9 }
problem = { initial = "exp(-x^2 - y^2 + 1j*x)", potential = "x^2*(t > 0.25)", interaction = 1 }
time = { dt = 0.1, end = 1, tolerance = 1e-6 }
solver.planning = "repeatable"
output.snapshot_times = [0, 0.4, 1]
"""


def test_the_error_stays_below_the_tolerance_with_a_potential_that_changes():
    A = laplacian_on_cube(1, 24, 1.2, half_width=4)
    matrix, x = dense.matrix(A.grid, 1.2), A.grid.axis(0)

    def rate(t, psi):
        return -1j * (matrix @ psi + (x * np.sin(3 * t) - 2 * abs(psi) ** 2) * psi)

    start = np.exp(-(x**2) + 2j * x)
    exact = integrate.solve_ivp(rate, (0, 3), start, "RK45", rtol=1e-12, atol=1e-13).y[:, -1]
    for tolerance in (1e-2, 1e-4, 1e-6, 1e-8):
        keys = {"potential": "x*sin(3*t)", "interaction": -2, "tolerance": tolerance}
        u = fl.solve_schrodinger(A, start, dt=1, end=3, **keys).u
        assert np.abs(u.local - exact).max() < tolerance


def check_constant_in_the_potential(ndim):
    """A Gaussian swings in the trap as cos 2t, whatever constant is added to V."""
    A = laplacian_on_cube(ndim, 32, 2, half_width=6, stencil="spectral")
    squares = "x^2" if ndim == 1 else "x^2 + y^2"
    plain, raised = (
        fl.solve_schrodinger(
            A,
            f"exp(x - ({squares})/2)",
            potential=f"{squares} + {c}",
            dt=0.01,
            end=1.5,
            tolerance=1e-5,
        )
        for c in (0, 1000)
    )
    density = abs(raised.u) ** 2
    assert (density * A.grid.field("x")).sum() / density.sum() == pytest.approx(
        math.cos(3), abs=1e-5
    )
    assert (raised.u - plain.u * np.exp(-1500j)).norm("max") < 1e-5 and raised.steps == plain.steps


def test_a_constant_in_the_potential_changes_only_the_phase():
    check_constant_in_the_potential(1)


@pytest.mark.mpi
def test_a_constant_in_the_potential_on_three_ranks():
    on_ranks(3, check_constant_in_the_potential, 2)


def test_fixed_steps_warn_of_a_phase_that_they_cannot_follow(caplog):
    A = laplacian_on_cube(1, 64, 2, half_width=6)
    fl.solve_schrodinger(A, "exp(-(x - 1)^2/2)", potential="x^2 + 1000", dt=0.01, end=0.2)
    (warning,) = caplog.messages
    assert "too long" in warning and "tolerance" in warning and "damped_start" not in warning


def test_a_kick_between_two_steps_is_not_lost():
    A = laplacian_on_cube(1, 8, 1, coefficient=0)
    u = fl.solve_schrodinger(A, 1, potential="100*x*(5 < t < 5.01)", dt=1, end=9, tolerance=1e-6).u
    np.testing.assert_allclose(u.local, np.exp(-1j * A.grid.axis(0)), atol=1e-6)


@pytest.mark.parametrize(("wall", "is_stiff"), [(10, False), (1e8, True)])
def test_stiffness_is_announced_before_the_first_step(wall, is_stiff, caplog):
    A, potential = laplacian_on_cube(1, 32, 2, half_width=8), f"{wall}*(abs(x) > 7)"
    fl.solve_schrodinger(
        A,
        "exp(-x^2)",
        potential=potential,
        dt=0.1,
        end=1,
        tolerance=1e-4,
        observer=lambda step: True,
    )
    assert len(caplog.messages) == is_stiff
    assert all("stiff" in text and "tolerance = 0" in text for text in caplog.messages)


@pytest.mark.mpi
def test_a_run_resumes_bit_for_bit_and_on_other_ranks():
    write(CASE)
    run(to="whole", ranks=2)
    for name, ranks in (("out", 2), ("moved", 3)):
        run("--wall-time", "0.001", to=name, ranks=2, code=75)
        fraclap("resume", name, "--no-plot", ranks=ranks)
    assert_same_run("out", "whole")
    np.testing.assert_allclose(solution("moved"), solution("whole"), atol=1e-12)
    assert [snapshot.time for snapshot in fl.load("out").snapshots] == [0, 0.4, 1]
