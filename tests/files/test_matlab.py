"""MAT-files hold the arrays that SciPy reads from them, whatever their header's text says."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from writers import matlab_73

import fraclap_mpi as fl
from fraclap_mpi.files.formats import matlab
from fraclap_mpi.files.raster import ReadRequest

GRID = [(0, 1), (0, 0.625)], 8
VALUES = np.arange(28).reshape(7, 4)
TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
# SciPy ships files that MATLAB 4 to 7.4 wrote, on machines of both byte orders.
SAMPLES = sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[4-7].*_*.mat"))


@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_is_read_in_every_version(dtype):
    values = (VALUES * (1 - 2j if dtype[0] == "c" else -1)).astype(dtype)
    scipy.io.savemat("5.mat", {"u": values})
    scipy.io.savemat("7.mat", {"u": values}, do_compression=True)
    scipy.io.savemat("4.mat", {"u": values}, format="4")
    part = values.real.dtype
    stored = values.view([("real", part), ("imag", part)]) if dtype[0] == "c" else values
    matlab_73("73.mat", lambda file: file.update(u=stored.T), title=b"MATLAB 7.0 MAT-file")
    for name in ("4.mat", "5.mat", "7.mat", "73.mat"):
        found = fl.Grid(*GRID).field(Path(name)).local
        np.testing.assert_array_equal(found, values.astype(complex), err_msg=name)


def test_the_headers_text_is_free():
    scipy.io.savemat("f.mat", {"u": VALUES})
    Path("f").write_bytes(b"Written by a simulation".ljust(116) + Path("f.mat").read_bytes()[116:])
    np.testing.assert_array_equal(fl.Grid(*GRID).field(Path("f")), VALUES)


@pytest.mark.skipif(not SAMPLES, reason="SciPy is installed without its tests")
def test_matlabs_own_files_give_what_scipy_reads():
    compared = 0
    for path in (path for path in SAMPLES if "hdf5" not in path.name):
        assert matlab.recognises(path, path.read_bytes()[:128]), path.name
        for name, array in scipy.io.loadmat(path).items():
            array = array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)
            if array.dtype.kind in "biufc" and array.size and not name.startswith("__"):
                with ExitStack() as files:
                    values = matlab.read(path, ReadRequest(None, name, False, files)).values
                    found = values[tuple(map(slice, [0] * array.ndim, array.shape))]
                np.testing.assert_array_equal(found, array, err_msg=path.name)
                compared += 1
    assert compared > 25
