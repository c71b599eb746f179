"""Choosing an engine, doing without the kernel, and what the kernel changes in a whole run."""

import os
import resource

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    BUBBLES,
    TIME_CASE,
    needs_two_processors,
    on_ranks,
    run,
    script,
    solution,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.parallel import shared_memory


@pytest.mark.mpi
def test_a_run_says_which_engine_ran_and_goes_on_with_the_other(tmp_path):
    write(TIME_CASE)
    unbuilt = {"FRACLAP_KERNELS": str(tmp_path)}
    run("--set", "time.end=0.005", ranks=2)
    assert summary()["engine"] == "compiled"
    assert "resuming" in run(ranks=3, env=unbuilt).out
    run("--set", "solver.engine=fftw", to="other")
    assert summary()["engine"] == summary("other")["engine"] == "fftw"
    np.testing.assert_allclose(solution(), solution("other"), atol=1e-7)


@pytest.mark.mpi
def test_asking_for_a_kernel_that_is_not_built_is_refused(tmp_path):
    write(TIME_CASE)
    unbuilt = {"FRACLAP_KERNELS": str(tmp_path)}
    refused = run("--set", "solver.engine=compiled", to="no", ranks=2, env=unbuilt, code=2)
    assert "C compiler" in the_error(refused)


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_single_precision_inside_newton_costs_no_accuracy(size, monkeypatch):
    """Single precision must be used for values near 1, and not near the ends of its range."""
    results, in_single_precision, multiply = {}, [], DiscreteOperator.multiply

    def recorded_multiply(*arguments):
        in_single_precision.append(arguments[-1] is True)
        multiply(*arguments)

    monkeypatch.setattr(DiscreteOperator, "multiply", recorded_multiply)
    for engine in ("compiled", "fftw"):
        A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 64), 1.5, engine=engine)
        in_single_precision.clear()
        results[engine] = fl.solve_reaction_diffusion(
            A, f"{size}*({BUBBLES} + 1)", f"-99*u*(u/{size})^2", dt=1e-3, end=5e-3, rtol=1e-13
        ).u
        assert any(in_single_precision) == (engine == "compiled" and size == 1)
    assert (results["compiled"] - results["fftw"]).norm("max") < 1e-12 * size


@pytest.mark.slow
def test_threads_give_the_same_bits_also_after_a_fork():
    """The script prints the product's digest, and how many threads the product started."""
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


@pytest.mark.slow
@needs_two_processors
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
    assert before == "2"
    assert (during, after) == ("1", before)


def mixed_processors_on_ranks():
    """Rank 1 has narrower vectors than the others, and cannot share memory."""
    world = MPI.COMM_WORLD
    grid = fl.Grid([(0, 1)] * 2, 50)
    u = grid.field("noise(1)")
    expected = fl.FractionalLaplacian(grid, 1, engine="fftw") @ u

    def open_files_and_mappings():
        with open("/proc/self/maps") as maps:
            return len(os.listdir("/proc/self/fd")), maps.read().count("memfd:fraclap")

    files, _ = open_files_and_mappings()
    buffers = shared_memory.allocate_shared_buffers(world, 8)
    assert open_files_and_mappings() == (files, world.size)
    del buffers
    assert open_files_and_mappings() == (files, 0)
    if world.rank == 1:  # an older processor, with a limit on file sizes
        os.environ["FRACLAP_VECTOR_BYTES"] = "16"
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    A = fl.FractionalLaplacian(grid, 1, engine="compiled")
    assert open_files_and_mappings() == (files, 0)
    assert (A @ u - expected).norm("max") < 1e-13 * expected.norm("max")


@pytest.mark.mpi
def test_unlike_ranks_agree_on_vectors_and_shared_memory_without_a_leak():
    on_ranks(3, mixed_processors_on_ranks)


@pytest.mark.slow
def test_measured_plans_are_kept_between_runs(tmp_path):
    """A run that may not measure fails with an empty cache, and works after one that has."""
    A = "fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 256), 1, engine='fftw')"
    solve, cache = f"fl.solve_poisson({A}, 1)", {"XDG_CACHE_HOME": str(tmp_path)}
    from_cache = f"from mpi4py_fft import fftw\nfftw.FFTW_MEASURE = fftw.FFTW_WISDOM_ONLY\n{solve}"
    assert "plan" in script(from_cache, code=1, env=cache).err.splitlines()[-1]
    script(solve, env=cache)
    script(from_cache, env=cache)
