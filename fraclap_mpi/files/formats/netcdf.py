"""Arrays that name their dimensions: NetCDF, any HDF5 file, ours too, and xarray's in memory."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.placement import place
from fraclap_mpi.files.raster import Axis, Lazy, Raster, Request
from fraclap_mpi.files.variables import Variable, choose, raster_of
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, Block, Mesh
from fraclap_mpi.storage import hdf5
from fraclap_mpi.storage.safe_reading import far_field_of, unknowns_of

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read_hdf5(path: Path, request: Request) -> Raster:
    file = request.files.enter_context(hdf5.open_file(path))
    variables: dict[str, Variable] = {}

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None):
            variable = Variable(item, _dimensions(item), item.attrs)
            if not variable.text("NAME").startswith(_BARE_DIMENSION):
                variables[name] = variable

    file.visititems(visit)
    mesh = hdf5.stored_mesh(file, path)
    unknowns = unknowns_of(file) if mesh else []
    if len(unknowns) > 1 and request.dataset is None:
        raise InputError(f'It holds {", ".join(unknowns)}. Name one with dataset = "...".')
    name = choose(variables, request.dataset or next((u for u in unknowns if u in variables), None))
    raster = raster_of(variables, name)
    if "pandas_type" in file[name].parent.attrs:
        raster.axes = [_pandas_axis(file[name].parent[key]) for key in ("axis1", "axis0")]
    far_field = far_field_of(file, name) if name in unknowns and "far_field" in file.attrs else 0.0
    if mesh is None or not _is_unchanged(raster, mesh) or far_field is None:
        return raster
    return _with_far_field(raster, mesh, far_field)


def read_classic(path: Path, request: Request) -> Raster:
    """NetCDF-3, which SciPy maps into memory."""
    from scipy.io import netcdf_file

    file = request.files.enter_context(netcdf_file(path, mmap=True))

    def variable(name: str) -> Variable:
        stored = file.variables[name]
        # By name and as copies, since the file cannot close while anything refers to its map.
        array = Lazy(
            stored.shape, lambda block: file.variables[name].data[block].copy(), stored.data.dtype
        )
        return Variable(array, stored.dimensions, dict(stored._attributes))

    names = [name for name in file.variables if file.variables[name].shape]
    return raster_of({name: variable(name) for name in names}, request.dataset)


def place_labelled(array: Any, grid: DistributedMesh, as_mask: bool) -> Array:
    """This rank's block of an xarray `DataArray`."""
    variables = {
        str(k): Variable(np.asarray(x), x.dims, x.attrs) for k, x in array.coords.items() if x.ndim
    }
    variables["the array"] = Variable(array.variable, array.dims, array.attrs)
    return place(raster_of(variables, "the array"), grid, grid.local_slices, None, as_mask)


def _dimensions(dataset: Any) -> list[str]:
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return (
            [dataset.name.lstrip("/")] if dataset.attrs.get("CLASS") == b"DIMENSION_SCALE" else []
        )
    return [axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims]


def _pandas_axis(labels: Any) -> Axis:
    name = Variable(labels, attributes=labels.attrs).text("name")
    return Axis(None if name == "N." else name, labels[...] if labels.dtype.kind == "f" else None)


def _is_unchanged(raster: Raster, mesh: Mesh) -> bool:
    """xarray keeps our attributes when it cuts or turns a result."""
    return len(raster.axes) == mesh.ndim and all(
        axis.name == "xyz"[index] and np.array_equal(np.asarray(axis.coordinates), mesh.axis(index))
        for index, axis in enumerate(raster.axes)
    )


def _with_far_field(raster: Raster, mesh: Mesh, far_field: float) -> Raster:
    """A result has its far field on the edge of its box, and beyond."""

    def read(block: Block) -> Array:
        pairs = list(zip(block, mesh.shape, strict=True))
        inner = tuple(slice(max(b.start - 1, 0), min(b.stop - 1, count)) for b, count in pairs)
        rims = [(int(b.start == 0), int(b.stop == count + 2)) for b, count in pairs]
        return np.pad(raster.values[inner], rims, constant_values=far_field)

    axes = [
        Axis(axis.name, lower + mesh.h * np.arange(count + 2))
        for axis, (lower, _), count in zip(raster.axes, mesh.box, mesh.shape, strict=True)
    ]
    values = Lazy(tuple(count + 2 for count in mesh.shape), read, raster.values.dtype)
    return Raster(values, axes, far_field=far_field)
