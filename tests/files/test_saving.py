"""`Field.save`, read back by each format's own library."""

import json

import numpy as np
import pytest
from scipy.io import loadmat
from support import names, on_ranks, script

import fraclap_mpi as fl
from fraclap_mpi.files import streams
from fraclap_mpi.files.formats import table
from fraclap_mpi.storage.hdf5 import open_file

BOX, FORMULA = [(0, 1), (1, 1.75), (2, 2.5)], ["x/3", "10*y", "100*z"]
SUFFIXES = ["h5", "npy", "mat", "csv", "txt", "vti", "vtk"]


def field(ndim):
    return fl.Grid(BOX[:ndim], 12, decomposition="pencil").field("+".join(FORMULA[:ndim]))


def save_on_ranks(ndim):
    streams.PIECE_ITEMS = table.PIECE_ITEMS = 7
    for suffix in SUFFIXES:
        field(ndim).save(f"u.{suffix}")
    with pytest.raises(fl.StorageError, match=r"nowhere/u\.npy"):
        field(ndim).save("nowhere/u.npy")


@pytest.mark.mpi
@pytest.mark.parametrize(("ndim", "ranks"), [(1, 1), (2, 3), (3, 4)])
def test_the_name_says_the_format(ndim, ranks):
    on_ranks(ranks, save_on_ranks, ndim)
    u = field(ndim)
    whole, weights = u.gather(), [1 / 3, 10, 100]
    assert names(".") == sorted(["script.py", *(f"u.{suffix}" for suffix in SUFFIXES)])
    with open_file("u.h5") as file:
        np.testing.assert_array_equal(file["u"], whole)
    np.testing.assert_array_equal(np.load("u.npy"), whole)
    matlab = loadmat("u.mat", squeeze_me=True)
    np.testing.assert_array_equal(matlab["u"], whole)
    np.testing.assert_array_equal(matlab["xyz"[ndim - 1]], u.grid.axis(ndim - 1))
    for name, delimiter in (("u.csv", ","), ("u.txt", None)):
        rows = np.loadtxt(name, delimiter=delimiter, skiprows=int(ndim == 3))
        np.testing.assert_array_equal(rows[:, 3].reshape(u.shape) if ndim == 3 else rows, whole)
        assert ndim < 3 or np.allclose(rows[:, :3] @ weights, rows[:, 3])
    # In a process of its own, since VTK brings another HDF5.
    source = """
        from vtkmodules.vtkIOLegacy import vtkStructuredPointsReader as Legacy
        from vtkmodules.vtkIOXML import vtkXMLImageDataReader as Xml
        for reader, name in ((Xml(), "u.vti"), (Legacy(), "u.vtk")):
            reader.SetFileName(name)
            reader.Update()
            image, u = reader.GetOutput(), reader.GetOutput().GetPointData().GetArray("u")
            print([[*image.GetPoint(i), u.GetValue(i)] for i in range(image.GetNumberOfPoints())])
    """
    read = np.array([json.loads(line) for line in script(source).out.splitlines()])
    assert read.shape == (2, u.size, 4)
    np.testing.assert_allclose(read[..., :3] @ weights, read[..., 3], rtol=1e-13)


def test_a_format_that_is_not_written_is_refused(caplog):
    with pytest.raises(fl.InputError, match=r"\.npy.*plot"):
        field(2).save("u.png")
    assert not names(".")


def test_an_unknown_suffix_gives_hdf5_with_a_warning(caplog):
    field(2).save("u.data")
    assert "HDF5" in caplog.text and names(".") == ["u.data"]
