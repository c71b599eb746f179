"""Reading arrays, tables and images whose values stand at the grid's nodes."""

import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.storage import hdf5

BOX, N = [(0, 1), (0, 0.625)], 8
VALUES = np.arange(28.0).reshape(7, 4) / 4 - 2


def as_text(separator, point=".", head="", end="\n", encoding="utf-8"):
    """A function that writes VALUES as a table with this separator and decimal point."""
    rows = (separator.join(str(v).replace(".", point) for v in row) + end for row in VALUES)
    return lambda path: path.write_bytes((head + "".join(rows)).encode(encoding))


def as_hdf5(path, values=VALUES, matlab=False):
    with hdf5.load_h5py().File(path, "w", userblock_size=512) as file:
        file["group/f"], file["x"] = values.T if matlab else values, np.arange(7)
    if matlab:
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "plain.npy": lambda path: np.save(path, VALUES),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(VALUES)),
    "big-endian.npy": lambda path: np.save(path, VALUES.astype(">f4")),
    "boundary.npy": lambda path: np.save(path, np.pad(VALUES, 1, constant_values=9)),
    "data.h5": as_hdf5,
    "v5.mat": lambda path: savemat(path, {"note": "text", "n": 8, "f": VALUES}),
    "v7.mat": lambda path: savemat(path, {"field": VALUES, "s": {"a": 1}}, do_compression=True),
    "v73.mat": lambda path: as_hdf5(path, matlab=True),
    "comma.csv": as_text(",", head="# made by hand\n"),
    "spaced.csv": as_text(", ", head="a, b, c, d\n"),
    "space.txt": as_text("  ", end="\n\n"),
    "german.csv": as_text(";", ",", "sep=;\r\nGröße\r\n", ";\r\n", "cp1252"),
    "excel.txt": as_text("\t", ",", end="\r\n", encoding="utf-16"),
}


def read_on_ranks():
    grid = fl.Grid(BOX, N)
    for name in WRITERS:
        np.testing.assert_array_equal(grid.field(Path(name)).gather(), VALUES, err_msg=name)
    np.testing.assert_array_equal(grid.field(fl.FieldFile("rows.npy", axes="yx")).gather(), VALUES)
    solid = fl.Grid([*BOX, (0, 0.5)], N, decomposition="pencil")
    for name in ("solid.mat", "solid73.mat"):
        np.testing.assert_array_equal(
            solid.field(Path(name)).gather(), VALUES[..., None] * [1, 2, 3]
        )
    # Multilinear interpolation is exact for this function, which is 0 on the lower faces.
    fl.Grid([(0, 2), (0, 1)], 11).field("x*y").save("coarse.h5")
    np.testing.assert_allclose(
        grid.field(Path("coarse.h5")).local, grid.field("x*y").local, atol=1e-14
    )
    assert fl.Grid([(3, 4), (0, 1)], 9).field(Path("coarse.h5")).norm() == 0


@pytest.mark.mpi
def test_every_format_gives_the_same_field():
    for name, writer in WRITERS.items():
        writer(Path(name))
    np.save("rows.npy", VALUES.T)
    savemat("solid.mat", {"f": VALUES[..., None] * [1, 2, 3]}, do_compression=True)
    as_hdf5("solid73.mat", VALUES[..., None] * [1, 2, 3], matlab=True)
    on_ranks(4, read_on_ranks)


@pytest.mark.parametrize("name", ["f.npy", "f.h5", "f.mat"])
def test_binary_arrays_are_read_by_the_block(name):
    values = np.random.default_rng(0).normal(size=(999, 999))
    np.save("f.npy", values)
    as_hdf5("f.h5", values)
    savemat("f.mat", {"f": values}, do_compression=True)
    tracemalloc.start()
    block = fl.FieldFile(name).read(Mesh([(0, 1)] * 2, 1000), (slice(500, 520), slice(0, 999)), "f")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(block, values[500:520])
    assert peak < values.nbytes / 8


def test_a_column_serves_in_1d():
    Path("f.txt").write_text("1\n2\n3\n")
    savemat("f.mat", {"f": [1, 2, 3]})
    for name in ("f.txt", "f.mat"):
        assert fl.Grid([(0, 1)], 4).field(Path(name)).local.tolist() == [1, 2, 3]


@pytest.mark.parametrize("mode", ["1", "L", "RGBA", "P"])
def test_an_image_is_read_as_it_is_seen(mode):
    pixels = np.zeros((4, 7), np.uint8)
    pixels[0, :2] = 255  # the top left
    Image.fromarray(pixels).convert(mode).save("mask.png")
    grid = fl.Grid(BOX, N)
    np.testing.assert_array_equal(
        grid.field(Path("mask.png")).local, grid.field("x < 0.3 and y > 0.4").local
    )


class Trap:
    """An object that makes a folder if it is ever unpickled."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("name", "writer", "message"),
    [
        ("f.npy", lambda p: np.save(p, VALUES.T), r"\(4, 7\).*\(7, 4\).*axis order"),
        ("f.npy", lambda p: np.save(p, VALUES.astype(str)), "numbers are needed"),
        ("f.npy", lambda p: np.save(p, np.array([Trap()])), "never unpickled"),
        ("f.pkl", lambda p: p.write_bytes(pickle.dumps(Trap())), "numpy.save"),
        ("f.npy", lambda p: None, "does not exist"),
        ("f.mat", lambda p: savemat(p, {"a": VALUES, "b": VALUES}), "dataset ="),
        ("f.csv", lambda p: p.write_text("1;2,345\n"), "Line 1.*thousands"),
        ("f.csv", lambda p: p.write_text("1,2\n3\n"), "Line 2 has 1 values"),
        ("f.csv", lambda p: p.write_text("1,2,3,4\n" * 6 + "1,,3,4\n"), "Line 7"),
        ("f.csv", lambda p: p.write_text("n/a,2,3,4\n" + "1,2,3,4\n" * 6), "Line 1: 'n/a'"),
        ("f.csv", lambda p: p.write_text(""), "no rows"),
    ],
)
def test_unusable_files_are_refused_and_never_unpickled(name, writer, message):
    writer(Path(name))
    with pytest.raises(fl.InputError, match=message):
        fl.Grid(BOX, N).field(Path(name))
    assert not Path("unpickled").exists()


def test_a_grey_picture_is_no_domain():
    Image.new("L", (7, 4), 128).save("f.png")
    with pytest.raises(fl.InputError, match="not black and white"):
        fl.FractionalLaplacian(fl.Grid(BOX, N), 1, domain=Path("f.png"))
