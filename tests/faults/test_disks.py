"""Disks that are full, read-only or otherwise unwritable."""

from pathlib import Path

import cluster
import numpy as np
import pytest
from support import POISSON_CASE, TIME_CASE, column, names, run, script, solution, the_error, write

import fraclap_mpi as fl


@pytest.fixture
def small_disk(tmp_path):
    """Mount a file system of 1 MiB at disk/, and yield the function that remounts it."""
    try:
        with cluster.small_disk(tmp_path / "disk") as remount:
            yield remount
    except cluster.Unavailable as reason:
        pytest.skip(str(reason))


@pytest.mark.mpi
@pytest.mark.root
def test_a_full_or_read_only_disk_loses_nothing(small_disk):
    write(TIME_CASE.replace("n = 40", "n = 64").replace("snapshot_every = 4", "snapshot_every = 1"))
    run(to="whole", ranks=2)
    assert "No space left" in the_error(run(to="disk/out", ranks=2, code=1))
    assert names("disk/out/checkpoints") and not list(Path("disk").rglob("*.partial"))
    small_disk("ro")
    assert "Read-only" in the_error(run(to="disk/out", ranks=2, code=1))
    small_disk("rw,size=16m")
    assert "resuming" in run(to="disk/out", ranks=2).out
    np.testing.assert_array_equal(solution("disk/out"), solution("whole"))
    assert names("disk/out/snapshots") == names("whole/snapshots")
    assert column("step", "disk/out") == list(range(21))


@pytest.mark.mpi
@pytest.mark.root
def test_a_disk_that_fills_in_mid_write_keeps_the_old_file(small_disk):
    source = """
        from fraclap_mpi.storage import parallel_writer
        fl.Grid([(0, 1)] * 2, 8).field(1).save("disk/u.h5")
        parallel_writer._require_space = lambda *_: None  # as if another job took the space
        fl.Grid([(0, 1)] * 2, 512).field(2).save("disk/u.h5")
    """
    assert "Cannot write disk/u.h5" in the_error(script(source, ranks=2, code=1))
    assert names("disk") == ["u.h5"]
    assert fl.Grid([(0, 1)] * 2, 8).field(Path("disk/u.h5")).max() == 1


@pytest.mark.mpi
def test_a_directory_that_cannot_be_made_is_named():
    write(POISSON_CASE)
    assert "Cannot write case.toml/out" in the_error(run(to="case.toml/out", ranks=2, code=1))
