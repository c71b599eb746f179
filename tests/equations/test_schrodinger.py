"""The nonlinear Schrödinger equation: its order in time, and the mass and energy it conserves."""

import math
from pathlib import Path

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube
from scipy import integrate
from support import assert_same_run, column, fraclap, run, solution, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled_cases

CASE = """
equation = "Schrödinger"
alpha = 1.4
grid = { box = [[-3, 3], [-2, 2]], n = 24 }
problem = { initial = { file = "psi.npy" }, potential = "x^2", interaction = -2 }
domain = { inside = "hypot(x/1.5, y) < 1.8", boundary_correction = true }
time = { dt = 0.05, end = 0.5 }
solver.planning = "repeatable"
output = { snapshot_times = [0.12, 0.5], checkpoint_every = 3 }
"""


def drift(result):
    """The larger of the relative changes in mass and in energy over a run."""
    return max(
        np.ptp(result.diagnostics[k]) / abs(result.diagnostics[k][0]) for k in ("mass", "energy")
    )


@pytest.mark.parametrize(("ndim", "n", "power"), [(1, 16, 0.5), (2, 8, 1), (3, 5, 2)])
@pytest.mark.slow
def test_order_two_against_an_ode_solver(ndim, n, power):
    A = laplacian_on_cube(ndim, n, 1.3, half_width=2, domain="x < 1.1", coefficient=0.5)
    x = dense.coordinates(A.grid)[0].ravel()
    inside, matrix = x < 1.1, 0.5 * dense.matrix(A.grid, 1.3)

    def rate(t, u):
        return -1j * inside * (matrix @ u + (x * math.cos(t) - 2 * abs(u) ** (2 * power)) * u)

    start = inside * np.exp(-(x**2) + 1j * x)
    reference = integrate.solve_ivp(rate, (0, 0.5), start, rtol=1e-11, atol=1e-12).y[:, -1]
    keys = {"potential": "x*cos(t)", "interaction": -2, "power": power, "end": 0.5}
    results = [fl.solve_schrodinger(A, "exp(-x^2 + 1i*x)", dt=dt, **keys) for dt in (0.02, 0.01)]
    errors = [np.abs(result.u.local.ravel() - reference).max() for result in results]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(("ndim", "n", "power"), [(1, 16, 0.5), (2, 8, 1), (3, 5, 2)])
def test_the_diagnostics_are_the_discrete_mass_and_energy(ndim, n, power):
    A = laplacian_on_cube(ndim, n, 1.3, half_width=2, domain="x < 1.1", coefficient=0.5)
    x = dense.coordinates(A.grid)[0].ravel()
    start, matrix = (x < 1.1) * np.exp(-(x**2) + 1j * x), 0.5 * dense.matrix(A.grid, 1.3)
    keys = {"potential": "x*cos(t)", "interaction": -2, "power": power}
    result = fl.solve_schrodinger(A, "exp(-x^2 + 1i*x)", dt=0.02, end=0.02, **keys)
    density, first = abs(start) ** 2, {k: v[0] for k, v in result.diagnostics.items()}
    energy = np.vdot(start, matrix @ start).real + np.sum(
        x * density - 2 * density ** (power + 1) / (power + 1)
    )
    assert [first["mass"], first["energy"]] == pytest.approx(
        np.array([density.sum(), energy]) * A.grid.h**ndim
    )


@pytest.mark.slow
def test_mass_and_energy_are_conserved_over_1000_steps():
    result = fl.run_case(
        write(bundled_cases()["wave-packet"]), overrides={"grid.n": 64, "time.tolerance": 0}
    )
    assert result.steps == 1000 and drift(result) < 1e-10


@pytest.mark.slow
@given(st.floats(0.2, 2), st.floats(-1, 5), st.floats(0.3, 2), st.booleans(), st.integers(0, 99))
def test_noisy_waves_conserve_mass_and_energy(alpha, interaction, power, corrected, seed):
    A = laplacian_on_cube(
        2, 12, alpha, half_width=2, domain=fl.Ball((0, 0), 1.9), boundary_correction=corrected
    )
    start, keys = f"noise({seed}) + 1j*x*(y > 0)", {"interaction": interaction, "power": power}
    assert (
        drift(fl.solve_schrodinger(A, start, potential="40 + y", dt=0.01, end=0.03, **keys)) < 1e-11
    )


@pytest.mark.slow
def test_the_soliton_turns_its_phase():
    """The Benjamin–Ono soliton Q = 2/(1 + x²) solves (−Δ)^(1/2) Q + Q = Q², so u = exp(it)·Q."""
    A, keys = (
        laplacian_on_cube(1, 4096, 1, half_width=200, stencil="spectral"),
        {"interaction": -1, "power": 0.5},
    )
    result = fl.solve_schrodinger(
        A, "2/(1 + x^2)", dt=0.01, end=1, exact="exp(1j*t)*2/(1 + x^2)", **keys
    )
    assert result.errors["max"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["sine", "multigrid"])
def test_iterations_grow_slowly_with_the_grid(preconditioner):
    keys = {"potential": "x^2 + y^2", "interaction": 1, "preconditioner": preconditioner}
    coarse, fine = (
        fl.solve_schrodinger(
            laplacian_on_cube(2, n, 1.5, half_width=6),
            "exp(-x^2 - y^2 + 2j*x)",
            dt=0.02,
            end=0.1,
            **keys,
        ).iterations
        for n in (64, 256)
    )
    assert fine <= (1.2 if preconditioner == "sine" else 2) * coarse


@pytest.mark.mpi
def test_a_run_resumes_and_keeps_its_complex_field():
    start = fl.Grid([(-3, 3), (-2, 2)], 24).field("exp(-x^2 - y^2 + 2j*x)")
    start.save("psi.npy")
    Path("case.toml").write_text(CASE, encoding="utf-8")
    run(to="whole", ranks=2)
    run("--wall-time", "0.001", ranks=2, code=75)
    start.conj().save("psi.npy")
    assert "imaginary part" in the_error(run(code=2))
    fraclap("resume", "out", ranks=2)
    assert_same_run("out", "whole")
    fraclap("resume", "out", "--set", "time.end=0.6", ranks=3)
    stored = fl.load("out")
    assert solution().dtype == np.complex128 and np.ptp(column("energy")) < 1e-11
    assert stored.u.norm() ** 2 == pytest.approx(column("mass")[-1], rel=1e-14)
    snapshot = stored.snapshots[0]
    assert snapshot.time == 0.12 and np.allclose(snapshot["density"], abs(snapshot.u) ** 2)
    finer = fl.Grid([(-3, 3), (-2, 2)], 48).field(Path("out"))
    np.testing.assert_allclose(finer.local[1::2, 1::2], solution(), atol=1e-15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"problem.interaction": "1j"}, "interaction must be real"),
        ({"problem.potential": "1/x"}, "potential must be finite, but is inf at x = 0"),
        ({"problem.potential": "sqrt(0.03 - t)"}, "At t = 0.035, potential must be finite"),
        ({"problem.power": 0}, "power must be greater than 0"),
        ({"problem.initial": "exp(i*x)"}, "write 1j"),
        ({"time.damped_start": True}, "no meaning"),
        ({"domain.far_field": 1}, "u = 0 outside"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(fl.InputError, match=message):
        fl.run_case(
            write(bundled_cases()["wave-packet"]),
            overrides={"grid.n": 8, "time.tolerance": 0, **keys},
        )


def test_a_high_wall_does_not_put_the_default_rtol_out_of_reach():
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 9), 1.4, coefficient=0.17)
    result = fl.solve_schrodinger(
        A, "exp(2j*x)", potential="1e7*(hypot(x, y) > 0.7)", dt=0.0125, end=0.25
    )
    assert np.ptp(result.diagnostics["mass"]) < 1e-8 * result.diagnostics["mass"][0]
