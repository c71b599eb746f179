"""Any of PETSc's Krylov methods that suits the matrix works, in any units."""

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube

import fraclap_mpi as fl
from fraclap_mpi.petsc.objects import start

METHODS = ["minres", "symmlq", "pipecg", "pipecgrr", "cr", "pipecr", "bcgs", "gmres", "tfqmr"]


@pytest.fixture(params=METHODS)
def method(request):
    options = start(fl.Grid([(0, 1)], 4)).Options()
    options["ksp_type"] = request.param
    yield request.param
    del options["ksp_type"]


def on_disc(**options):
    """An operator on a disc, the disc's nodes, and the dense matrix for the coefficient 1."""
    A = laplacian_on_cube(2, 16, 1.5, domain="hypot(x, y) < 0.9", **options)
    inside = np.hypot(*dense.coordinates(A.grid)).ravel() < 0.9
    return A, inside, dense.matrix(A.grid, 1.5)[np.ix_(inside, inside)]


@pytest.mark.parametrize(
    ("f", "coefficient", "preconditioner", "most_iterations"),
    [(1, 1, "auto", 15), (1e-150, 1e24, "auto", 15), (1e150, 1e-24, "none", 60)],
)
def test_a_poisson_problem_is_solved(method, f, coefficient, preconditioner, most_iterations):
    A, inside, matrix = on_disc(coefficient=coefficient)
    result = fl.solve_poisson(A, f, rtol=1e-10, preconditioner=preconditioner)
    expected = np.linalg.solve(matrix, np.ones(len(matrix))) * f / coefficient
    np.testing.assert_allclose(result.u.local.ravel()[inside], expected, rtol=1e-8)
    assert result.iterations <= most_iterations


@pytest.mark.parametrize("size", [1, 1e-30])
def test_a_time_step_is_solved(method, size):
    A, inside, matrix = on_disc()
    initial = A.grid.field(f"{size} * (0.81 - x^2 - y^2)^2")
    result = fl.solve_reaction_diffusion(A, initial, lambda u: -u, dt=1e-3, end=1e-3, rtol=1e-12)
    identity = np.eye(len(matrix))
    half_step = 5e-4 * (matrix + identity)
    before = (identity - half_step) @ initial.local.ravel()[inside]
    expected = np.linalg.solve(identity + half_step, before)
    np.testing.assert_allclose(result.u.local.ravel()[inside], expected, atol=1e-10 * size)


@given(st.integers(-200, 200), st.integers(-24, 24), st.sampled_from(["auto", "none"]))
def test_an_indefinite_problem_scales_with_its_units(source_power, operator_power, preconditioner):
    f, unit = 10.0**source_power, 10.0**operator_power
    A, inside, matrix = on_disc(coefficient=unit)
    u = fl.solve_poisson(A, f, potential=-9 * unit, preconditioner=preconditioner).u
    expected = np.linalg.solve(matrix - 9 * np.eye(len(matrix)), np.ones(len(matrix)))
    np.testing.assert_allclose(u.local.ravel()[inside] * unit / f, expected, atol=1e-7)


def test_a_solution_beyond_floating_point_is_refused():
    with pytest.raises(fl.InputError, match="Rescale"):
        fl.solve_poisson(on_disc(coefficient=1e-24)[0], 1e280)
