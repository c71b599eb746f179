"""The choice between the sine preconditioner and multigrid in time steps on a masked domain."""

import pytest
from operators import laplacian_on_cube
from support import assert_same_run, fraclap, run, write

import fraclap_mpi as fl

CASE = """
equation = "reaction-diffusion"
alpha = 1.9
[grid]
box = [[-1, 1], [-1, 1]]
n = 144
[domain]
shape = "ball"
radius = 1
boundary_correction = true
[problem]
initial = "1 - x^2 - y^2"
reaction = "1 + x - u^3"
[time]
dt = 0.01
end = 0.2
tolerance = 1e-2
[solver]
planning = "repeatable"
[output]
snapshot_times = [0.2]
"""


def products_and_solutions(n, **steps):
    """The products and the solution with "auto", and then with the sine preconditioner."""
    for kind in ("auto", "sine"):
        A = laplacian_on_cube(2, n, 1.9, domain=fl.Ball((0, 0), 1), boundary_correction=True)
        result = fl.solve_reaction_diffusion(A, 0, "1 + x - u^3", preconditioner=kind, **steps)
        yield A.applications, result.u


@pytest.mark.slow
def test_short_steps_keep_the_sine_preconditioner():
    (products, u), (sine_products, expected) = products_and_solutions(450, dt=1e-5, end=1e-5)
    assert products == sine_products and (u - expected).norm("max") == 0


@pytest.mark.slow
def test_long_steps_take_under_half_the_products():
    (products, u), (sine_products, expected) = products_and_solutions(450, dt=0.05, end=0.05)
    assert products < sine_products / 2 and (u - expected).norm("max") < 1e-7 * expected.max()


@pytest.mark.slow
def test_adaptive_steps_take_fewer_products_for_the_same_solution():
    steps = {"dt": 1e-3, "end": 1, "tolerance": 1e-2}
    (products, u), (sine_products, expected) = products_and_solutions(144, **steps)
    assert products < 0.75 * sine_products and (u - expected).norm("max") < 1e-2 * expected.max()


@pytest.mark.mpi
def test_a_run_that_switches_resumes_bit_for_bit():
    write(CASE)
    run(to="whole", ranks=2)
    run("--wall-time", "0.001", ranks=2, code=75)
    fraclap("resume", "out", "--no-plot", ranks=2)
    assert_same_run("out", "whole")
