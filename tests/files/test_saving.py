"""`Field.save`, read back by each format's own library, and `load`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from support import TESTS, TIME_CASE, column, names, on_ranks, run, script, solution, write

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
    field(2).save("u.data")
    assert "HDF5" in caplog.text and names(".") == ["u.data"]


def load_on_ranks():
    loaded = fl.load("out")
    assert loaded.finished and loaded.summary["steps"] == 20 and loaded.time == 0.01
    np.testing.assert_array_equal(loaded.u, solution())
    assert loaded.u.local.size < loaded.u.size and loaded.u(5, 5) == -1
    assert loaded.diagnostics["mass"].tolist() == column("mass")
    assert [shot.step for shot in loaded.snapshots] == [0, 4, 8, 12, 16, 20]
    for shot in loaded.snapshots[1::2]:
        assert shot.time == column("time")[shot.step]
        assert (shot.u + 1).integral() == pytest.approx(column("mass")[shot.step], rel=1e-12)
    stopped = fl.load("stopped")
    assert not stopped.finished and stopped.summary["status"] == "stopped"
    assert stopped.time == 0.0005 and stopped.u.max() == pytest.approx(column("max")[1])
    assert fl.load("line").u.gather().tolist() == pytest.approx([0.75, 1, 0.75])


def test_load_on_another_rank_count():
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
    with pytest.raises(fl.InputError, match="holds no run"):
        fl.load("elsewhere")


def test_load_gives_eigenfunctions_and_the_domain():
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 16), 1, domain=fl.Ball((0, 0), 0.9))
    modes, loaded = fl.solve_eigen(A, 2, output="out"), fl.load("out")
    np.testing.assert_array_equal(loaded["eigenfunctions"][1], modes.functions[1])
    assert (loaded.u.inside == modes.functions[0].inside).all()
    assert loaded.u.boundary.radii == (0.9, 0.9) and not loaded.snapshots


@pytest.mark.parametrize("name", ["allen-cahn", "poisson", "eigen"])
def test_load_opens_format_version_1(name):
    shutil.copytree(TESTS / "data" / "format-1" / name, "out")
    with open_file("out/checkpoints/step-0000000001.h5") as file:
        np.testing.assert_array_equal(fl.load("out").u, file["u"])
