"""Adding a constant to all the data adds it to u."""

import pytest
from operators import laplacian_on_cube

import fraclap_mpi as fl

CONSTANT = 101325


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "data", "options"),
    [
        (0.5, "tanh(x)", {}),
        (1.5, "0*x", {}),
        (1.5, "x + 2*y", {"tempering": 1}),
        (1.5, "tanh(x)", {"domain": fl.Ball((0, 0), 0.9), "boundary_correction": True}),
        (0.8, "1/(1 + x^2 + y^2)", {"coefficient": "2 + tanh(y)", "domain": "x < 0.5"}),
        ("1.2 + 0.1*x", "exp(-x^2)", {"horizon": 0.7}),
    ],
)
def test_a_steady_solution_moves_with_the_constant(alpha, data, options, caplog):
    A = laplacian_on_cube(2, 12, alpha, **options)
    plain, raised = (fl.solve_poisson(A, 1, far_field=f"{c} + {data}").u for c in (0, CONSTANT))
    assert (raised - CONSTANT - plain).norm("max") < 1e-8
    assert not caplog.text


@pytest.mark.slow
def test_a_constant_that_changes_in_time_moves_the_solution_too():
    A, options = laplacian_on_cube(1, 16, 1.5), {"dt": 0.1, "end": 0.2, "rtol": 1e-13}
    plain = fl.solve_reaction_diffusion(A, "x", far_field="tanh(x)", **options).u
    raised = fl.solve_reaction_diffusion(
        A, "x", CONSTANT, far_field=f"{CONSTANT}*t + tanh(x)", **options
    ).u
    assert (raised - 0.2 * CONSTANT - plain).norm("max") < 1e-8
