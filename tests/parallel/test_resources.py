"""The memory and the threads that a process may use."""

import os
from pathlib import Path

import pytest
from support import FRACLAP, Job, script, the_error


@pytest.fixture
def limited_memory():
    """Make a cgroup of 400 MiB below this process's own, and yield a function that joins it."""
    lines = [line.split(":") for line in Path("/proc/self/cgroup").read_text().splitlines()]
    parent = next((f"memory{path}" for _, kinds, path in lines if kinds == "memory"), lines[-1][2])
    group = Path(f"/sys/fs/cgroup/{parent}/fraclap-test-{os.getpid()}")
    try:
        group.mkdir()
    except OSError:
        pytest.skip("making a cgroup needs root")
    try:
        limits = [p for p in (group / "memory.limit_in_bytes", group / "memory.max") if p.exists()]
        if not limits:
            pytest.skip("this cgroup has no memory controller")
        limits[0].write_text(str(400 * 2**20))
        yield lambda: (group / "cgroup.procs").write_text("0")
    finally:
        group.rmdir()


@pytest.mark.root
def test_a_jobs_limit_counts_what_it_uses_but_not_the_page_cache(limited_memory):
    source = """
        import numpy, os
        grid = fl.Grid([(0, 1)], 4)
        with open("cached", "wb") as file:
            for _ in range(200):
                file.write(bytes(2**20))
            os.fsync(file.fileno())
        grid.require_memory(250 * 2**20, "The first")
        held = numpy.ones(200 * 2**17)
        grid.require_memory(250 * 2**20, "The second")
    """
    assert "The second" in the_error(script(source, code=2, preexec_fn=limited_memory))
    os.remove("cached")


@pytest.mark.slow
def test_one_thread_a_rank_unless_the_user_chooses(monkeypatch):
    """BLAS starts no more threads than there are processors, whatever the user chooses."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    program = (
        "import numpy, fraclap_mpi, scipy.linalg, threadpoolctl, os;"
        "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    assert Job(FRACLAP[0], "-c", program).finish().out.strip() == "1"
    chosen = Job(FRACLAP[0], "-c", program, env={"OMP_NUM_THREADS": "2"}).finish()
    assert int(chosen.out) == min(2, len(os.sched_getaffinity(0)))
