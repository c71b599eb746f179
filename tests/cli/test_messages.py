"""What the command prints: errors, advice, progress, and commands to paste."""

import shlex
import sys

import pytest
from support import (
    FRACLAP,
    POISSON_CASE,
    TIME_CASE,
    Job,
    fraclap,
    overrides,
    run,
    summary,
    the_error,
    write,
)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "helps"),
    [
        ([], True),
        (["domain.inside=x < 0.7*y", "alpha=2"], True),
        (["domain.boundary_correction=true"], False),
        (["alpha=2"], False),
        (["problem.f=exp(-40*x^2 - 40*y^2)*(1 - 40*x^2 - 40*y^2)", "alpha=1.99"], False),
    ],
)
def test_run_says_when_the_correction_would_help(settings, helps):
    write(POISSON_CASE.replace("n = 24", "n = 64").replace("0.5]", "1]"))
    out = run(*overrides(*settings), ranks=2).out
    assert out.count("boundary_correction = true would") == helps


@pytest.mark.mpi
def test_a_misplaced_petsc_option_gets_one_message():
    assert "go after --" in the_error(fraclap("run", "case.toml", "-ksp_monitor", ranks=2, code=2))


@pytest.mark.mpi
def test_a_missing_case_file_gets_one_message():
    assert "Cannot read the case file" in the_error(run(ranks=2, code=2))


@pytest.mark.slow
def test_the_status_of_a_folder_without_a_run_is_an_error():
    assert "holds no run" in the_error(fraclap("status", ".", code=2))


@pytest.mark.slow
def test_printed_commands_can_be_pasted():
    write(POISSON_CASE)
    name = "it's a $run"
    run("--wall-time", "0.001", to=name, code=75)
    queued = ("--slurm", "--no-submit", "--launcher", "srun")
    for printed, path in (
        (fraclap("status", name).out, name),
        (
            fraclap("scaling", "run", "case.toml", "-o", "a study", "--ranks", 1, *queued).out,
            "a study",
        ),
        (fraclap("example", "drum", "-o", "my case.toml").out, "my case.toml"),
    ):
        assert path in shlex.split(printed.rpartition(": ")[2])


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [None, 2])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(ranks):
    write(TIME_CASE)
    job = run(ranks=ranks)
    assert "step 20/20" in job.out and "20/20 |" not in job.out + job.err
    launcher = ["mpirun", "-n", "2"] if ranks else []
    command = [*launcher, *FRACLAP, "run", "case.toml", "-o", "again", "--no-plot"]
    shown = Job(sys.executable, "-c", f"import pty; pty.spawn({command!r})").finish().out
    assert "20/20 |" in shown and "left" in shown and summary("again")["status"] == "finished"
