"""Files as xarray, pandas, SciPy and Pillow write them by default, as values and as masks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from PIL import Image, ImageDraw
from scipy.io import savemat
from support import on_ranks, write

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain

SQUARE = [(-1, 1)] * 2
X = np.arange(-15, 16) / 16
RAMP = X[:, None] + 3 * X
BELL = np.exp(-20 * (X[:, None] ** 2 + X**2))
CORNER = (X[:, None] < 0.3) & (X > -0.1)


def inside(grid, region):
    """Whether each node of the grid lies in a domain, as a whole array."""
    return fl.Field(grid, Domain(grid, region).inside).gather()


def files_on_ranks():
    grid = fl.Grid(SQUARE, 32)
    for name in ("yx.nc", "3.nc", "index.csv", "header.csv", "points.csv", "f.npz", "struct.mat"):
        np.testing.assert_array_equal(grid.field(Path(name)), RAMP, err_msg=name)
    np.testing.assert_allclose(grid.field(Path("packed.nc")), 1, rtol=1e-15)
    for name in ("16.tif", "float.tif"):
        assert grid.field(Path(name)).integral() == pytest.approx(0.1571, abs=5e-5), name
    np.testing.assert_array_equal(grid.field(Path("grey.png")), np.round(255 * BELL[:, ::-1]) / 255)
    np.testing.assert_array_equal(grid.field(Path("float.tif")), BELL.astype("f4"))
    for name in ("labels.png", "labels.tif", "sparse.mat", "truth.csv"):
        np.testing.assert_array_equal(grid.field(Path(name)), CORNER, err_msg=name)
        np.testing.assert_array_equal(inside(grid, Path(name)), CORNER, err_msg=name)
    coarse = fl.Grid(SQUARE, 16)
    np.testing.assert_array_equal(
        inside(coarse, Path("drawing.png")), inside(coarse, "x < 0.3 and y > -0.1")
    )
    solid = fl.Grid([(0, 1)] * 3, 5)
    solid.field("x + 3*y + 9*z").save("solid.csv")
    finer = fl.Grid(solid.box, 8)
    assert np.allclose(finer.field(Path("solid.csv")), finer.field("x + 3*y + 9*z"))
    for name, message in (("bad.csv", "Line 2: 'oops' in cell 3"), ("long.txt", "limit")):
        with pytest.raises(fl.InputError, match=message):
            grid.field(Path(name))


def write_files():
    array = xr.DataArray(RAMP, {"x": X, "y": X}, ["x", "y"], "f")
    array.T.to_netcdf("yx.nc", engine="h5netcdf")
    array.T.to_netcdf("3.nc", engine="scipy")
    packing = {"scale_factor": 0.001, "add_offset": 0.5}
    xr.full_like(array, 500, "i2").assign_attrs(packing).to_netcdf("packed.nc", engine="h5netcdf")
    pd.DataFrame(RAMP).to_csv("index.csv")
    pd.DataFrame(RAMP).to_csv("header.csv", index=False)
    pd.DataFrame(CORNER).to_csv("truth.csv", index=False, header=False)
    array.to_dataframe().to_csv("points.csv")
    np.savez("f.npz", RAMP)
    savemat("struct.mat", {"s": {"f": RAMP}})
    savemat("sparse.mat", {"m": scipy.sparse.csc_matrix(CORNER)})
    Image.fromarray(np.round(255 * BELL).astype("u1")).save("grey.png")
    Image.fromarray(np.round(65535 * BELL).astype("u2")).save("16.tif")
    Image.fromarray(BELL.astype("f4")).save("float.tif")
    for name in ("labels.png", "labels.tif"):
        Image.fromarray(CORNER.T[::-1].astype("u1")).save(name)
    drawing = Image.new("RGB", (600, 600))
    ImageDraw.Draw(drawing).rectangle((0, 0, 390, 330), "white")
    drawing.save("drawing.png")
    write("1,2,3\n4,5,oops\n", "bad.csv")
    write("1 " * 5_000_000, "long.txt")


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 3])
def test_files_from_common_tools_give_their_values(ranks):
    write_files()
    on_ranks(ranks, files_on_ranks)
