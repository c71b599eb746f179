"""The evaluation of anything that a user may give as a field, on one rank's block."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.files.labelled_arrays import is_labelled, labelled_values
from fraclap_mpi.grid.arrays import block_of_array, number_array
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors

# What the public docstrings call field_like.
FieldSource = complex | str | Callable[..., Any] | FieldData | FieldFile | os.PathLike[str] | Array


def evaluate(source: FieldSource, grid: DistributedMesh, name: str, as_mask: bool = False) -> Array:
    """Evaluate a source of a field, as an array that broadcasts to this rank's block. Collective.

    The array may share memory with the source. `name` starts the error messages, and `as_mask` says
    that data from a file or a labelled array describes a domain.
    """
    if is_function(source):
        return evaluate_function(NodeFunction(source, grid, name, may_be_complex=True))
    if isinstance(source, os.PathLike):
        source = FieldFile(source)
    if isinstance(source, FieldFile):
        return source.read_block(grid, name, as_mask)
    with collective_errors(grid.comm):
        return _stored_values(source, grid, name, as_mask)


def evaluate_function(function: NodeFunction, time: float = 0.0) -> Array:
    """Evaluate a function on this rank's block, unless it depends on the rank count. Collective."""
    function_checks.require_rank_independent(function, time)
    with collective_errors(function.grid.comm):
        return function(t=time)


def _stored_values(source: Any, grid: DistributedMesh, name: str, as_mask: bool) -> Array:
    """Return this rank's part of a source in memory: a field, any array or a number."""
    if isinstance(source, FieldData):
        if not grid.same_layout(source.grid):
            raise InputError(f"{name} is on {source.grid}, not on {grid}. Make it on that grid.")
        return source.local
    if is_labelled(source):
        return labelled_values(source, grid, grid.local_slices, name, as_mask)
    values = number_array(source, name)
    return block_of_array(values, grid, grid.local_slices, name) if values.ndim else values
