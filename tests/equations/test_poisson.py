"""The Poisson problem: solutions, iteration counts, scaling, and failures."""

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl


def solves_on_ranks():
    for box, n in (([(0, 1), (0, 0.8)], 37), ([(0, 1), (0, 0.8), (0, 0.9)], 11)):
        grid = fl.Grid(box, n, decomposition="pencil")
        f = grid.field("1 + noise(1)")
        matrix, rhs = dense.matrix(grid, 1.2), f.gather().ravel()
        for preconditioner in ("sine", "multigrid", "none"):
            A = fl.FractionalLaplacian(grid, 1.2)
            result = fl.solve_poisson(A, f, rtol=1e-11, preconditioner=preconditioner)
            residual = np.linalg.norm(matrix @ result.u.gather().ravel() - rhs) / np.linalg.norm(
                rhs
            )
            assert residual < 1e-11 and result.residual == pytest.approx(
                residual, rel=0.05, abs=1e-14
            )
        np.testing.assert_array_equal(f.gather().ravel(), rhs)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3, 4])
def test_solutions_solve_the_dense_system(ranks):
    on_ranks(ranks, solves_on_ranks)


@pytest.mark.parametrize(("ndim", "n"), [(2, 61), (2, 1024), (3, 64)])
@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.1, 1.9])
def test_the_box_needs_at_most_twelve_iterations(ndim, n, alpha):
    result = fl.solve_poisson(laplacian_on_cube(ndim, n, alpha), 1, rtol=1e-10)
    assert result.iterations <= 12 and result.residual <= 1e-10


@given(st.floats(0.05, 2), st.integers(2, 40), st.integers(0, 99))
def test_a_positive_source_gives_a_positive_solution(alpha, n, seed):
    assert fl.solve_poisson(laplacian_on_cube(2, n, alpha), f"1 + noise({seed})").u.min() > 0


@pytest.mark.parametrize(("size", "length"), [(1e-60, 1), (1e60, 1), (1, 1e-12), (1, 1e12)])
def test_units_do_not_matter(size, length):
    """The solution is proportional to the source, and to the box's length to the power α."""
    plain = fl.solve_poisson(laplacian_on_cube(2, 32, 1.5), 1, rtol=1e-11).u.local
    A = fl.FractionalLaplacian(fl.Grid([(-length, length)] * 2, 32), 1.5)
    scaled = fl.solve_poisson(A, size, rtol=1e-11)
    assert scaled.iterations <= 12
    np.testing.assert_allclose(scaled.u.local, size * length**1.5 * plain, rtol=1e-9)


def test_no_source_leaves_the_exterior_value():
    result = fl.solve_poisson(laplacian_on_cube(2, 8, 1.5), 0, exterior="1 + 2")
    assert result.iterations == 0 and (result.u.local == 3).all()


def test_missing_the_tolerance_is_an_error():
    with pytest.raises(fl.ConvergenceError, match=r"residual is \S+ after 2 iterations"):
        fl.solve_poisson(laplacian_on_cube(2, 64, 1.5), 1, max_iterations=2)
    with pytest.raises(fl.ConvergenceError, match="Round-off"):
        fl.solve_poisson(laplacian_on_cube(2, 64, 1.5), 1, rtol=1e-17)


def test_a_poisson_problem_with_a_zero_coefficient_is_refused():
    with pytest.raises(fl.InputError, match="no operator"):
        fl.solve_poisson(laplacian_on_cube(2, 8, 1.5, coefficient=0), 1)
