"""The labels of pandas's and xarray's objects place their values, as they do in a file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fraclap_mpi as fl

P = np.linspace(-1, 1, 9)
POINTS = pd.DataFrame([(x, y, x + 10 * y) for x in P for y in P], columns=list("xyf"))
PIVOT = POINTS.pivot(index="y", columns="x", values="f")
FRAMES = {
    "a row for each y": PIVOT,
    "a row for each x": PIVOT.T,
    "y falling": PIVOT[::-1],
    "one name": PIVOT.rename_axis(columns=None),
    "no names": PIVOT.T.rename_axis(index=None, columns=None)[::-1],
    "a header of text": PIVOT.rename(columns=str),
    "nullable": PIVOT.astype("Float64"),
    "bins": PIVOT.set_axis(pd.IntervalIndex.from_arrays(P - 0.125, P + 0.125, name="y")),
}


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("n", [8, 13])
def test_a_data_frame_is_placed_by_its_labels(name, n):
    grid = fl.Grid([(-1, 1)] * 2, n)
    np.testing.assert_allclose(grid.field(FRAMES[name]), grid.field("x + 10*y"), atol=1e-14)


def test_a_series_is_placed_by_its_index():
    grid = fl.Grid([(-1, 1)], 8)
    np.testing.assert_allclose(grid.field(pd.Series(3 * P, P)[::-1]), grid.field("3*x"))


def test_row_numbers_and_words_are_no_coordinates():
    grid, values = fl.Grid([(-1, 1)] * 2, 4), np.arange(9.0).reshape(3, 3)
    for labels in (None, [7, 5, 6], list("abc"), list("012")):
        np.testing.assert_array_equal(grid.field(pd.DataFrame(values, labels, labels)), values)


def test_a_data_frame_serves_as_a_domain():
    grid = fl.Grid([(-1, 1)] * 2, 8)
    u = fl.solve_poisson(fl.FractionalLaplacian(grid, 1, domain=PIVOT > 0.1), 1).u
    np.testing.assert_array_equal(u > 0, grid.field("x + 10*y > 0.1"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PIVOT.rename_axis(index="r", columns="s"), "called r, s"),
        (PIVOT.rename(index=lambda y: y + 5), "y runs from 4 to 6"),
        (POINTS.set_index(["x", "y"]), "MultiIndex"),
        (PIVOT.astype(str) + " m", "other things than real numbers"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(frame, message):
    with pytest.raises(fl.InputError, match=f"cannot use this DataFrame.*{message}.*to_numpy"):
        fl.Grid([(-1, 1)] * 2, 8).field(frame)


def test_the_valid_range_of_packed_values_does_not_apply_once_xarray_has_unpacked_them():
    packing = {"scale_factor": 0.5, "add_offset": 300.0, "valid_range": np.int16([-100, 100])}
    xr.DataArray(np.int16([2, 4, 6]), dims="x", attrs=packing).to_netcdf("f.nc", engine="scipy")
    for source in (Path("f.nc"), xr.load_dataarray("f.nc", engine="scipy")):
        assert fl.Grid([(0, 1)], 4).field(source).local.tolist() == [301, 302, 303]
