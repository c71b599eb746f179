import sys

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import POISSON_CASE, Job, on_ranks, run, script, solution, summary, the_error, write

import fraclap_mpi as fl


def square(n, alpha=1.5, ndim=2):
    return fl.FractionalLaplacian(fl.Grid([(-1, 1)] * ndim, n), alpha, planning="repeatable")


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


@pytest.mark.parametrize("ranks", [1, 3, 4])
def test_solutions_solve_the_dense_system(ranks):
    on_ranks(ranks, solves_on_ranks)


@pytest.mark.parametrize(("ndim", "n"), [(2, 61), (2, 1024), (3, 64)])
@pytest.mark.parametrize("alpha", [0.1, 0.7, 1.1, 1.9])
def test_at_most_twelve_iterations(ndim, n, alpha):
    result = fl.solve_poisson(square(n, alpha, ndim), 1, rtol=1e-10)
    assert result.iterations <= 12 and result.residual <= 1e-10


@given(st.floats(0.05, 2), st.integers(2, 40), st.integers(0, 99))
def test_a_positive_source_gives_a_positive_solution(alpha, n, seed):
    assert fl.solve_poisson(square(n, alpha), f"1 + noise({seed})").u.min() > 0


@pytest.mark.parametrize(("size", "length"), [(1e-60, 1), (1e60, 1), (1, 1e-12), (1, 1e12)])
def test_units_do_not_matter(size, length):
    plain = fl.solve_poisson(square(32), 1, rtol=1e-11).u.local
    A = fl.FractionalLaplacian(fl.Grid([(-length, length)] * 2, 32), 1.5)
    scaled = fl.solve_poisson(A, size, rtol=1e-11)
    assert scaled.iterations <= 12
    np.testing.assert_allclose(scaled.u.local, size * length**1.5 * plain, rtol=1e-9)


def test_no_source_leaves_the_exterior_value():
    result = fl.solve_poisson(square(8), 0, exterior="1 + 2")
    assert result.iterations == 0 and (result.u.local == 3).all()


def test_missing_the_tolerance_is_an_error():
    with pytest.raises(fl.ConvergenceError, match=r"residual is \S+ after 2 iterations"):
        fl.solve_poisson(square(64), 1, max_iterations=2)
    with pytest.raises(fl.ConvergenceError, match="Round-off"):
        fl.solve_poisson(square(64), 1, rtol=1e-17)


def test_users_can_bring_their_own_solver():
    grid = fl.Grid([(-1, 1)] * 2, 16)
    A = fl.FractionalLaplacian(grid, 1, domain=fl.Ball((0, 0), 1), boundary_correction=True)
    matrix = fl.petsc_matrix(A)
    from petsc4py import PETSc

    x, b = matrix.createVecs()
    b.array[:] = grid.field("x^2 + y^2 < 0.99").local.ravel()
    ksp = PETSc.KSP().create(grid.comm)
    ksp.setOperators(matrix)
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(b, x)
    np.testing.assert_allclose(x.array, fl.solve_poisson(A, 1).u.local.ravel(), atol=1e-7)
    for petsc_object in (ksp, x, b, matrix):
        petsc_object.destroy()


def test_petsc_options():
    write(POISSON_CASE)
    job = run("--", "-ksp_monitor", "-log_view", ranks=2)
    assert job.out.count("KSP Residual norm") == summary()["iterations"] + 1
    assert all(f"fraclap {stage}" in job.out for stage in ("set-up", "solve", "I/O"))
    for name, options in {
        "none": "-pc_type none",
        "gmres": "-ksp_type gmres -ksp_view",
        "minres": "-ksp_type minres -ksp_view",
    }.items():
        job = run("--set", "output.checkpoint_every=3", "--", *options.split(), to=name)
        np.testing.assert_allclose(solution(name), solution(), atol=1e-7)
        assert summary(name)["residual"] <= 1e-8
        assert name == "none" or f"type: {name}" in job.out
    assert summary("none")["iterations"] > 2 * summary()["iterations"]
    assert "nonsense" in the_error(run("--", "-ksp_type", "nonsense", to="bad", ranks=2, code=2))


def test_a_script_passes_on_petsc_options_and_no_others():
    program = "import fraclap_mpi as fl\n"
    program += "fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1)], 9), 1), 1)"
    job = Job(sys.executable, write(program, "script.py"), "-help", "-ksp_monitor").finish()
    assert all("KSP Residual norm" in line for line in job.out.splitlines()) and job.out


def test_a_matrix_left_undestroyed_does_not_crash_the_exit():
    source = """
        matrix = fl.petsc_matrix(fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 9), 1))
        print(matrix.getSize()[0])
    """
    assert script(source, ranks=2).out.count("64") == 2
