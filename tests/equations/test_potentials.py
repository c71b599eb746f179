"""Poisson and eigenvalue problems with a potential."""

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from support import need_slepc

import fraclap_mpi as fl
from fraclap_mpi.studies import exact_solutions

POTENTIALS = ["3 + x", "x - 9", "1e6*(x < -0.4)"]
GRIDS = [(1, 40), (2, 12), (3, 6)]


def with_potential(ndim, n, potential):
    """An operator L, its domain's nodes, the potential V there, and the dense matrix of L + V."""
    A = laplacian_on_cube(ndim, n, 1.4, domain="x < 0.6")
    inside = dense.coordinates(A.grid)[0].ravel() < 0.6
    values = A.grid.field(potential).local.ravel()[inside]
    matrix = dense.matrix(A.grid, 1.4)[np.ix_(inside, inside)] + np.diag(values)
    return A, inside, values, matrix


@pytest.mark.parametrize("potential", POTENTIALS)
@pytest.mark.parametrize(("ndim", "n"), GRIDS)
def test_a_poisson_solve_matches_the_dense_solve(ndim, n, potential):
    A, inside, values, matrix = with_potential(ndim, n, potential)
    u = fl.solve_poisson(
        A, 1, potential=potential, exterior=0.5, rtol=1e-13 if "e6" in potential else 1e-11
    ).u
    np.testing.assert_allclose(
        u.local.ravel()[inside], 0.5 + np.linalg.solve(matrix, 1 - 0.5 * values), atol=1e-7
    )


@pytest.mark.parametrize("potential", POTENTIALS)
@pytest.mark.parametrize(("ndim", "n"), GRIDS)
def test_the_eigenvalues_match_the_dense_matrix(ndim, n, potential):
    need_slepc()
    A, _, _, matrix = with_potential(ndim, n, potential)
    computed = fl.solve_eigen(A, 3, potential=potential, rtol=1e-7).values
    np.testing.assert_allclose(computed, np.linalg.eigvalsh(matrix)[:3], rtol=1e-9)


@pytest.mark.slow
def test_a_manufactured_solution_is_found_with_the_correction_and_exterior_data():
    (smooth, image), (layer, f) = (
        exact_solutions.slowly_decaying(1.2),
        exact_solutions.on_unit_ball(1.2),
    )

    def u(x, y):
        return smooth(x, y) + layer(x, y)

    A = laplacian_on_cube(
        2, 64, 1.2, half_width=1.2, domain=fl.Ball((0, 0), 1), boundary_correction=True
    )
    keys = {"far_field": smooth, "exact": u}
    linear = fl.solve_poisson(
        A, lambda x, y: image(x, y) + f(x, y) - 3 * u(x, y), potential=-3, **keys
    )
    steady = fl.solve_steady(
        A, 0, lambda w, x, y: image(x, y) + f(x, y) + u(x, y) ** 3 - w**3, **keys
    )
    assert max(linear.errors["max"], steady.errors["max"]) < 0.01


def test_the_oscillator_has_its_known_levels():
    """For α = 1 they are the zeros of Ai'(−λ) and Ai(−λ) in turn, where Ai is Airy's function."""
    need_slepc()
    levels, A = (
        np.array([1.018793, 2.338107, 3.248198]),
        laplacian_on_cube(1, 4096, 1, half_width=12),
    )
    np.testing.assert_allclose(fl.solve_eigen(A, 3, potential="x^2").values, levels, atol=1e-4)


def test_an_eigenvalue_at_zero_is_found():
    need_slepc()
    A = laplacian_on_cube(1, 4096, 1, half_width=12)
    first = fl.solve_eigen(A, 1, potential="x^2").values[0]
    assert abs(fl.solve_eigen(A, 2, potential=f"x^2 - {first:.17g}").values[0]) < 1e-10


def test_a_potential_that_makes_the_problem_singular_is_named():
    A = laplacian_on_cube(1, 8, 2)
    with pytest.raises(fl.ConvergenceError, match="eigenvalue to 0"):
        fl.solve_poisson(A, 1, potential=-np.linalg.eigvalsh(dense.matrix(A.grid, 2))[0])


def test_a_deep_well_with_a_varying_order_does_not_stall_gmres():
    """The matrix is neither symmetric nor definite."""
    grid, well = fl.Grid([(0, 2)], 205), "-25*cos(2.5*(x - 1.4))^2"
    A = fl.FractionalLaplacian(grid, "0.53 + 0.65*(x > 1.49)", coefficient=0.044)
    u, f = fl.solve_poisson(A, "noise(1)", potential=well).u, grid.field("noise(1)")
    assert (A @ u + grid.field(well) * u - f).norm() < 2e-8 * f.norm()
