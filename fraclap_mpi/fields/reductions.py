"""Sums, extremes and their like over the blocks of all ranks. All are collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, Unsupported
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.parallel.mpi import MPI

Axis = int | Sequence[int] | None

# For each operation: the value that changes nothing, and how the ranks' results combine.
OPERATIONS: dict[np.ufunc, tuple[float, Callable[[Any, Array], Array]]] = {
    np.add: (0.0, lambda comm, values: _combined(comm, values, MPI.SUM)),
    np.multiply: (1.0, lambda comm, values: _combined(comm, values, MPI.PROD)),
    np.maximum: (-math.inf, global_max),
    np.minimum: (math.inf, lambda comm, values: -global_max(comm, -values)),
    np.logical_or: (0.0, global_max),
    np.logical_and: (1.0, lambda comm, values: -global_max(comm, -values)),
}
_ORDERING = (
    np.maximum, np.minimum, np.fmax, np.fmin, np.clip,
    np.less, np.less_equal, np.greater, np.greater_equal,
)  # fmt: skip


def reduce(
    grid: DistributedMesh,
    block: Array,
    operation: np.ufunc,
    axis: Axis = None,
    keepdims: bool = False,
) -> Any:
    """`operation.reduce` of the whole array: a number, or an array that every rank holds."""
    require_order(operation, block)
    axes, (neutral, combine) = checked_axes(grid, axis), OPERATIONS[operation]
    mine = operation.reduce(block, axes, keepdims=True)
    shape = [1 if a in axes else count for a, count in enumerate(grid.shape)]
    whole = np.full(shape, neutral, float_or_complex(mine.dtype))
    whole[tuple(slice(1) if a in axes else s for a, s in enumerate(grid.local_slices))] = mine
    result = combine(grid.comm, whole).astype(mine.dtype)
    result = result if keepdims else result.squeeze(axes)
    return result if result.ndim else result.item()


def require_order(operation: Callable[..., Any], *blocks: Any) -> None:
    """NumPy would order complex numbers by their real parts."""
    if operation in _ORDERING and any(map(np.iscomplexobj, blocks)):
        raise Unsupported("Complex numbers have no order. Take abs(u) or u.real first.")


def first_position(grid: DistributedMesh, block: Array, value: float) -> int:
    """Where a value first stands in the flattened whole array."""
    found = np.isnan(block) if math.isnan(value) else block == value
    node = np.unravel_index(found.argmax(), found.shape)
    node_in_whole = [
        index + mine.start for index, mine in zip(node, grid.local_slices, strict=True)
    ]
    position = int(np.ravel_multi_index(node_in_whole, grid.shape)) if found.any() else grid.size
    return int(grid.comm.allreduce(position, MPI.MIN))


def checked_axes(grid: DistributedMesh, axis: Axis) -> tuple[int, ...]:
    axes = range(grid.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if not all(isinstance(a, int) and -grid.ndim <= a < grid.ndim for a in axes):
        raise InputError(f"axis = {axis!r} is none of this field's, which has {grid.ndim}.")
    return tuple(a % grid.ndim for a in axes)


def _combined(comm: MPI.Comm, values: Array, operation: MPI.Op) -> Array:
    comm.Allreduce(MPI.IN_PLACE, values, op=operation)
    return values
