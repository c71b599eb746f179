"""Everything that can stand for a field, evaluated on one rank's block."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.files.formats.netcdf import place_labelled
from fraclap_mpi.grid.arrays import block_of_array, number_array
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors

FieldSource = (
    complex | str | Callable[..., Any] | FieldData | FieldFile | os.PathLike[str] | np.ndarray
)


def evaluate(source: FieldSource, grid: DistributedMesh, name: str, as_mask: bool = False) -> Array:
    """Values that broadcast to this rank's block. They may be the source's own. Collective."""
    if is_function(source):
        return evaluate_function(NodeFunction(source, grid, name, may_be_complex=True))
    if isinstance(source, os.PathLike):
        source = FieldFile(source)
    if isinstance(source, FieldFile):
        return source.read_block(grid, name, as_mask)
    with collective_errors(grid.comm):
        values = _stored_values(source, grid, name, as_mask)
    return values


def evaluate_function(function: NodeFunction, time: float = 0.0) -> Array:
    """On this rank's block, if no rank count would change them. Collective."""
    function_checks.check(function, time)
    with collective_errors(function.grid.comm):
        values = function(t=time)
    return values


def _stored_values(source: Any, grid: DistributedMesh, name: str, as_mask: bool) -> Array:
    if isinstance(source, FieldData):
        if not grid.same_layout(source.grid):
            raise InputError(f"{name} is on {source.grid}, not on {grid}. Make it on that grid.")
        return source.local
    if hasattr(source, "dims") and hasattr(source, "coords"):  # xarray's, which knows its axes
        try:
            return place_labelled(source, grid, as_mask)
        except InputError as error:
            raise InputError(f"{name}: cannot use this DataArray. {error}") from None
    values = number_array(source, name)
    return block_of_array(values, grid, grid.local_slices, name) if values.ndim else values
