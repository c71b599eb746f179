"""The smallest eigenvalues and their eigenfunctions."""

import dense
import numpy as np
import pytest
from support import POISSON_CASE, need_slepc, on_ranks, run, solution, summary, the_error, write

import fraclap_mpi as fl

need_slepc()
CASE = """
equation = "eigen"
alpha = 1.2
grid = { box = [[0, 1], [0, 0.7]], n = 30 }
problem.count = 3
"""


def modes_on_ranks():
    for box, n, domain in (([(-1, 1)] * 3, 9, None), ([(-1, 1)] * 2, 30, "abs(x) > 0.3")):
        grid = fl.Grid(box, n)
        inside = grid.field(domain or 1).gather().ravel() == 1
        matrix = dense.matrix(grid, 0.9)[inside][:, inside]
        result = fl.solve_eigen(fl.FractionalLaplacian(grid, 0.9, domain=domain), 6)
        np.testing.assert_allclose(result.values, np.linalg.eigvalsh(matrix)[:6], rtol=1e-10)
        vectors = np.array([u.gather().ravel()[inside] for u in result.functions])
        np.testing.assert_allclose(vectors @ vectors.T * grid.h**grid.ndim, np.eye(6), atol=1e-8)
        np.testing.assert_allclose(vectors @ matrix, result.values[:, None] * vectors, atol=1e-6)
        assert vectors[0].min() > 0


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
def test_repeated_eigenvalues_match_the_dense_matrix(ranks):
    on_ranks(ranks, modes_on_ranks)


@pytest.mark.parametrize(
    ("ndim", "n", "alpha", "value", "tolerance"),
    [
        (2, 256, 0.5, 1.3437291, 2e-4),
        (2, 256, 1.0, 2.0061190, 2e-4),
        (2, 256, 1.5, 3.2759375, 2e-4),
        (1, 512, 1.0, 1.1577739, 2e-4),
        (3, 32, 1.0, 2.7547547, 2e-3),
    ],
)
@pytest.mark.slow
def test_the_balls_smallest_eigenvalue_converges_to_its_known_value(
    ndim, n, alpha, value, tolerance
):
    errors = []
    for size in (n // 2, n):
        grid, ball = fl.Grid([(-1, 1)] * ndim, size), fl.Ball([0] * ndim, 1)
        A = fl.FractionalLaplacian(
            grid, alpha, domain=ball, boundary_correction=True, planning="repeatable"
        )
        errors.append(abs(fl.solve_eigen(A, 1, rtol=1e-5).values[0] / value - 1))
    assert errors[1] < min(tolerance, errors[0] / 2)


@pytest.mark.mpi
def test_a_stopped_solve_resumes_on_other_ranks():
    write(CASE)
    run(to="whole")
    run("--wall-time", "0.001", ranks=2, code=75)
    assert "resuming" in run("--set", "output.checkpoint_every=5", ranks=3).out
    np.testing.assert_allclose(
        summary()["eigenvalues"], summary("whole")["eigenvalues"], rtol=1e-10
    )
    np.testing.assert_array_equal(solution(name="eigenvalues"), summary()["eigenvalues"])
    modes = solution(name="eigenfunctions")
    np.testing.assert_allclose(modes, solution("whole", "eigenfunctions"), atol=1e-6)
    np.testing.assert_array_equal(fl.run_case("case.toml", "out").functions[2].local, modes[2])


def test_too_many_eigenvalues_for_the_grid_are_refused():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 12), 1)
    with pytest.raises(fl.InputError, match="Raise n"):
        fl.solve_eigen(A, 122)


def test_missing_the_tolerance_is_an_error_that_says_what_to_raise():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 12), 1)
    with pytest.raises(fl.ConvergenceError, match="Raise max_iterations"):
        fl.solve_eigen(A, 2, max_iterations=2)
    with pytest.raises(fl.ConvergenceError, match="Raise rtol"):
        fl.solve_eigen(A, 2, rtol=1e-19)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("count", ["1e9", "1e6"])
def test_a_count_that_needs_too_much_memory_is_named(count, ranks):
    write(POISSON_CASE.replace("poisson", "eigen").replace('f = "1 + x^2 - y"', f"count = {count}"))
    assert "ower count" in the_error(run("--set", "grid.n=3000", ranks=ranks, code=2))
