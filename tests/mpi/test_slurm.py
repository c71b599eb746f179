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

needs_slurm = pytest.mark.skipif(
    shutil.which("slurmctld", path=os.environ["PATH"] + ":/usr/sbin") is None,
    reason="SLURM is not installed; `scripts/slurm install` adds it",
)
pytestmark = [needs_slurm, pytest.mark.slurm, pytest.mark.xdist_group("slurm")]
AWKWARD = "my run; $(touch hacked) 'a' \"b\" *"


@pytest.fixture(scope="module", autouse=True)
def slurm():
    """Start a private SLURM for this module's tests."""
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


def final_state(job):
    """Wait until the queue is empty, and return what scontrol says of the job."""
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
    state = final_state(job)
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
    state = final_state(job)
    assert "JobState=CANCELLED" in state and "Restarts=1" in state
    assert summary()["status"] == "stopped"


def test_a_failed_run_is_not_requeued():
    job = submit("long.sbatch", write(POISSON_CASE), "out", "--set", "solver.max_iterations=1")
    state = final_state(job)
    assert "JobState=FAILED" in state and "Restarts=0" in state and "ExitCode=1:0" in state


def test_a_sweep_gives_the_same_solution_as_a_single_run():
    write(POISSON_CASE, "a case.toml")
    submit("run.sbatch", "a case.toml", "out")
    final_state(
        submit("sweep.sbatch", "a case.toml", AWKWARD, "0.5", "1.5", options=["--array=0-1"])
    )
    assert summary()["ranks"] == 2 and summary(f"{AWKWARD}/alpha-0.5")["alpha"] == 0.5
    np.testing.assert_array_equal(solution(f"{AWKWARD}/alpha-1.5"), solution())


def test_strong_and_weak_scaling_studies_finish():
    write(POISSON_CASE)
    output_of(ROOT / "jobs/strong-scaling.sh", "case.toml", AWKWARD, 1, 2)
    output_of(ROOT / "jobs/weak-scaling.sh", "case.toml", "weak", 1, 4)
    wait_until(lambda: not output_of("squeue", "--noheader"))
    assert "failed" not in fraclap("scaling", "report", AWKWARD).out
    for ranks in (1, 2):
        point = json.loads(Path(AWKWARD, f"ranks-{ranks:06d}.json").read_text())
        assert (point["status"], point["ranks"]) == ("finished", ranks)
    record = json.loads(Path("weak/ranks-000004.json").read_text())
    assert (record["status"], record["n"], record["ranks"]) == ("finished", 48, 4)
    assert not Path("hacked").exists()


def endless_case():
    write(TIME_CASE.replace("end = 0.01", "end = 100").replace("snapshot_every = 4", ""))


@pytest.mark.parametrize(
    ("name", "arguments", "directory"),
    [("run.sbatch", ["--overwrite"], "out"), ("sweep.sbatch", ["1.5"], "out/alpha-1.5")],
)
def test_a_preempted_job_resumes(name, arguments, directory):
    endless_case()
    options = ["--array=0"] if name == "sweep.sbatch" else []
    job = submit(name, "case.toml", "out", *arguments, options=options)
    log = Path(directory, "run.log")
    wait_until(lambda: steps_done(directory) > 12)
    output_of("scontrol", "requeue", job)
    wait_until(lambda: log.read_text().count("unknowns on") == 2 and "resuming" in log.read_text())
    output_of("scancel", job)
    final_state(job)
    assert column("step", directory) == list(range(steps_done(directory) + 1))


def test_a_requeued_job_still_overwrites_another_jobs_run():
    write(POISSON_CASE)
    run(env={"SLURM_JOB_ID": "1"})
    requeued = {"SLURM_JOB_ID": "2", "SLURM_RESTART_COUNT": "1"}
    assert "already" not in run("--overwrite", env=requeued).out
    assert "already finished" in run("--overwrite", env=requeued).out


def make_calls_fail(
    monkeypatch, command, calls, complaint="error: Socket timed out on send/recv operation"
):
    """Make some calls of a SLURM command, by number, fail as they do without a controller."""
    Path("bin").mkdir(exist_ok=True)
    counter, wrapper = Path(f"{command}.calls").absolute(), Path("bin", command)
    wrapper.write_text(
        f'#!/bin/bash\n[ "$SLURM_JOB_ID" ] && echo >>{counter}'
        f' && [[ " {calls} " == *" $(wc -l <{counter}) "* ]]'
        f' && echo "{command}: {complaint}" >&2 && exit 1\nexec {shutil.which(command)} "$@"\n'
    )
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{wrapper.parent.absolute()}:{os.environ['PATH']}")


def test_the_chain_of_requeues_outlives_a_silent_controller(monkeypatch):
    write(TIME_CASE.replace("end = 0.01", "end = 0.001"))
    for command, calls in (("scontrol", "1 3"), ("squeue", "1 4"), ("srun", "1")):
        make_calls_fail(monkeypatch, command, calls)
    state = final_state(submit("long.sbatch", "case.toml", "out", "--wall-time", "0.001"))
    assert "JobState=COMPLETED" in state and "Restarts=1" in state and summary()["ranks"] == 2


def test_a_requeue_that_fails_says_so(monkeypatch):
    make_calls_fail(monkeypatch, "scontrol", "2", "Requested operation is presently disabled")
    job = submit("long.sbatch", write(TIME_CASE), "out", "--wall-time", "0.001")
    assert "ExitCode=75:0" in final_state(job)
    assert "the requeue failed" in Path(f"slurm-{job}.out").read_text()


def test_a_point_of_a_slurm_study_runs_on_its_ranks_outside_a_job():
    fraclap(
        "scaling", "run", write(POISSON_CASE), "-o", "study", "--ranks", 3, "--slurm", "--no-submit"
    )
    fraclap("scaling", "point", "study", 3)
    record = json.loads(Path("study/ranks-000003.json").read_text())
    assert (record["status"], record["ranks"]) == ("finished", 3)
