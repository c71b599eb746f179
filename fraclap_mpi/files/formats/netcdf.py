"""Arrays with named dimensions: NetCDF, and HDF5 with the package's stored results."""

from __future__ import annotations

import itertools
from collections import ChainMap
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.cf_conventions import DEFAULT_FILL_VALUES, attribute_text
from fraclap_mpi.files.raster import Axis, LazyArray, Raster, ReadRequest
from fraclap_mpi.files.variables import Variable, choose_variable, raster_from_variables
from fraclap_mpi.grid.mesh import Array, Block, Mesh, overlap, shape_of
from fraclap_mpi.storage import hdf5
from fraclap_mpi.storage.safe_reading import stored_far_field, unknown_names

# How NetCDF-4 marks the placeholder dataset of a dimension that has no coordinates.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read_hdf5(path: Path, request: ReadRequest) -> Raster:
    """Open an array in an HDF5 or NetCDF-4 file. A stored result is extended by its far field."""
    file = request.files.enter_context(hdf5.open_file(path))
    variables: dict[str, Variable] = {}

    def visit(name: str, item: Any) -> None:
        """Record an item of the file if it is an array with values."""
        if getattr(item, "shape", None):
            variable = Variable(item, _dimension_names(item), item.attrs)
            if not variable.attribute_text("NAME").startswith(_BARE_DIMENSION):
                variables[name] = variable

    file.visititems(visit)
    # Older NetCDF libraries mark only the datasets of the dimensions.
    scales = (file.get(name) for v in variables.values() for name in v.dimensions if name)
    if "_NCProperties" in file.attrs or any(map(_is_netcdf_dimension, scales)):
        variables = _as_in_netcdf_4(variables, request.as_mask)
    mesh = hdf5.stored_mesh(file, path)
    unknowns = unknown_names(file) if mesh else []
    if len(unknowns) > 1 and request.dataset is None:
        raise InputError(f'It holds {", ".join(unknowns)}. Name one with dataset = "...".')
    solution = next((u for u in unknowns if u in variables), None)
    name = choose_variable(variables, request.dataset or solution)
    raster = raster_from_variables(variables, name)
    if "pandas_type" in file[name].parent.attrs:
        raster.axes = [_pandas_axis(file[name].parent[key]) for key in ("axis1", "axis0")]
    if mesh is not None and "no_flux" in file.attrs and _lies_on_mesh(raster, mesh):
        return _beyond_closed_walls(raster, mesh, file.get("inside"), request.mesh)
    has_far_field = name in unknowns and "far_field" in file.attrs
    far_field = stored_far_field(file, name) if has_far_field else 0.0
    if mesh is None or not _lies_on_mesh(raster, mesh) or far_field is None:
        return raster
    return _with_far_field(raster, mesh, far_field)


def read_classic(path: Path, request: ReadRequest) -> Raster:
    """Open an array in a NetCDF-3 file, which SciPy maps into memory."""
    from scipy.io import netcdf_file

    file = request.files.enter_context(netcdf_file(path, mmap=True))

    def copy_block(name: str, block: Block) -> Array:
        """Copy a block out of the memory map, which cannot close while a view of it exists."""
        return file.variables[name].data[block].copy()

    def variable(name: str) -> Variable:
        """Describe a stored variable without keeping a reference to it."""
        stored = file.variables[name]
        array = LazyArray(stored.shape, partial(copy_block, name), stored.data.dtype)
        described = Variable(array, stored.dimensions, dict(stored._attributes))
        return _with_default_fill(described, request.as_mask)

    names = [name for name in file.variables if file.variables[name].shape]
    return raster_from_variables({name: variable(name) for name in names}, request.dataset)


def _is_netcdf_dimension(dataset: Any) -> bool:
    """Tell whether an HDF5 dataset, which may be None, bears the marks of a NetCDF-4 dimension."""
    attributes = getattr(dataset, "attrs", {})
    is_bare = attribute_text(attributes, "NAME").startswith(_BARE_DIMENSION)
    return is_bare or "_Netcdf4Dimid" in attributes


def _with_default_fill(variable: Variable, as_mask: bool) -> Variable:
    """Give a NetCDF variable the default `_FillValue` of its type, unless it states its own.

    The bytes of a mask are exempt, since 255 means inside. So are `_Unsigned` integers, for which
    that value lies in the middle of their range.
    """
    dtype = variable.array.dtype
    is_exempt = (as_mask and dtype == np.uint8) or variable.attribute_text(
        "_Unsigned"
    ).lower() == "true"
    default = {} if is_exempt else {"_FillValue": DEFAULT_FILL_VALUES.get(dtype.str[1:], ())}
    return replace(variable, attributes=ChainMap(cast(Any, variable.attributes), default))


def _as_in_netcdf_4(variables: dict[str, Variable], as_mask: bool) -> dict[str, Variable]:
    """Return the HDF5 datasets of a NetCDF-4 file as the variables that they stand for.

    A dataset ends at its last written record, whereas an unlimited dimension is as long as its
    longest variable.
    """
    lengths: dict[str, int] = {}
    for variable in variables.values():
        for dimension, count in zip(variable.dimensions, variable.array.shape, strict=False):
            lengths[dimension] = max(lengths.get(dimension, 0), count)

    def completed(variable: Variable) -> Variable:
        """Apply the default fill value, and add the unwritten records as missing values."""
        dataset, shape = variable.array, tuple(lengths[name] for name in variable.dimensions)
        # Where filling is turned off, any byte is a value.
        if dataset.dtype.itemsize > 1 or (dataset.dtype.kind in "iu" and dataset.fillvalue):
            variable = _with_default_fill(variable, as_mask)
        if len(shape) != dataset.ndim or shape == dataset.shape or None not in dataset.maxshape:
            return variable

        def read(block: Block) -> Array:
            values, written = np.full(shape_of(block), dataset.fillvalue), dataset[block]
            values[tuple(map(slice, written.shape))] = written
            return values

        return replace(variable, array=LazyArray(shape, read, dataset.dtype))

    return {name: completed(variable) for name, variable in variables.items()}


def _dimension_names(dataset: Any) -> list[str]:
    """Return the names of an HDF5 dataset's axes, from its dimension scales or its labels."""
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        is_scale = dataset.attrs.get("CLASS") == b"DIMENSION_SCALE"
        return [dataset.name.lstrip("/")] if is_scale else []
    return [axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims]


def _pandas_axis(labels: Any) -> Axis:
    """Describe the index or the columns of a pandas frame. Only floats count as coordinates."""
    name = attribute_text(labels.attrs, "name")
    # pandas stores a missing name as "N.", the pickle of None.
    return Axis(None if name == "N." else name, labels[...] if labels.dtype.kind == "f" else None)


def _lies_on_mesh(raster: Raster, mesh: Mesh) -> bool:
    """Tell whether a stored array's axes are exactly those of the mesh that its file states.

    They need not be, since xarray keeps a result's attributes when it slices or transposes it.
    """
    return len(raster.axes) == mesh.ndim and all(
        axis.name == "xyz"[index] and np.array_equal(np.asarray(axis.coordinates), mesh.axis(index))
        for index, axis in enumerate(raster.axes)
    )


def _with_far_field(raster: Raster, mesh: Mesh, far_field: float) -> Raster:
    """Pad a stored result with the nodes on its box's faces, where it equals its far field."""

    def read(block: Block) -> Array:
        """Read a block of the padded array, whose index i is the stored array's i − 1."""
        pairs = list(zip(block, mesh.shape, strict=True))
        inner = tuple(slice(max(b.start - 1, 0), min(b.stop - 1, count)) for b, count in pairs)
        padding = [(int(b.start == 0), int(b.stop == count + 2)) for b, count in pairs]
        return np.pad(raster.values[inner], padding, constant_values=far_field)

    per_axis = zip(raster.axes, mesh.box, mesh.shape, strict=True)
    axes = [Axis(axis.name, lower + mesh.h * np.arange(n + 2)) for axis, (lower, _), n in per_axis]
    values = LazyArray(tuple(count + 2 for count in mesh.shape), read, raster.values.dtype)
    return Raster(values, axes, is_stored_result=True)


def _beyond_closed_walls(raster: Raster, mesh: Mesh, inside: Any, target: Mesh) -> Raster:
    """Continue a result with a no-flux boundary beyond its domain, for a grid with other nodes.

    The stored zeros there are no values of u, and interpolation must not blend them in. So each of
    two layers of nodes takes the mean of its neighbours that have a value.
    """
    if inside is None or (target.box, target.n) == (mesh.box, mesh.n):
        return raster

    def read(block: Block) -> Array:
        """Read a block, with the nodes around it that the two layers need."""
        pairs = zip(block, mesh.shape, strict=True)
        wide = tuple(slice(max(b.start - 2, 0), min(b.stop + 2, count)) for b, count in pairs)
        values, is_known = np.array(raster.values[wide]), inside[wide] != 0
        for _ in range(2):
            padded = np.pad(values * is_known, 1), np.pad(1.0 * is_known, 1)
            shifts = list(
                itertools.product(*([slice(k, k + n) for k in range(3)] for n in values.shape))
            )
            total, count = (sum(array[shift] for shift in shifts) for array in padded)
            values, is_known = np.where(is_known, values, total / np.maximum(count, 1)), count > 0
        return values[overlap(wide, block)]

    return replace(raster, values=LazyArray(mesh.shape, read, raster.values.dtype))
