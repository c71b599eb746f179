"""The scripts in jobs/, on a real one-node SLURM."""

import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    POISSON_CASE,
    ROOT,
    TIME_CASE,
    Job,
    column,
    fraclap,
    run,
    solution,
    steps_done,
    summary,
    write,
)

pytestmark = pytest.mark.skipif(
    shutil.which("slurmctld", path=os.environ["PATH"] + ":/usr/sbin") is None,
    reason="SLURM is not installed; `scripts/slurm install` adds it",
)
AWKWARD = "my run; $(touch hacked) 'a' \"b\" *"


@pytest.fixture(scope="module", autouse=True)
def slurm():
    # A short path, since it holds sockets.
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        try:
            Job(ROOT / "scripts/slurm", "start", scratch).finish()
            patch.setenv("SLURM_CONF", f"{scratch}/slurm.conf")
            patch.setenv("FRACLAP", str(Path(sys.executable).with_name("fraclap")))
            patch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
            yield
        finally:
            Job(ROOT / "scripts/slurm", "stop", scratch).finish()


def output_of(*command):
    return Job(*command).finish().out.strip()


def submit(name, *arguments, options=()):
    return output_of("sbatch", "--parsable", *options, ROOT / "jobs" / name, *arguments)


def wait_until(condition):
    deadline = time.monotonic() + 150
    while not condition():
        logs = [path.read_text() for path in Path().glob("slurm-*.out")]
        assert time.monotonic() < deadline, (logs, output_of("squeue"))
        time.sleep(0.1)


def ending(job):
    wait_until(lambda: not output_of("squeue", "--noheader"))
    return output_of("scontrol", "show", "job", job)


def test_a_signalled_job_is_requeued_and_finishes_with_the_same_result():
    write(
        TIME_CASE.replace("n = 40", "n = 96")
        .replace("end = 0.01", "end = 0.2")
        .replace("1.5", "0.7")
    )
    run(to="whole", ranks=2)
    job = submit("long.sbatch", "case.toml", AWKWARD, "--overwrite")
    wait_until(lambda: steps_done(AWKWARD) > 5)
    output_of("scancel", "--signal=USR1", job)
    state = ending(job)
    assert "JobState=COMPLETED" in state and "Restarts=1" in state
    log = Path(f"slurm-{job}.out").read_text()
    assert "received SIGUSR1" in log and "resuming" in log
    np.testing.assert_array_equal(solution(AWKWARD), solution("whole"))
    assert column("step", AWKWARD) == list(range(401)) and not Path("hacked").exists()


def test_the_warning_before_the_limit_reaches_the_ranks_and_cancelling_is_final():
    write(TIME_CASE.replace("end = 0.01", "end = 100").replace("_every = ", "_every = 100"))
    job = submit("long.sbatch", "case.toml", "out")
    wait_until(lambda: steps_done() > 5)
    output_of("scancel", "--batch", "--signal=USR1", job)  # as --signal=B:USR1 does
    wait_until(lambda: "resuming" in Path("out/run.log").read_text())
    output_of("scancel", job)
    state = ending(job)
    assert "JobState=CANCELLED" in state and "Restarts=1" in state
    assert summary()["status"] == "stopped"


def test_a_failed_run_is_not_requeued():
    job = submit("long.sbatch", write(POISSON_CASE), "out", "--set", "solver.max_iterations=1")
    state = ending(job)
    assert "JobState=FAILED" in state and "Restarts=0" in state and "ExitCode=1:0" in state


def test_a_single_run_and_a_sweep():
    write(POISSON_CASE, "a case.toml")
    submit("run.sbatch", "a case.toml", "out")
    ending(submit("sweep.sbatch", "a case.toml", AWKWARD, "0.5", "1.5", options=["--array=0-1"]))
    assert summary()["ranks"] == 2 and summary(f"{AWKWARD}/alpha-0.5")["alpha"] == 0.5
    np.testing.assert_array_equal(solution(f"{AWKWARD}/alpha-1.5"), solution())


def test_scaling_studies():
    write(POISSON_CASE)
    output_of(ROOT / "jobs/strong-scaling.sh", "case.toml", AWKWARD, 1, 2)
    output_of(ROOT / "jobs/weak-scaling.sh", "case.toml", "weak", 1, 4)
    wait_until(lambda: not output_of("squeue", "--noheader"))
    assert "failed" not in fraclap("scaling", "report", AWKWARD).out
    record = json.loads(Path("weak/ranks-000004.json").read_text())
    assert (record["status"], record["n"], record["ranks"]) == ("finished", 48, 4)
    assert not Path("hacked").exists()
