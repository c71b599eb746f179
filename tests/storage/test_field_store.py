"""Writing distributed fields to one HDF5 file."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import on_ranks, script

import fraclap_mpi as fl
from fraclap_mpi.storage import field_store, hdf5

BOX, N = [(0, 1), (0, 0.625)], 8


def store_on_ranks(serial):
    field_store.TRANSFER_ITEMS = 7  # so that the ranks make different numbers of transfers
    if serial:
        hdf5.has_parallel_hdf5 = lambda: False
    grids = [fl.Grid([(0, 1), (0, 0.9), (0, 0.7)], 12, decomposition=k) for k in ("pencil", "slab")]
    deep = Path("a" * 120, "b: c" * 30)
    deep.mkdir(parents=True, exist_ok=True)
    for path in (Path("f.h5"), Path("g.h5"), *([] if serial else [deep / "f.h5"])):
        u = grids[0].field("noise(1)")
        field_store.write_fields(path, grids[0], {"u": u.local, "stack": [u.local, 2 * u.local]})
        with hdf5.open_file(path) as file:
            np.testing.assert_array_equal(file["u"], u.gather())
        fields = field_store.read_fields(path, grids[1])
        np.testing.assert_array_equal(fields["stack"][1], 2 * grids[1].field("noise(1)").local)


@pytest.mark.mpi
@pytest.mark.parametrize("serial", [False, True])
def test_ranks_write_one_file_together_or_in_turn(serial):
    """They take turns without parallel HDF5, and on a path that MPI-IO mishandles."""
    job = on_ranks(4, store_on_ranks, serial)
    assert job.err.count("in turn") == 1
    assert ("without MPI" in job.err) == (serial or not hdf5.has_parallel_hdf5())


@pytest.mark.mpi
def test_an_open_reader_does_not_stop_the_writer():
    fl.Grid(BOX, N).field(1).save("f.h5")
    with hdf5.load_h5py().File("f.h5") as held:
        script(f"fl.Grid({BOX}, {N}).field(2).save('f.h5')", ranks=2)
        assert held["u"][0, 0] == 1
    assert fl.Grid(BOX, N).field(Path("f.h5")).min() == 2


@pytest.mark.mpi
@pytest.mark.skipif(
    "FRACLAP_TEST_LARGE" not in os.environ, reason="set FRACLAP_TEST_LARGE=1: 14 GiB"
)
def test_one_rank_writes_more_than_two_gibibytes():
    source = """
        from pathlib import Path
        from fraclap_mpi.storage import hdf5
        from fraclap_mpi.storage import field_store
        grid = fl.Grid([(0, 1)] * 2, 23400)
        u = grid.field("x + 3*y")
        assert u.local.nbytes > 2**31 and hdf5.has_parallel_hdf5()
        u.save("large.h5")
        assert (field_store.read_fields(Path("large.h5"), grid)["u"] == u.local).all()
    """
    script(source, ranks=2)
    assert Path("large.h5").stat().st_size > 2**32
    Path("large.h5").unlink()
