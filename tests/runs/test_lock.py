"""The lock that keeps a second run out of a directory."""

import os
import threading
import time
from pathlib import Path

import pytest
from support import FRACLAP, TIME_CASE, Job, fraclap, run, steps_done, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.runs import lock


def test_a_lock_from_another_host_holds_while_its_heartbeat_lasts(tmp_path, monkeypatch):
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


def test_a_run_whose_directory_was_taken_over_stops():
    def take_over(step):
        if step.step == 1:
            Path("out/.lock").write_text("process 1 on another-node\n")

    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 1)
    with pytest.raises(fl.StorageError, match=r"taken over.*another-node"):
        fl.solve_reaction_diffusion(A, 1, dt=0.5, end=1, output="out", observer=take_over)
    assert not Path("out/checkpoints").exists() and "another-node" in Path("out/.lock").read_text()


@pytest.mark.slow
def test_a_live_run_shows_as_running_and_cannot_be_overwritten():
    write(TIME_CASE.replace("checkpoint_every = 5", "").replace("end = 0.01", "end = 100"))
    job = Job(*FRACLAP, "run", "case.toml", "-o", "out")
    try:
        job.wait_until(lambda: steps_done() > 2)
        assert "out: running" in fraclap("status", "out").out
        assert "Another run is live" in the_error(run("--overwrite", code=2))
    finally:
        job.kill()
        job.finish(None)
