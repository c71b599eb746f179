"""Choosing an engine, doing without the kernel, and what the kernel changes in a whole run."""

import os
import resource

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    BUBBLES,
    TIME_CASE,
    fraclap,
    on_ranks,
    run,
    script,
    solution,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cli.example import bundled
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.parallel import shared_memory
from fraclap_mpi.studies.plan import describe, plan
from fraclap_mpi.transforms.compiled import library


def test_a_run_says_which_engine_ran_and_goes_on_with_the_other(tmp_path):
    write(TIME_CASE)
    unbuilt = {"FRACLAP_KERNELS": str(tmp_path)}
    run("--set", "time.end=0.005", ranks=2)
    assert summary()["engine"] == "compiled"
    run(ranks=3, env=unbuilt)
    run("--set", "solver.engine=fftw", to="other")
    assert summary()["engine"] == summary("other")["engine"] == "fftw"
    np.testing.assert_allclose(solution(), solution("other"), atol=1e-7)
    refused = run("--set", "solver.engine=compiled", to="no", ranks=2, env=unbuilt, code=2)
    assert "C compiler" in the_error(refused)
    assert "compiled, with" in fraclap("doctor").out
    assert "kernel is not built" in fraclap("doctor", env=unbuilt).out


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_single_precision_inside_newton_costs_no_accuracy(size, monkeypatch):
    results, rough, multiply = {}, [], DiscreteOperator.multiply

    def watched(*arguments):
        rough.append(arguments[-1] is True)
        multiply(*arguments)

    monkeypatch.setattr(DiscreteOperator, "multiply", watched)
    for engine in ("compiled", "fftw"):
        A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 64), 1.5, engine=engine)
        rough.clear()
        results[engine] = fl.solve_reaction_diffusion(
            A, f"{size}*({BUBBLES} + 1)", f"-99*u*(u/{size})^2", dt=1e-3, end=5e-3, rtol=1e-13
        ).u
        assert any(rough) == (engine == "compiled" and size == 1)
    assert (results["compiled"] - results["fftw"]).norm("max") < 1e-12 * size


def test_threads_give_the_same_bits_also_after_a_fork():
    source = """
        import hashlib, os
        grid = fl.Grid([(0, 1)] * 3, 40)
        A, u = fl.FractionalLaplacian(grid, 1, planning="repeatable"), grid.field("noise(1)")
        before = len(os.listdir("/proc/self/task"))
        digest = hashlib.md5((A @ u).local).hexdigest()
        print(digest, len(os.listdir("/proc/self/task")) - before)
        if not os.fork():
            os._exit(hashlib.md5((A @ u).local).hexdigest() != digest)
        assert os.wait()[1] == 0
    """
    one, two = (script(source, env={"OMP_NUM_THREADS": count}).out.split() for count in "12")
    assert one[0] == two[0]
    assert (one[1], int(two[1])) == ("0", min(2, len(os.sched_getaffinity(0))) - 1)


def test_blas_leaves_the_cores_to_the_kernel_during_a_solve():
    source = """
        from threadpoolctl import threadpool_info
        def most(_step=None):
            print(max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"))
        A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 9), 1)
        most()
        fl.solve_reaction_diffusion(A, 1, dt=1, end=0, observer=most)
        most()
    """
    before, during, after = script(
        source, env={"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    ).out.split()
    assert (during, after) == ("1", before)


@pytest.mark.parametrize(
    ("width", "name", "memory"),
    [(16, "128-bit vectors", 243), (32, "AVX2", 255), (64, "AVX-512", 279), (None, "FFTW", 339)],
)
def test_the_plan_names_the_vectors_that_its_numbers_hold_for(width, name, memory, monkeypatch):
    """A plan runs no kernel, so any processor can stand in for any other."""
    monkeypatch.setattr(library, "widths", lambda: [w for w in library.WIDTHS if w <= (width or 0)])
    model = plan(Case.read(write(bundled()["poisson-3d"]), {"grid.n": 2048}), 4096)
    assert model["vector_bytes"] == width
    assert name in describe(model) and f"{memory} MiB, plus" in describe(model)


@pytest.mark.parametrize("widths", [[16], [32, 16], [64, 32, 16]])
def test_the_plan_tells_when_ranks_would_idle_in_the_kernel(widths, monkeypatch):
    monkeypatch.setattr(library, "widths", lambda: widths)
    case = Case.read(write(bundled()["poisson-3d"]), {"grid.n": 512})
    assert plan(case, 511)["transform_balance"] == 256 / 511  # blocks of two frequencies
    assert "pencil" in describe(plan(case, 511)).splitlines()[-1]
    assert plan(case, 64)["transform_balance"] == 1 and "note" not in describe(plan(case, 64))


def mixed_ranks():
    world = MPI.COMM_WORLD
    grid = fl.Grid([(0, 1)] * 2, 50)
    u = grid.field("noise(1)")
    expected = fl.FractionalLaplacian(grid, 1, engine="fftw") @ u

    def held():
        with open("/proc/self/maps") as maps:
            return len(os.listdir("/proc/self/fd")), maps.read().count("memfd:fraclap")

    files, _ = held()
    buffers = shared_memory.share(world, 8)
    assert held() == (files, world.size)
    del buffers
    assert held() == (files, 0)
    if world.rank == 1:  # an older processor, with a limit on file sizes
        os.environ["FRACLAP_VECTOR_BYTES"] = "16"
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    A = fl.FractionalLaplacian(grid, 1, engine="compiled")
    assert held() == (files, 0)
    assert (A @ u - expected).norm("max") < 1e-13 * expected.norm("max")


def test_ranks_agree_on_vectors_and_on_sharing_memory_and_nothing_leaks():
    on_ranks(3, mixed_ranks)
