"""Faults that are injected at the system call of real processes."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from cluster import ALWAYS, faulty, set_rule
from mpi4py import MPI
from support import (
    BUBBLES,
    TIME_CASE,
    assert_same_run,
    column,
    names,
    on_ranks,
    run,
    steps_done,
    summary,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.runs import run as runs
from fraclap_mpi.storage import file_system

SMALL_CASE = (
    TIME_CASE.replace("n = 40", "n = 10")
    .replace(f'"{BUBBLES}"', '{ file = "out-start.npy" }')
    .replace("snapshot_every = 4", "snapshot_every = 3")
    .replace("checkpoint_every = 5", "checkpoint_every = 1\nkeep_checkpoints = 2")
)


def contents(folder="out"):
    """The bytes of each file of a run, apart from its log and its lock."""
    files = (
        p for p in Path(folder).rglob("*") if p.is_file() and p.name not in ("run.log", ".lock")
    )
    return {path: path.read_bytes() for path in files}


def each_call_fails_on_ranks(mode, count, victim, stride):
    """Resume a run with a fault at its first system call, then `stride` calls later, and so on.

    `mode` and `count` are as in faults.c, and `victim` is the rank whose calls fail.
    """
    file_system.RETRY_PAUSES, comm = (0, 0), MPI.COMM_WORLD

    def resume(to, end=0.0015):
        return fl.run_case("case.toml", to, overrides={"time.end": end})

    resume("whole")
    resume("begun", end=0.001)
    if comm.rank == 0:  # as if it had been killed after its last snapshot
        for name in ("solution.h5", "summary.json", "checkpoints/step-0000000002.h5"):
            Path("begun", name).unlink()
    for skip in itertools.count(0, stride):
        on_root(
            comm,
            lambda: shutil.rmtree("out", ignore_errors=True) or shutil.copytree("begun", "out"),
        )
        rule = f"any {Path.cwd()}/out {mode} {errno.ESTALE} {skip} {count}"
        set_rule(rule if comm.rank == victim else "")
        try:
            resume("out")
            failure = None
        except fl.StorageError as error:
            failure = str(error)
        calls = comm.bcast(set_rule("")[0], victim)
        if failure is not None:
            assert count == ALWAYS and "Stale file handle" in failure, (skip, failure)
            resume("out")
        on_root(comm, lambda: list(map(os.remove, Path("out").rglob("*.locktest.*"))))  # Open MPI's
        assert_same_run("out", "whole")
        assert (
            not list(Path("out").rglob("*.damaged"))
            and "damaged" not in Path("out/run.log").read_text()
        )
        assert "again from t = 0" not in Path("out/run.log").read_text(), skip
        comm.Barrier()
        if skip >= calls:
            assert skip > 100
            return


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "victim", "mode", "count", "stride"),
    [
        (1, 0, "fail", 1, 7),
        (1, 0, "lie", 1, 11),
        (1, 0, "fail", ALWAYS, 13),
        (2, 0, "fail", 1, 29),
        (2, 1, "fail", 1, 7),
        (2, 1, "fail", ALWAYS, 17),
    ],
)
def test_a_fault_at_any_call_is_retried_or_named_and_loses_nothing(
    ranks, victim, mode, count, stride
):
    """With FRACLAP_TEST_LARGE in the environment, every call is tried."""
    stride = 1 if "FRACLAP_TEST_LARGE" in os.environ else stride
    write(SMALL_CASE)
    np.save("out-start.npy", np.random.default_rng(0).uniform(-1, 1, (9, 8)))
    on_ranks(
        ranks, each_call_fails_on_ranks, mode, count, victim, stride, env=faulty(), timeout=900
    )


@pytest.mark.mpi
def test_a_read_error_is_not_taken_for_damage():
    write(TIME_CASE)
    run(to="whole", ranks=2)
    run("--set", "time.end=0.006", ranks=2)
    before, rule = contents(), f"read checkpoints/step fail {errno.ESTALE} 3"
    job = run(ranks=2, code=1, env=faulty(f"{rule} {ALWAYS}", rank=1))
    assert "Stale file handle" in the_error(job) and contents() == before
    job = run(ranks=2, env=faulty(f"{rule} 1", rank=0))
    assert "checkpoint of step 12" in job.out and not job.err
    assert_same_run("out", "whole")


@pytest.mark.mpi
def test_a_file_system_without_fsync_works_and_says_so_once():
    write(TIME_CASE)
    job = run(ranks=2, env=faulty(f"sync /out fail {errno.EINVAL} 0 {ALWAYS}"))
    assert job.err.count("cannot sync") == 1 and summary()["status"] == "finished"


@pytest.mark.mpi
def test_a_run_survives_renames_that_succeed_but_report_failure():
    """NFS does this when it repeats a request whose reply was lost."""
    write(TIME_CASE)
    job = run(ranks=2, env=faulty(f"rename /out lie {errno.ENOENT} 0 {ALWAYS}"))
    assert not job.err and len(names("out/snapshots")) == 6 and summary()["status"] == "finished"


def slow_disk_on_ranks(rule):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 8), 1)

    def slow_down(step):
        calls[step.step] = set_rule(rule)[0]

    calls = {}
    runs._SUMMARY_SECONDS = 0
    fl.solve_reaction_diffusion(A, 1, dt=0.01, end=0.3, output="out", observer=slow_down)
    assert sum(calls.values()) <= 4 and column("step") == list(range(31)), calls
    assert set_rule("")[0] > 0, "the rule did not match the final write"


@pytest.mark.mpi
@pytest.mark.parametrize("rule", ["sync summary", "open diagnostics"])
def test_progress_on_a_slow_disk_is_written_less_often(rule):
    on_ranks(1, slow_disk_on_ranks, f"{rule} slow 400 0 {ALWAYS}", env=faulty())


@pytest.mark.mpi
def test_a_slow_disk_does_not_turn_a_stop_into_an_abort():
    """Only the last summary is slow, by longer than ranks wait for each other's errors."""
    write(TIME_CASE)
    job = run("--wall-time", "0.001", ranks=3, code=75, env=faulty("sync summary slow 7000 2 1"))
    assert "MPI_ABORT" not in job.err and job.err.count("fraclap: stopped") == 1
    assert summary()["status"] == "stopped" and steps_done() == 1


def bytes_written_on_ranks():
    A, written = fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 1), []
    for steps in (40, 80):
        set_rule(f"write /{steps}/ count 0 0 0")
        output = fl.Output(str(steps), snapshot_every=1)
        fl.solve_reaction_diffusion(A, 1, dt=1e-3, end=steps / 1000, output=output)
        written.append(set_rule("")[1])
    assert written[1] < 2 * written[0], written
    assert written[1] < 1.2 * sum(map(len, contents("80").values()))


@pytest.mark.mpi
def test_the_bytes_written_are_in_proportion_to_the_snapshots():
    """Rewriting the whole index at each snapshot would make them grow quadratically."""
    on_ranks(1, bytes_written_on_ranks, env=faulty())
