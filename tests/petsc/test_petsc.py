"""What users can do with PETSc: its options, and the operator as a shell matrix."""

import sys

import numpy as np
import pytest
from support import POISSON_CASE, Job, run, script, solution, summary, the_error, write

import fraclap_mpi as fl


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


@pytest.mark.mpi
def test_options_after_the_double_dash_reach_petsc():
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


@pytest.mark.mpi
def test_an_unknown_petsc_solver_gets_one_message():
    write(POISSON_CASE)
    assert "nonsense" in the_error(run("--", "-ksp_type", "nonsense", to="bad", ranks=2, code=2))


@pytest.mark.slow
def test_a_script_passes_on_petsc_options_and_no_others():
    program = "import fraclap_mpi as fl\n"
    program += "fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1)], 9), 1), 1)"
    job = Job(sys.executable, write(program, "script.py"), "-help", "-ksp_monitor").finish()
    assert all("KSP Residual norm" in line for line in job.out.splitlines()) and job.out


@pytest.mark.mpi
def test_a_matrix_left_undestroyed_does_not_crash_the_exit():
    source = """
        matrix = fl.petsc_matrix(fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 9), 1))
        print(matrix.getSize()[0])
    """
    assert script(source, ranks=2).out.count("64") == 2
