"""Eigenvalues in clusters, behind hard walls, in any number and in any units."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operators import laplacian_on_cube
from support import need_slepc, on_ranks

import fraclap_mpi as fl

need_slepc()


def check_band(depth, **options):
    """The potential is separable, so the eigenvalues are sums of two of those in one dimension."""
    line = fl.Grid([(0, 8)], 40)
    wells = depth * np.sin(np.pi * dense.coordinates(line)[0]) ** 2
    levels = np.linalg.eigvalsh(dense.matrix(line, 2) + np.diag(wells))
    A = fl.FractionalLaplacian(fl.Grid([(0, 8)] * 2, 40), 2, planning="repeatable")
    result = fl.solve_eigen(A, 6, potential=f"{depth} * (sin(pi*x)^2 + sin(pi*y)^2)", **options)
    expected = np.sort(np.add.outer(levels, levels), axis=None)[:6]
    np.testing.assert_allclose(result.values, expected, rtol=1e-10)


def check_wall(ndim, n, alpha, height, count):
    """An infinite wall is the same as a smaller domain."""
    A = laplacian_on_cube(ndim, n, alpha)
    inside = dense.coordinates(A.grid)[0].ravel() < 0.21
    expected = np.linalg.eigvalsh(dense.matrix(A.grid, alpha)[np.ix_(inside, inside)])
    result = fl.solve_eigen(A, count, potential=f"{height} * (x > 0.21)")
    np.testing.assert_allclose(result.values[: len(expected)], expected[:count], rtol=1e-9)
    np.testing.assert_allclose(result.values[len(expected) :], height, rtol=1e-9)
    assert result.iterations < 100 and result.residual <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("depth", [100, 400])
def test_a_band_converges(depth):
    check_band(depth)


@pytest.mark.slow
def test_a_solve_resumes_with_a_block_that_has_grown():
    with pytest.raises(fl.ConvergenceError, match="Raise max_iterations"):
        check_band(400, max_iterations=120, output="run")
    check_band(400, output=fl.Output("run", checkpoint_every=25))


@pytest.mark.parametrize("height", [1e14, 1e30])
@pytest.mark.parametrize(
    ("ndim", "n", "alpha", "count"),
    [(1, 300, 2, 3), (2, 36, 1.5, 5), (3, 12, 0.1, 2), (2, 9, 1, 64)],
)
def test_a_hard_wall_gives_the_eigenvalues_of_what_it_encloses(ndim, n, alpha, count, height):
    check_wall(ndim, n, alpha, height, count)


@pytest.mark.parametrize("count", [3, 255])
def test_the_lennard_jones_levels_match_bisection(count):
    from scipy.linalg import eigvalsh_tridiagonal

    grid = fl.Grid([(0, 5)], 256)
    (x,) = dense.coordinates(grid)
    diagonals = 2 / grid.h**2 + 400 * (x**-12 - x**-6), np.full(254, -(grid.h**-2))
    expected = eigvalsh_tridiagonal(*diagonals, lapack_driver="stebz", tol=1e-14)
    A = fl.FractionalLaplacian(grid, 2, planning="repeatable")
    values = fl.solve_eigen(A, count, potential="400 * (x^-12 - x^-6)").values
    np.testing.assert_allclose(values, expected[:count], rtol=1e-9)


@pytest.mark.parametrize(("n", "count"), [(2, 1), (64, 15), (64, 63)])
def test_a_small_problem_gives_up_to_all_of_its_modes(n, count):
    result = fl.solve_eigen(fl.FractionalLaplacian(fl.Grid([(0, 1)], n), 2), count)
    k = np.arange(1, count + 1)
    np.testing.assert_allclose(result.values, (2 * n * np.sin(np.pi * k / 2 / n)) ** 2, rtol=1e-11)
    last = np.sqrt(2) * np.sin(np.pi * count * np.arange(1, n) / n)
    np.testing.assert_allclose(abs(result.functions[-1].local), abs(last), atol=1e-9)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(-12, 12), st.integers(-24, 24), st.booleans())
def test_units_change_neither_the_values_nor_the_functions(
    length_power, coefficient_power, is_dense
):
    n, weight = (8, 1) if is_dense else (14, 2)  # the square's symmetry repeats an eigenvalue

    def modes(length, coefficient):
        grid, unit = fl.Grid([(-length, length)] * 2, n), coefficient * length**-1.5
        A = fl.FractionalLaplacian(grid, 1.5, coefficient=coefficient, planning="repeatable")
        result = fl.solve_eigen(
            A, 3, potential=f"{unit!r} * (x^2 + {weight} * y^2) / {length**2!r}"
        )
        return result.values / unit, [u.local * length for u in result.functions]

    (values, functions), expected = modes(10.0**length_power, 10.0**coefficient_power), modes(1, 1)
    np.testing.assert_allclose(values, expected[0], rtol=1e-12)
    np.testing.assert_allclose(functions, expected[1], atol=1e-7)


def hard_eigenvalues_on_ranks():
    check_wall(2, 36, 1.5, 1e30, 5)
    check_wall(2, 9, 1, 1e30, 64)
    from mpi4py import MPI

    grids = (fl.Grid([(-1, 1)] * 2, 9, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    results = (fl.solve_eigen(fl.FractionalLaplacian(g, 1, domain="x < 0"), 20) for g in grids)
    shared, alone = ([u.gather() for u in result.functions] for result in results)
    np.testing.assert_allclose(shared, alone, atol=1e-9)


@pytest.mark.mpi
def test_three_ranks_find_them_too():
    on_ranks(3, hard_eigenvalues_on_ranks)
