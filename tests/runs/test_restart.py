"""Stopping and resuming: checkpoints, signals, damage, and directories that hold another case."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support import (
    BUBBLES,
    FRACLAP,
    POISSON_CASE,
    TIME_CASE,
    Job,
    assert_same_run,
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
)

import fraclap_mpi as fl
from fraclap_mpi.storage.hdf5 import open_file


def run_here(to="out", **overrides):
    """Run TIME_CASE in this process, which is quicker. An overridden key has __ for its dot."""
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return fl.run_case(write(TIME_CASE), to, overrides=keys)


@pytest.mark.mpi
def test_a_resumed_run_is_identical_bit_for_bit():
    """On a grid large enough for measured plans, with such plans in the cache."""
    write(
        TIME_CASE.replace("n = 40", "n = 250").replace(
            "end = 0.01", "end = 0.004\ndamped_start = true"
        )
    )
    run(to="whole", ranks=2)
    run("--set", "solver.planning=measure", "--set", "time.end=0", to="measured", ranks=2)
    for step in (1, 2):
        assert "fraclap: stopped" in run("--wall-time", "0.001", ranks=2, code=75).err
        assert summary()["status"] == "stopped" and steps_done() == step
    fraclap("resume", "out", "--no-plot", "--set", "time.end=0.002", ranks=2)
    run(ranks=2)
    assert_same_run("out", "whole")
    assert summary()["iterations"] == summary("whole")["iterations"]


@pytest.mark.mpi
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_one_rank_checkpoints_and_stops(number):
    write(TIME_CASE.replace("checkpoint_every = 5", "").replace("end = 0.01", "end = 100"))
    job = Job(*FRACLAP, "run", "case.toml", "-o", "out", ranks=3)
    job.wait_until(lambda: steps_done() > 2)
    os.kill(job.ranks()[-1], number)
    assert job.finish(75).err.count(number.name) == 1
    status = json.loads(fraclap("status", "out", "--json").out)
    assert status["status"] == "stopped" and status["checkpoints"] == [steps_done()]


@pytest.mark.mpi
def test_a_moved_run_resumes_on_other_ranks_without_its_input_file():
    case = TIME_CASE.replace(f'"{BUBBLES}"', '{ file = "start.npy" }').replace("n = 40", "n = 14")
    write(case.replace("[0, 0.9]", "[0, 0.9], [0, 0.8]"))
    np.save("start.npy", np.random.default_rng(0).uniform(-1, 1, (13, 12, 11)))
    run(to="whole")
    run("--wall-time", "0.001", to="old place", ranks=3, code=75)
    os.remove("start.npy")
    os.rename("old place", "out")
    run("--set", "time.end=0.004", ranks=2)
    os.remove("case.toml")
    fraclap(
        "resume", "out", "--set", "time.end=0.01", "--set", "grid.decomposition=pencil", ranks=4
    )
    np.testing.assert_allclose(solution(), solution("whole"), atol=1e-7)
    assert column("step") == list(range(21)) and summary()["process_grid"] == [2, 2, 1]


@pytest.mark.mpi
def test_a_poisson_solve_resumes_from_its_iterate():
    write(POISSON_CASE)
    run(to="whole")
    run("--wall-time", "0.001", ranks=2, code=75)
    error = the_error(run("--set", "solver.max_iterations=4", ranks=3, code=1))
    assert "after 5 iterations" in error and summary()["status"] == "failed"
    assert not Path("out/solution.h5").exists()
    run()
    assert summary()["iterations"] < 5 + summary("whole")["iterations"] - 2
    np.testing.assert_allclose(solution(), solution("whole"), atol=1e-8)
    assert "already finished" in run().out
    run("--set", "solver.rtol=1e-12")
    assert summary()["residual"] <= 1e-12


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path):
    with open_file(path) as file:
        offset = file["previous"].id.get_offset() + 4000
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def change_the_clock(path):
    path.write_bytes(path.read_bytes().replace(b'"origin_step": 0', b'"origin_step": 1'))


@pytest.mark.parametrize("damage", [cut_short, flip_a_bit, change_the_clock])
def test_a_damaged_checkpoint_is_skipped(damage, caplog):
    run_here("whole", time__end=0.012)
    run_here()
    assert names("out/checkpoints") == [f"step-{step:010d}.h5" for step in (10, 15, 20)]
    damage(Path("out/checkpoints/step-0000000020.h5"))
    run_here(time__end=0.012)
    assert "step-0000000020.h5 is damaged" in caplog.text
    assert "checkpoint of step 15" in Path("out/run.log").read_text()
    assert_same_run("out", "whole")


def test_without_a_sound_checkpoint_nothing_is_deleted():
    run_here()
    for path in Path("out/checkpoints").iterdir():
        cut_short(path)
    with pytest.raises(fl.StorageError, match="Every checkpoint"):
        run_here(time__end=0.012)
    assert steps_done() == 20 and len(names("out/snapshots")) == 6
    assert len(names("out/checkpoints")) == 3


def test_a_newer_format_is_not_taken_for_damage():
    run_here()
    with open_file("out/checkpoints/step-0000000020.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(fl.InputError, match="Upgrade"):
        run_here(time__end=0.012)
    assert names("out/checkpoints") == [f"step-{step:010d}.h5" for step in (10, 15, 20)]


def test_checkpoints_can_follow_the_wall_clock():
    run_here(
        output__checkpoint_every=0, output__checkpoint_seconds=1e-9, output__keep_checkpoints=99
    )
    assert len(names("out/checkpoints")) == 20


def test_an_extended_run_takes_whole_steps_after_a_short_last_one():
    run_here(time__end=0.00125)
    run_here(time__end=0.002)
    np.testing.assert_allclose(column("time"), [0, 0.0005, 0.001, 0.00125, 0.00175, 0.002])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("alpha", 1.4),
        ("gamma", 1.9),
        ("grid.n", 41),
        ("grid.box", [[0, 1], [0, 1]]),
        ("problem.delta", 0.04),
        ("problem.initial", BUBBLES + " + 1e-6*x"),
        ("domain.exterior", 1),
        ("domain.inside", "x < 0.9"),
        ("domain.boundary_correction", True),
        ("time.dt", 0.0001),
        ("time.end", 0.0005),
    ],
)
def test_another_case_is_refused_by_its_key(key, value):
    before = run_here(time__end=0.001).u.local
    with pytest.raises(fl.InputError, match=key):
        run_here(**{key: value})
    assert summary()["status"] == "finished" and (solution() == before).all()
    fl.run_case("case.toml", "out", overrides={"time.end": 0.0005, key: value}, overwrite=True)
    assert summary()["time"] == 0.0005 == column("time")[-1]


def test_the_users_files_in_the_directory_survive():
    Path("out").mkdir()
    write("# my comments\n" + POISSON_CASE, "out/case.toml")
    write("notes", "out/notes.txt")
    write("someone's result", "out/solution.h5")
    with pytest.raises(fl.InputError, match="unknown case"):
        fl.run_case("out/case.toml", "out")
    assert Path("out/solution.h5").read_text() == "someone's result"
    fl.run_case("out/case.toml", "out", overwrite=True)
    assert Path("out/case.original.toml").read_text().startswith("# my comments")
    assert Path("out/notes.txt").exists()


def test_a_run_can_start_from_the_result_that_it_overwrites():
    first = run_here(time__end=0.002)
    overrides = {"problem.initial": {"file": "out"}, "time.end": 0.001}
    second = fl.run_case("case.toml", "out", overrides=overrides, overwrite=True)
    assert second.diagnostics["mass"][0] == pytest.approx(first.diagnostics["mass"][-1], rel=1e-14)


@pytest.mark.mpi
def test_scripts_checkpoint_and_resume():
    source = """
        import os, signal
        grid = fl.Grid([(0, 1)] * 2, 20)
        def watch(step):
            if step.step == 3 and grid.comm.rank == 1:
                os.kill(os.getpid(), signal.SIGUSR1)
        result = fl.solve_reaction_diffusion(
            fl.FractionalLaplacian(grid, 1), "x", lambda u: 1.0 * u * (1 - u),
            dt=0.1, end=1, observer=watch, output="out",
        )
        assert result.finished and list(result.diagnostics["step"]) == list(range(11))
    """
    assert script(source, ranks=2, code=75).err.count("fraclap: stopped") == 1
    assert "problem.reaction" in the_error(script(source.replace("1.0", "1.1"), ranks=2, code=2))
    assert "script" in the_error(fraclap("resume", "out", code=2))
    script(source, ranks=3)
    script(source)
    assert Path("out/run.log").read_text().count("already finished") == 1


@pytest.mark.parametrize("key", ["reaction", "exterior"])
def test_a_function_that_changes_late_in_the_run_is_noticed(key):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 8), 1, domain="x < 0.7")

    def solve(size, end):
        late = {
            "reaction": lambda u, t: size * (t > 0.5),
            "exterior": lambda x, y, t: size * (t > 0.5),
        }
        return fl.solve_reaction_diffusion(A, 1, dt=0.1, end=end, output="out", **{key: late[key]})

    solve(1, end=1)
    with pytest.raises(fl.InputError, match=key):
        solve(50, end=1)
    assert solve(1, end=3).steps == 30


def test_a_finished_run_takes_a_new_exact_solution():
    u = run_here(problem__exact=0).u.local
    run_here(problem__exact=100)
    assert (
        summary()["errors"]["max"] == 100 - u.min() and "100" in Path("out/case.toml").read_text()
    )


def test_a_finished_run_mends_its_damaged_result():
    u = run_here(problem__exact=100).u.local
    cut_short(Path("out/solution.h5"))
    run_here()
    np.testing.assert_array_equal(solution(), u)


def test_diagnostics_that_a_spreadsheet_has_saved_keep_their_rows():
    run_here(time__end=0.002)
    path = Path("out/diagnostics.csv")
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert list(run_here().diagnostics["step"]) == list(range(21))


def test_an_unfinished_run_is_no_input():
    run_here(time__end=0.002)
    with pytest.raises(fl.Interrupted):
        run_here(output__wall_seconds=1e-6)
    with pytest.raises(fl.InputError, match="not finished"):
        run_here("next", problem__initial={"file": "out"})


@pytest.mark.slow
def test_a_sigterm_in_the_last_step_still_ends_the_script():
    source = """
        import signal
        A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 8), 1)
        def watch(step):
            if step.step == 2:
                signal.raise_signal(signal.SIGTERM)
        fl.solve_reaction_diffusion(A, 1, dt=0.5, end=1, observer=watch, output="out")
    """
    script(source, code=-signal.SIGTERM)
    assert summary()["status"] == "finished"


def test_a_run_that_its_observer_stopped_resumes():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 16), 1)
    options = {"dt": 0.1, "end": 0.5, "output": "out", "observer": lambda step: step.step == 2}
    assert not fl.solve_reaction_diffusion(A, 1, **options).finished
    assert summary()["status"] == "stopped"
    resumed = fl.solve_reaction_diffusion(A, 1, **options)
    np.testing.assert_array_equal(
        resumed.u.local, fl.solve_reaction_diffusion(A, 1, dt=0.1, end=0.5).u.local
    )
