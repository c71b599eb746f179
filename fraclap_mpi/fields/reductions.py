"""Reductions of a field over all ranks, such as sums and extremes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, Unsupported
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.parallel.mpi import MPI

Axis = int | Sequence[int] | None

# For each operation: its identity element, and the function that combines the ranks' results.
OPERATIONS: dict[np.ufunc, tuple[float, Callable[[Any, Array], Array]]] = {
    np.add: (0.0, lambda comm, values: _allreduce(comm, values, MPI.SUM)),
    np.multiply: (1.0, lambda comm, values: _allreduce(comm, values, MPI.PROD)),
    np.maximum: (-math.inf, global_max),
    np.minimum: (math.inf, lambda comm, values: -global_max(comm, -values)),
    np.logical_or: (0.0, global_max),
    np.logical_and: (1.0, lambda comm, values: -global_max(comm, -values)),
}
# The operations that need their operands to have an order.
_ORDERING = (
    np.maximum, np.minimum, np.fmax, np.fmin, np.clip,
    np.less, np.less_equal, np.greater, np.greater_equal,
)  # fmt: skip


def reduce(u: FieldData, operation: np.ufunc, axis: Axis = None, keepdims: bool = False) -> Any:
    """Return `operation.reduce` of a whole field, as a number or an array. Collective."""
    refuse_complex_ordering(operation, u.local)
    axes = checked_axes(u.grid, axis)
    identity, combine = OPERATIONS[operation]
    local_result = operation.reduce(u.local, axes, keepdims=True)
    shape = [1 if a in axes else count for a, count in enumerate(u.grid.shape)]
    whole = np.full(shape, identity, float_or_complex(local_result.dtype))
    block = tuple(slice(1) if a in axes else s for a, s in enumerate(u.grid.local_slices))
    whole[block] = local_result
    result = combine(u.grid.comm, whole).astype(local_result.dtype)
    result = result if keepdims else result.squeeze(axes)
    return result if result.ndim else result.item()


def refuse_complex_ordering(operation: Callable[..., Any], *blocks: Any) -> None:
    """Refuse to compare complex numbers, which NumPy would order by their real parts."""
    if operation in _ORDERING and any(map(np.iscomplexobj, blocks)):
        raise Unsupported("Complex numbers have no order. Take abs(u) or u.real first.")


def first_flat_index(grid: DistributedMesh, block: Array, value: float) -> int:
    """Return the first index at which a value occurs in the flattened whole array. Collective."""
    found = np.isnan(block) if math.isnan(value) else block == value
    node = np.unravel_index(found.argmax(), found.shape)
    node_in_whole = [i + span.start for i, span in zip(node, grid.local_slices, strict=True)]
    position = int(np.ravel_multi_index(node_in_whole, grid.shape)) if found.any() else grid.size
    return int(grid.comm.allreduce(position, MPI.MIN))


def checked_axes(grid: DistributedMesh, axis: Axis) -> tuple[int, ...]:
    """Convert NumPy's `axis` argument to a tuple of non-negative axes, or refuse it."""
    axes = range(grid.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if not all(isinstance(a, int) and -grid.ndim <= a < grid.ndim for a in axes):
        raise InputError(f"axis = {axis!r} is none of this field's, which has {grid.ndim}.")
    return tuple(a % grid.ndim for a in axes)


def _allreduce(comm: MPI.Comm, values: Array, operation: MPI.Op) -> Array:
    """Combine an array over the ranks in place, and return it. Collective."""
    comm.Allreduce(MPI.IN_PLACE, values, op=operation)
    return values
