"""Kills a run at seeded random moments, resumes it on 1 to 4 ranks, and compares the result."""

import argparse
import os
import random
import tempfile
import time
from pathlib import Path

import numpy as np
from support import FRACLAP, TIME_CASE, Job, column, names, run, solution, steps_done, write

from fraclap_mpi.files.hdf5 import open_file

STEPS_PER_KILL = 12


def half_written():
    return {
        path
        for folder in ("checkpoints", "snapshots")
        for path in Path("out", folder).glob(".*.partial")
    }


def kill_once(rng, moment, goal, settings):
    """Whether the kill left a file half written."""
    stale, log = half_written(), Path("out/run.log")
    logged = log.stat().st_size if log.exists() else 0
    command = ("run", "case.toml", "-o", "out", "--no-plot", *settings)
    job = Job(*FRACLAP, *command, ranks=rng.randint(1, 4))
    if moment == "start":  # while it reads its checkpoint and trims its records
        job.wait_until(lambda: log.exists() and log.stat().st_size > logged, pause=0.001)
    else:
        checkpoints = log.read_text().count("checkpoint at") if log.exists() else 0
        job.wait_until(
            lambda: steps_done() >= goal and log.read_text().count("checkpoint at") > checkpoints
        )
    if moment == "write":
        job.wait_until(lambda: half_written() - stale, pause=0.0002)
    time.sleep(rng.uniform(0, 0.002 if moment == "write" else 0.03))
    job.kill()
    assert job.finish(code=None).code != 0, "the run finished before its kill"
    return bool(half_written() - stale)


def stress(kills, seed):
    """Works in the current directory. Gives the largest difference and the kills in mid-write."""
    rng, steps = random.Random(seed), STEPS_PER_KILL * kills + 60
    keys = ["grid.n=128", "alpha=0.8", f"time.end={steps * 0.0005}", "solver.rtol=1e-10"]
    keys += ["output.snapshot_every=3", "output.checkpoint_every=2"]
    settings = [word for key in keys for word in ("--set", key)]
    write(TIME_CASE)
    run(*settings, to="reference")
    moments = ["write", "step", "write", "start", "step"]
    goals = sorted(rng.randrange(STEPS_PER_KILL * kills // 2) for _ in range(kills))
    mid_write = sum(kill_once(rng, moments[k % 5], goal, settings) for k, goal in enumerate(goals))
    run(*settings, ranks=rng.randint(1, 4))

    assert column("step") == list(range(steps + 1))
    assert column("time") == column("time", "reference")
    np.testing.assert_allclose(column("mass"), column("mass", "reference"), rtol=1e-8)
    assert names("out/snapshots") == names("reference/snapshots")
    assert Path("out/snapshots.xdmf").read_text() == Path("reference/snapshots.xdmf").read_text()
    largest = np.abs(solution() - solution("reference")).max()
    for name in names("out/snapshots"):
        with (
            open_file(f"out/snapshots/{name}") as ours,
            open_file(f"reference/snapshots/{name}") as theirs,
        ):
            largest = max(largest, np.abs(ours["u"][...] - theirs["u"][...]).max())
    assert largest < 1e-8
    return largest, mid_write


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/stress", description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        difference, mid_write = stress(arguments.kills, arguments.seed)
    print(
        f"{arguments.kills} kills, {mid_write} of them in mid-write. No row or snapshot is missing "
        f"or doubled, and the fields differ from the uninterrupted run's by {difference:.1e}."
    )
