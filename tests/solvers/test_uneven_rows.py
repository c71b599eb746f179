"""Poisson problems whose rows differ widely in size, against dense solves."""

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from support import on_ranks

import fraclap_mpi as fl


def error_of(result, matrix, rhs):
    """The largest error, relative to the largest value of the equilibrated dense solve."""
    sizes = np.abs(np.diag(matrix))
    expected = np.linalg.solve(matrix / sizes[:, None], rhs / sizes)
    return np.abs(result.u.gather().ravel() - expected).max() / np.abs(expected).max()


def matrix_of(A):
    product = A.as_linear_operator()
    return np.array([product @ unit for unit in np.eye(A.grid.size)]).T


def check_penalty(ndim, n, height, offset, **options):
    A = laplacian_on_cube(ndim, n, 1.5)
    penalty = A.grid.field(f"{height} * (abs(x) < 0.3)")
    result = fl.solve_poisson(A, penalty + 1, potential=penalty + offset, **options)
    values = penalty.gather().ravel()
    matrix = dense.matrix(A.grid, 1.5) + np.diag(values + offset)
    assert error_of(result, matrix, values + 1) < 3e-7
    plain = np.linalg.norm(matrix @ result.u.gather().ravel() - values - 1)
    assert plain <= 1e-8 * np.linalg.norm(values + 1) and result.iterations < 40


def check_varying_order(side):
    grid = fl.Grid([(0, side)] * 2, 12)
    order = grid.field(f"0.2 + 1.7 * x / {side}")
    orders = order.gather().ravel()
    matrices = {alpha: dense.matrix(grid, alpha) for alpha in set(orders)}
    matrix = np.array([matrices[alpha][row] for row, alpha in enumerate(orders)])
    result = fl.solve_poisson(fl.FractionalLaplacian(grid, order, planning="repeatable"), 1)
    assert error_of(result, matrix, np.ones(grid.size)) < 1e-8 and result.residual <= 1e-8


@pytest.mark.parametrize("offset", [0, -9])
@pytest.mark.parametrize("height", [1e6, 1e12, 1e30])
@pytest.mark.parametrize(("ndim", "n"), [(1, 64), (2, 16)])
def test_a_penalty_does_not_hide_the_other_rows(ndim, n, height, offset):
    check_penalty(ndim, n, height, offset)


@pytest.mark.parametrize("side", [1e-4, 1e-6, 1e-12, 1e12])
def test_a_varying_order_is_solved_in_any_box(side):
    check_varying_order(side)


@pytest.mark.parametrize("f", ["1", "1 + 1e12 * (hypot(x, y) < 0.4)"])
def test_a_coefficient_may_have_a_contrast_of_1e12(f):
    A = laplacian_on_cube(2, 16, 1.8, coefficient="1 + 1e12 * (hypot(x, y) < 0.4)")
    assert error_of(fl.solve_poisson(A, f), matrix_of(A), A.grid.field(f).local.ravel()) < 3e-7


def test_an_error_that_round_off_leaves_is_reported(caplog):
    """With α = 2 the inclusion floats, and u tends to a limit as the contrast grows."""

    def peak(contrast):
        A = laplacian_on_cube(2, 16, 2, coefficient=f"1 + {contrast} * (hypot(x, y) < 0.4)")
        return fl.solve_poisson(A, 1).u.max()

    near_limit = peak(1e6)
    assert not caplog.text
    assert peak(1e12) == pytest.approx(near_limit, rel=3e-3)
    assert "relative error of about" in caplog.text and "factor of 1e+12" in caplog.text
    with pytest.raises(fl.ConvergenceError, match="Lower that contrast"):
        peak(1e15)


def test_a_solve_that_is_cut_off_anywhere_resumes():
    for limit in (2, 5, 8):
        with pytest.raises(fl.ConvergenceError, match="Raise max_iterations"):
            check_penalty(2, 16, 1e12, -9, max_iterations=limit, output=f"run{limit}")
        check_penalty(2, 16, 1e12, -9, output=fl.Output(f"run{limit}", checkpoint_every=7))


def uneven_rows_on_ranks():
    check_penalty(2, 16, 1e30, 0)
    check_varying_order(1e-6)


@pytest.mark.mpi
def test_three_ranks_solve_them_too():
    on_ranks(3, uneven_rows_on_ranks)
