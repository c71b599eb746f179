"""NetCDF variables have the values, and the missing values, that the netCDF4 library reads."""

import inspect
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import Job

import fraclap_mpi as fl
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.storage.hdf5 import load_h5py

MESH = Mesh([(0, 1), (0, 0.625)], 8)
BLOCKS = (slice(0, 7), slice(0, 4)), (slice(5, 7), slice(1, 3)), (slice(6, 7), slice(0, 4))
CLASSIC_TYPES = ["i1", "i2", "i4", "f4", "f8"]
FORMATS = {
    "NETCDF3_CLASSIC": CLASSIC_TYPES,
    "NETCDF4_CLASSIC": CLASSIC_TYPES,
    "NETCDF4": [*CLASSIC_TYPES, "i8", "u1", "u2", "u4", "u8"],
}
# Integers here take the variable's type, and so wrap round in an unsigned one.
ATTRIBUTES = {
    "plain": {},
    "packed": {"scale_factor": 1 / 64, "add_offset": 3.0},  # exact in single precision too
    "fill": {"_FillValue": 7, "scale_factor": -2.0},
    "missing": {"missing_value": [3, -4]},
    "worded": {"missing_value": "none"},
    "range": {"valid_range": [2, 9], "scale_factor": 0.5},
    "least": {"valid_min": 4},
    "most": {"valid_max": 4},
    "unsigned": {"_Unsigned": "true", "_FillValue": -1, "add_offset": 1.5},
    "unsigned_range": {"_Unsigned": "true", "_FillValue": -1, "valid_range": [2, -6]},
}


def write_with_netcdf4():
    """Write files whose variables lack their last records, and save what netCDF4 reads back."""
    import netCDF4

    for kind, types in FORMATS.items():
        with netCDF4.Dataset(f"{kind}.nc", "w", format=kind) as file:
            for name, count, units in (("a", 7, "degrees_east"), ("b", 4, "degreeN")):
                file.createDimension(name, None if name == "a" else count)
                file.createVariable(name, "f8", name).units = units
                file[name][:] = np.arange(1, count + 1) / 8
            for dtype, (name, attributes) in itertools.product(types, ATTRIBUTES.items()):
                if "_Unsigned" in attributes and dtype[0] != "i":
                    continue
                typed = {
                    key: np.array(value).astype(dtype) if isinstance(value, int | list) else value
                    for key, value in attributes.items()
                }
                options = {"fill_value": typed.pop("_FillValue", None), "zlib": True}
                variable = file.createVariable(f"{name}_{dtype}", dtype, ("a", "b"), **options)
                variable.setncatts(typed)
                variable.set_auto_maskandscale(False)
                # The library's versions disagree on whether unwritten bytes are missing.
                if dtype in ("i1", "u1") and "_FillValue" not in attributes:
                    variable[:7] = 1
                variable[:5, :3] = (np.arange(15).reshape(5, 3) * 3 // 2 - 9).astype(dtype)
            if kind == "NETCDF4":
                file.createVariable("unfilled", "u1", ("a", "b"), fill_value=False)[:] = 255
                big = file.createVariable("big", ">i2", ("a", "b"), endian="big")
                big[:2] = 300
        with netCDF4.Dataset(f"{kind}.nc") as file:
            fields = {k: v[:] for k, v in file.variables.items() if v.ndim == 2}
        np.savez(kind, **{k: v.astype(float).filled(np.nan) for k, v in fields.items()})


@pytest.mark.slow
def test_values_are_those_that_netcdf4_reads():
    """That library runs in a process of its own, since it brings another HDF5."""
    setting = f"import itertools, numpy as np\nFORMATS, ATTRIBUTES = {FORMATS}, {ATTRIBUTES}\n"
    source = setting + inspect.getsource(write_with_netcdf4) + "write_with_netcdf4()"
    Job(sys.executable, "-c", source).finish()
    for kind in FORMATS:
        with np.load(f"{kind}.npz") as expected:
            assert len(expected) > 40
            for (name, values), block in zip(expected.items(), itertools.cycle(BLOCKS)):
                for part in (BLOCKS[0], block):
                    found = fl.FieldFile(f"{kind}.nc", name).read(MESH, part, "f")
                    np.testing.assert_allclose(found, values[part], 1e-15, err_msg=f"{kind} {name}")


def test_default_fill_values_are_ordinary_in_plain_hdf5_and_in_masks():
    with load_h5py().File("f.h5", "w") as file:
        file["f"] = np.full((7, 4), 65535, "u2")
    assert (fl.FieldFile("f.h5").read(MESH, BLOCKS[0], "f") == 65535).all()
    mask = xr.DataArray(np.full((7, 4), 255, "u1"), dims=["x", "y"], name="f")
    mask.to_netcdf("f.nc", engine="h5netcdf")
    with load_h5py().File("f.nc", "r+") as file:
        scales = file["x"], file["y"]
        del file["f"]
        dataset = file.create_dataset("f", data=mask.values, fillvalue=255)
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
    assert np.isnan(fl.FieldFile("f.nc").read(MESH, BLOCKS[0], "f")).all()
    assert (fl.FieldFile("f.nc").read(MESH, BLOCKS[0], "f", as_mask=True) == 255).all()


def test_coordinates_that_only_their_units_identify_are_used():
    grid = fl.Grid([(0, 1)] * 2, 8)
    x, y = np.meshgrid(grid.axis(0), grid.axis(1)[::-1])
    east, north = {"units": "degrees_east"}, {"standard_name": "latitude"}
    axes = {"p": (("j", "i"), x, east), "q": (("j", "i"), y, north)}
    array = xr.DataArray(x + 10 * y, axes, ("j", "i"), "f")
    array.to_netcdf("f.nc", engine="scipy")
    for source in (Path("f.nc"), array):
        np.testing.assert_allclose(grid.field(source), grid.field("x + 10*y"))
