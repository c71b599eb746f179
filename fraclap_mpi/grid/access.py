"""Access to the values that other ranks hold: blocks, single nodes, and points between nodes.

Throughout, `local` is this rank's block of a distributed array.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.decomposition import balanced_slice
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import (
    AXES,
    Array,
    Block,
    format_coordinate,
    overlap,
    shape_of,
    uncertainty,
)
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI

# A point within this many spacings h of a node, or of the box's edge, counts as lying on it.
_AT_NODE = 1e-9


def gather_block(grid: DistributedMesh, local: Array, wanted: Block) -> Array:
    """Return the same block of a distributed array on every rank. Collective.

    All ranks must pass the same `wanted`.
    """
    source, target = [], []
    for nodes, span in zip(wanted, grid.local_slices, strict=True):
        indices = range(nodes.start, nodes.stop, nodes.step or 1)
        first, last = np.searchsorted(indices, [span.start, span.stop])
        held = indices[first:last]
        source.append(slice(held.start - span.start, held.stop - span.start, held.step))
        target.append(slice(first, last))
    whole = np.zeros(shape_of(wanted), float_or_complex(local.dtype))
    if whole[tuple(target)].size:
        whole[tuple(target)] = local[tuple(source)]
    # Each node has one owner, so OR-ing the bits assembles the array exactly. It is sent in
    # pieces, since MPI's counts have 32 bits.
    for piece in np.array_split(whole.reshape(-1).view(np.int64), 1 + whole.size // 2**26):
        grid.comm.Allreduce(MPI.IN_PLACE, piece, op=MPI.BOR)
    return whole


def fetch_block(grid: DistributedMesh, local: Array, wanted: Block) -> Array:
    """Return a block of a distributed array, with zeros beyond the grid. Collective.

    Each rank may ask for a different block.
    """
    requests = grid.comm.allgather(wanted)
    parts = grid.comm.alltoall([local[overlap(grid.local_slices, block)] for block in requests])
    fetched = np.zeros(shape_of(wanted), local.dtype)
    for rank, part in enumerate(parts):
        if part.size:
            fetched[overlap(wanted, grid.decomposition.block(rank))] = part
    return fetched


def gather_where(grid: DistributedMesh, local: Array, mask: Array) -> Array:
    """Return the values where a distributed mask is true, in C order, on every rank. Collective."""
    nodes = [i + span.start for i, span in zip(mask.nonzero(), grid.local_slices, strict=True)]
    parts = grid.comm.allgather((np.ravel_multi_index(nodes, grid.shape), local[mask]))
    positions, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return values[np.argsort(positions)]


def selected_nodes(grid: DistributedMesh, key: Any) -> list[Array]:
    """Convert any NumPy index into the selected nodes' indices, as one array for each axis."""
    numbers = np.ix_(*map(np.arange, grid.shape))
    return [np.asarray(np.broadcast_to(axis, grid.shape)[key]) for axis in numbers]


def take_nodes(grid: DistributedMesh, local: Array, nodes: Sequence[Array]) -> Array:
    """Return a distributed array's values at nodes, given as indices by axis. Collective.

    Each rank may ask for different nodes.
    """
    if grid.comm.size == 1:
        return np.asarray(local[tuple(nodes)])
    wanted = np.reshape(nodes, (grid.ndim, -1))
    owners = _owning_ranks(grid, wanted)
    order = np.argsort(owners, kind="stable")
    cuts = np.searchsorted(owners[order], range(1, grid.comm.size))
    requests = grid.comm.alltoall(np.split(wanted[:, order], cuts, axis=1))
    corner = np.array([[span.start] for span in grid.local_slices])
    values = np.empty(len(order), local.dtype)
    values[order] = np.concatenate(grid.comm.alltoall([local[tuple(r - corner)] for r in requests]))
    return values.reshape(nodes[0].shape)


def put_nodes(grid: DistributedMesh, local: Array, nodes: Sequence[Array], values: Any) -> None:
    """Set a distributed array's values at those of the given nodes that this rank holds."""
    within = [index - span.start for index, span in zip(nodes, grid.local_slices, strict=True)]
    ranges = [(i >= 0) & (i < count) for i, count in zip(within, local.shape, strict=True)]
    held = np.all(ranges, axis=0)
    local[tuple(index[held] for index in within)] = np.broadcast_to(values, held.shape)[held]


def add_held_values(grid: DistributedMesh, local: Array, nodes: Array, values: Array) -> None:
    """Add values to a distributed array at those of the nodes [axis, node] that this rank holds."""
    within = nodes - np.array([[span.start] for span in grid.local_slices])
    held = ((within >= 0) & (within < np.array(local.shape)[:, None])).all(axis=0)
    np.add.at(local, tuple(within[:, held]), values[held])


def add_at_nodes(grid: DistributedMesh, local: Array, nodes: Array, values: Array) -> None:
    """Add values to a distributed array at nodes [axis, node], which differ by rank. Collective."""
    owners = _owning_ranks(grid, nodes)
    sent = [(nodes[:, owners == rank], values[owners == rank]) for rank in range(grid.comm.size)]
    for received in grid.comm.alltoall(sent):
        add_held_values(grid, local, *received)


def nearest_indices(grid: DistributedMesh, points: Sequence[Array]) -> list[Array]:
    """Return the index of the nearest node along each axis, for points x, y, z anywhere."""
    return [
        np.rint((x - lower) / grid.h - 1).clip(0, count - 1).astype(int)
        for x, (lower, _), count in zip(points, grid.box, grid.shape, strict=True)
    ]


def interpolate(
    grid: DistributedMesh, local: Array, point: Sequence[Array], far_field: complex | None
) -> Array:
    """Interpolate multilinearly at points x, y, z, which may differ between ranks. Collective.

    The box's edge and all beyond it have the value `far_field`. Without one, the outermost
    cells are extrapolated up to the edge, and points beyond it are refused.
    """
    extrapolate, total = far_field is None, np.zeros(())
    positions = fractional_indices(grid, point, extrapolate)
    for nodes, weight, is_on_grid in cell_corners(grid.shape, positions, extrapolate):
        values = take_nodes(grid, local, nodes)
        if far_field is not None:
            values = np.where(is_on_grid, values, far_field)
        # A corner of weight 0 must not contribute, even if its value is NaN.
        total = total + weight * np.where(weight == 0, 0, values)
    return total


def fractional_indices(
    grid: DistributedMesh, point: Sequence[Array], extrapolate: bool
) -> list[Array]:
    """Convert points x, y, z to positions among the nodes, for interpolation. Collective."""
    with collective_errors(grid.comm):
        positions = [_fractional_index(grid, a, x, extrapolate) for a, x in enumerate(point)]
    return list(np.broadcast_arrays(*positions))


def _fractional_index(grid: DistributedMesh, axis: int, x: Array, extrapolate: bool) -> Array:
    """Convert coordinates to fractional node indices, from −1 to the node count.

    With `extrapolate`, points beyond that range are refused. Otherwise its ends stand for the box's
    edges and all beyond, even if the last node is closer than h to the edge.
    """
    lower, upper = grid.box[axis]
    count, error = grid.shape[axis], max(_AT_NODE, uncertainty(grid))
    position = (x - lower) / grid.h - 1
    if np.isnan(position).any():
        raise InputError(f"A point has {AXES[axis]} = nan. Give numbers.")
    beyond = (position < -1 - error) | (position > count + error)
    if extrapolate and beyond.any():
        texts = [format_coordinate(v, upper - lower) for v in (x[beyond].flat[0], lower, upper)]
        raise InputError(
            f"{AXES[axis]} = {texts[0]} lies outside the box, [{texts[1]}, {texts[2]}], "
            "where this field has no values. Choose points in the box."
        )
    position = np.clip(position, -1, count)
    position = np.where(abs(position - position.round()) < error, position.round(), position)
    last_width = (upper - lower) / grid.h - count
    if extrapolate or last_width > 1 - error:
        return position
    past_last = position - (count - 1)
    fraction = np.where(past_last > last_width - error, 1.0, past_last / last_width)
    return np.where(past_last > 0, count - 1 + fraction, position)


def _owning_ranks(grid: DistributedMesh, nodes: Array) -> Array:
    """Return the rank that holds each node, given as an array of indices [axis, node]."""
    parts = grid.decomposition.parts
    places = []
    for index, count, cuts in zip(nodes, grid.shape, parts, strict=True):
        stops = [balanced_slice(count, cuts, part).stop for part in range(cuts)]
        places.append(np.searchsorted(stops, index, "right"))
    return np.asarray(grid.decomposition.owners[tuple(places)])
