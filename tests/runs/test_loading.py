"""`load`, which opens a finished or a stopped run."""

from pathlib import Path

import numpy as np
import pytest
from support import TIME_CASE, column, need_slepc, on_ranks, run, solution, write

import fraclap_mpi as fl


def load_on_ranks():
    loaded = fl.load("out")
    assert loaded.finished and loaded.summary["steps"] == 20 and loaded.time == 0.01
    np.testing.assert_array_equal(loaded.u, solution())
    assert loaded.u.local.size < loaded.u.size and loaded.u(5, 5) == -1
    assert loaded.diagnostics["mass"].tolist() == column("mass")
    assert [snapshot.step for snapshot in loaded.snapshots] == [0, 4, 8, 12, 16, 20]
    for snapshot in loaded.snapshots[1::2]:
        assert snapshot.time == column("time")[snapshot.step]
        assert (snapshot.u + 1).integral() == pytest.approx(
            column("mass")[snapshot.step], rel=1e-12
        )
    stopped = fl.load("stopped")
    assert not stopped.finished and stopped.summary["status"] == "stopped"
    assert stopped.time == 0.0005 and stopped.u.max() == pytest.approx(column("max")[1])
    assert fl.load("line").u.gather().tolist() == pytest.approx([0.75, 1, 0.75])


@pytest.mark.mpi
def test_a_run_loads_on_another_rank_count_and_stays_untouched():
    write(TIME_CASE)
    run(ranks=2)
    run("--wall-time", "0.001", to="stopped", code=75)
    fl.solve_poisson(fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 2), 8, output="line")
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    on_ranks(3, load_on_ranks)
    assert before == {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}


def test_load_is_lazy_and_passes_over_damage(caplog):
    with pytest.raises(fl.Interrupted):
        fl.run_case(write(TIME_CASE), "out", overrides={"output.wall_seconds": 1e-6})
    Path("out/checkpoints/step-0000000001.h5").write_text("damaged")
    loaded = fl.load("out")
    assert "stopped" in repr(loaded) and not caplog.text
    assert loaded.time == 0 and "An earlier state" in caplog.text


def test_a_folder_without_a_run_is_refused():
    with pytest.raises(fl.InputError, match="holds no run"):
        fl.load("elsewhere")


def test_load_gives_eigenfunctions_and_the_domain():
    need_slepc()
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 16), 1, domain=fl.Ball((0, 0), 0.9))
    modes, loaded = fl.solve_eigen(A, 2, output="out"), fl.load("out")
    np.testing.assert_array_equal(loaded["eigenfunctions"][1], modes.functions[1])
    assert (loaded.u.inside == modes.functions[0].inside).all()
    assert loaded.u.boundary.radii == (0.9, 0.9) and not loaded.snapshots
