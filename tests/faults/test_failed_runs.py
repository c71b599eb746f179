import os
import resource
import threading
import time
from pathlib import Path

import cluster
import numpy as np
import pytest
from support import (
    FRACLAP,
    POISSON_CASE,
    TIME_CASE,
    Job,
    column,
    fraclap,
    names,
    run,
    script,
    solution,
    steps_done,
    summary,
    the_error,
    write,
)  # fmt: skip

import fraclap_mpi as fl
from fraclap_mpi.runs import lock


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("alpha=2.5", "alpha"),
        ("grid.nn=4", "Did you mean 'grid.n'"),
        ("problem.f=sqrt(0.9 - x)", "f must be finite, but is nan at x = 0.91"),
        ("grid.n=4", "counts that work: 2, 1"),
        ("grid.n=4500000", "memory"),
        ("problem.f={file='gone.npy'}", "gone.npy does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(setting, message):
    write(POISSON_CASE)
    assert message in the_error(run("--set", setting, ranks=3, code=2))
    assert not Path("out").exists()


def test_a_case_that_fits_one_field_but_not_the_solve():
    write(POISSON_CASE)
    limit = 2**32

    def restrict():
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))

    assert "This case" in the_error(run("--set", "grid.n=10000", code=2, preexec_fn=restrict))


def test_bad_arguments_get_one_message():
    assert "go after --" in the_error(fraclap("run", "case.toml", "-ksp_monitor", ranks=2, code=2))
    assert "Cannot read the case file" in the_error(run(ranks=2, code=2))
    assert "holds no run" in the_error(fraclap("status", ".", code=2))


def test_another_librarys_launcher_is_detected():
    """Such a launcher starts lone processes, and tells them its job size."""
    write(POISSON_CASE)
    command = (*FRACLAP, "run", "case.toml", "-o", "out")
    jobs = [Job(*command, env={"PMI_SIZE": "2", "PMI_RANK": str(rank)}) for rank in (0, 1)]
    first, second = (job.finish(2) for job in jobs)
    assert "each runs alone" in the_error(first) and not second.err and not Path("out").exists()


@pytest.mark.parametrize("failing", ["rank == 1", "rank == 0", "True"])
def test_an_exception_in_a_callback_ends_all_ranks(failing):
    source = f"""
        grid = fl.Grid([(0, 1)] * 2, 16)
        rank = grid.comm.rank
        def reaction(u, t):
            if t == 0.2 and {failing}:
                raise KeyError("the user's own bug")
            return u
        A = fl.FractionalLaplacian(grid, 1)
        fl.solve_reaction_diffusion(A, 1, reaction, dt=0.1, end=1, output="out")
    """
    job = script(source, ranks=3, code=1)
    assert job.err.count('KeyError: "the user\'s own bug"') == 1
    assert "running" not in fraclap("status", "out").out


def test_a_failed_step_keeps_the_last_good_state():
    case = TIME_CASE.replace("allen-cahn", "reaction-diffusion").replace(
        "delta = 0.03", 'reaction = "u^2"'
    )
    write(case.replace("dt = 0.0005", "dt = 0.002").replace("checkpoint_every = 5", ""))
    start = ("--set", "problem.initial=110")
    error = the_error(run(*start, ranks=2, code=1))
    assert "Try dt" in error and summary()["status"] == "failed"
    good = steps_done()
    assert good > 0 and names("out/checkpoints") == [f"step-{good:010d}.h5"]
    end = good * 0.002 + 0.0002
    run(*start, "--set", "time.dt=0.0001", "--set", f"time.end={end}")
    np.testing.assert_allclose(np.diff(column("time")), [0.002] * good + [0.0001] * 2)


@pytest.fixture
def small_disk(tmp_path):
    try:
        with cluster.small_disk(tmp_path / "disk") as remount:
            yield remount
    except cluster.Unavailable as reason:
        pytest.skip(str(reason))


def test_a_full_or_read_only_disk_loses_nothing(small_disk):
    write(TIME_CASE.replace("n = 40", "n = 64").replace("snapshot_every = 4", "snapshot_every = 1"))
    run(to="whole", ranks=2)
    assert "No space left" in the_error(run(to="disk/out", ranks=2, code=1))
    assert names("disk/out/checkpoints") and not list(Path("disk").rglob("*.partial"))
    small_disk("ro")
    assert "Read-only" in the_error(run(to="disk/out", ranks=2, code=1))
    small_disk("rw,size=16m")
    assert "resuming" in run(to="disk/out", ranks=2).out
    np.testing.assert_array_equal(solution("disk/out"), solution("whole"))
    assert names("disk/out/snapshots") == names("whole/snapshots")
    assert column("step", "disk/out") == list(range(21))


def test_a_disk_that_fills_in_mid_write_keeps_the_old_file(small_disk):
    source = """
        from fraclap_mpi.storage import parallel_writer
        fl.Grid([(0, 1)] * 2, 8).field(1).save("disk/u.h5")
        parallel_writer._require_space = lambda *_: None  # as if another job took the space
        fl.Grid([(0, 1)] * 2, 512).field(2).save("disk/u.h5")
    """
    assert "Cannot write disk/u.h5" in the_error(script(source, ranks=2, code=1))
    assert names("disk") == ["u.h5"]
    assert fl.Grid([(0, 1)] * 2, 8).field(Path("disk/u.h5")).max() == 1


def test_a_directory_that_cannot_be_made():
    write(POISSON_CASE)
    assert "Cannot write case.toml/out" in the_error(run(to="case.toml/out", ranks=2, code=1))


def test_a_holder_on_another_host_counts_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    path, dead = tmp_path / lock.LOCK_NAME, threading.Event()
    path.write_text("process 1 on another-node\n")

    def beat():
        while not dead.is_set():
            os.utime(path)
            time.sleep(0.01)

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        assert lock.is_live(tmp_path)
        with pytest.raises(fl.InputError, match="another-node"):
            lock.Lock(tmp_path)
    finally:
        dead.set()
        heart.join()
    lock.Lock(tmp_path).release()
    assert not lock.is_live(tmp_path)


def test_one_thread_a_rank_unless_the_user_chooses(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    program = (
        "import numpy, fraclap_mpi, scipy.linalg, threadpoolctl, os;"
        "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    assert Job(FRACLAP[0], "-c", program).finish().out.strip() == "1"
    chosen = Job(FRACLAP[0], "-c", program, env={"OMP_NUM_THREADS": "2"}).finish()
    assert int(chosen.out) == min(2, len(os.sched_getaffinity(0)))
