"""Stopping in time for the last checkpoint, within a wall-clock budget."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from cluster import ALWAYS, faulty
from mpi4py import MPI
from support import TIME_CASE, Job, run, steps_done, summary, write

import fraclap_mpi as fl
from fraclap_mpi.runs import checkpoint_policy


@pytest.mark.parametrize(("cost", "minutes"), [(None, 46), (120, 54), (1500, 27)])
def test_a_huge_run_works_for_most_of_its_hour(cost, minutes, monkeypatch):
    """2048³ nodes, on a clock that gains a minute a step. A checkpoint takes `cost` s."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(checkpoint_policy, "monotonic", lambda: clock.now)
    grid = SimpleNamespace(comm=MPI.COMM_SELF, size=2047**3)
    policy = checkpoint_policy.CheckpointPolicy(
        grid, fl.Output("out", wall_seconds=3600), started=0.0
    )
    policy.checkpoint_cost = cost
    while policy.stop_reason is None:
        clock.now += 60
        policy.checkpoint_is_due(1)
    assert abs(clock.now / 60 - minutes) <= 1 and clock.now + (cost or 0) < 3600


@pytest.mark.slow
def test_a_launch_remembers_what_checkpoints_cost():
    write(TIME_CASE.replace("checkpoint_every = 5", "").replace("end = 0.01", "end = 100"))
    run("--wall-time", "0.001", code=75, env=faulty(f"sync checkpoints/.step slow 1500 0 {ALWAYS}"))
    assert summary()["checkpoint_cost"] > 1.5
    run("--wall-time", "2", code=75)  # which would otherwise make many steps
    assert steps_done() == 2 and summary()["checkpoint_cost"] > 0.75


HOUR_LONG_RUN = """
import time
import fraclap_mpi as fl
from fraclap_mpi.runs import checkpoint_policy

start, steps = time.monotonic(), [0]
def observer(step):
    steps.append(step.step)
    print(step.step, flush=True)

checkpoint_policy.monotonic = lambda: start + 60 * steps[-1]
A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 8), 1)
output = fl.Output("out", wall_seconds=3600, checkpoint_seconds=0)
fl.solve_reaction_diffusion(A, 1, dt=0.01, end=100, observer=observer, output=output)
"""


@pytest.mark.slow
def test_a_job_that_ends_in_its_last_checkpoint_stops_earlier_next_time():
    """Both launches have an hour, on a clock that gains a minute at each step, which they print."""
    command = sys.executable, write(HOUR_LONG_RUN, "script.py")
    job = Job(*command, env=faulty("sync checkpoints/.step slow 60000 0 1"))
    job.wait_until(lambda: list(Path().glob("out/checkpoints/.*.partial")))
    job.kill()
    first_steps = job.finish(None).out.split()
    assert summary()["checkpoint_cost"] is not None
    second_steps = Job(*command).finish(75).out.split()
    assert 50 < len(second_steps) < len(first_steps) - 1
