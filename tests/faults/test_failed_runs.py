"""Runs that fail: each gives one message, ends all ranks, and keeps what was sound."""

import resource
from pathlib import Path

import numpy as np
import pytest
from stress import stress
from support import (
    POISSON_CASE,
    TIME_CASE,
    column,
    fraclap,
    names,
    run,
    script,
    steps_done,
    summary,
    the_error,
    write,
)


@pytest.mark.mpi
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


@pytest.mark.slow
def test_a_case_is_refused_if_one_field_fits_in_memory_but_not_the_solve():
    write(POISSON_CASE)
    limit = 2**32

    def limit_address_space():
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))

    assert "This case" in the_error(
        run("--set", "grid.n=10000", code=2, preexec_fn=limit_address_space)
    )


@pytest.mark.mpi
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


@pytest.mark.mpi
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


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "kills"), [("bubbles", 5), ("system", 2), ("wave", 2)])
def test_faults_at_random_moments_do_not_change_the_result(name, kills):
    """A short form of scripts/stress."""
    assert stress(kills, seed=1, name=name)[0] < 1e-8
