"""Reaching the values that other ranks hold: blocks, single nodes, and points between nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.decomposition import even_share
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import AXES, Array, Block, overlap, shape_of
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI

# In units of h. A point this close to a node, or to the box, is there but for round-off.
_AT_NODE = 1e-9


def gather_block(grid: DistributedMesh, local: Array, wanted: Block) -> Array:
    """The nodes that `wanted` selects from the whole array, on every rank. Collective."""
    source, target = [], []
    for nodes, mine in zip(wanted, grid.local_slices, strict=True):
        indices = range(nodes.start, nodes.stop, nodes.step or 1)
        first, last = np.searchsorted(indices, [mine.start, mine.stop])
        held = indices[first:last]
        source.append(slice(held.start - mine.start, held.stop - mine.start, held.step))
        target.append(slice(first, last))
    whole = np.zeros(shape_of(wanted), float_or_complex(local.dtype))
    if whole[tuple(target)].size:
        whole[tuple(target)] = local[tuple(source)]
    # Each node has one owner, so OR-ing the bits assembles the array exactly.
    for piece in np.array_split(whole.reshape(-1).view(np.int64), 1 + whole.size // 2**26):
        grid.comm.Allreduce(MPI.IN_PLACE, piece, op=MPI.BOR)
    return whole


def fetch_block(grid: DistributedMesh, local: Array, wanted: Block) -> Array:
    """A block that each rank chooses for itself, with zeros beyond the grid. Collective."""
    requests = grid.comm.allgather(wanted)
    parts = grid.comm.alltoall([local[overlap(grid.local_slices, block)] for block in requests])
    fetched = np.zeros(shape_of(wanted), local.dtype)
    for rank, part in enumerate(parts):
        if part.size:
            fetched[overlap(wanted, grid.decomposition.block(rank))] = part
    return fetched


def gather_where(grid: DistributedMesh, local: Array, mask: Array) -> Array:
    """whole[mask], on every rank, from this rank's block of each. Collective."""
    nodes = [i + mine.start for i, mine in zip(mask.nonzero(), grid.local_slices, strict=True)]
    parts = grid.comm.allgather((np.ravel_multi_index(nodes, grid.shape), local[mask]))
    positions, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return values[np.argsort(positions)]


def selected_nodes(grid: DistributedMesh, key: Any) -> list[Array]:
    """For any of NumPy's indices, the selected nodes' numbers along each axis."""
    numbers = np.ix_(*map(np.arange, grid.shape))
    return [np.asarray(np.broadcast_to(axis, grid.shape)[key]) for axis in numbers]


def take_nodes(grid: DistributedMesh, local: Array, nodes: Sequence[Array]) -> Array:
    """whole[nodes]. Collective, though each rank may ask for nodes of its own."""
    if grid.comm.size == 1:
        return np.asarray(local[tuple(nodes)])
    wanted = np.reshape(nodes, (grid.ndim, -1))
    owners = _owners(grid, wanted)
    order = np.argsort(owners, kind="stable")
    cuts = np.searchsorted(owners[order], range(1, grid.comm.size))
    requests = grid.comm.alltoall(np.split(wanted[:, order], cuts, axis=1))
    corner = np.array([[mine.start] for mine in grid.local_slices])
    values = np.empty(len(order), local.dtype)
    values[order] = np.concatenate(grid.comm.alltoall([local[tuple(r - corner)] for r in requests]))
    return values.reshape(nodes[0].shape)


def put_nodes(grid: DistributedMesh, local: Array, nodes: Sequence[Array], values: Any) -> None:
    """whole[nodes] = values, of which this rank does its part."""
    within = [index - mine.start for index, mine in zip(nodes, grid.local_slices, strict=True)]
    ranges = [(i >= 0) & (i < count) for i, count in zip(within, local.shape, strict=True)]
    mine = np.all(ranges, axis=0)
    local[tuple(index[mine] for index in within)] = np.broadcast_to(values, mine.shape)[mine]


def interpolate(
    grid: DistributedMesh, local: Array, point: Sequence[Array], far_field: complex | None
) -> Array:
    """Multilinear interpolation. Collective, though each rank may ask for points of its own.

    The box's edge and all beyond it have the value `far_field`. Without one, the outermost
    cells continue up to the edge, and points beyond it are refused.
    """
    with collective_errors(grid.comm):
        positions = [_position(grid, axis, x, far_field is None) for axis, x in enumerate(point)]
    total, positions = np.zeros(()), list(np.broadcast_arrays(*positions))
    for nodes, weight, is_on_grid in cell_corners(grid.shape, positions, far_field is None):
        values = take_nodes(grid, local, nodes)
        if far_field is not None:
            values = np.where(is_on_grid, values, far_field)
        total = total + weight * np.where(weight == 0, 0, values)  # a NaN next door does no harm
    return total


def _position(grid: DistributedMesh, axis: int, x: Array, within_box: bool) -> Array:
    """A coordinate counted in nodes, where the box's edges are −1 and the number of nodes."""
    (lower, upper), count = grid.box[axis], grid.shape[axis]
    position = (x - lower) / grid.h - 1
    if np.isnan(position).any():
        raise InputError(f"A point has {AXES[axis]} = nan. Give numbers.")
    beyond = (position < -1 - _AT_NODE) | (position > count + _AT_NODE)
    if within_box and beyond.any():
        raise InputError(
            f"{AXES[axis]} = {x[beyond].flat[0]:g} lies outside the box, [{lower:g}, {upper:g}], "
            "where this field has no values. Choose points in the box."
        )
    position = np.clip(position, -1, count)
    return np.where(abs(position - position.round()) < _AT_NODE, position.round(), position)


def _owners(grid: DistributedMesh, nodes: Array) -> Array:
    parts = grid.decomposition.parts
    places = [
        np.searchsorted(
            [even_share(count, cuts, part).stop for part in range(cuts)], index, "right"
        )
        for index, count, cuts in zip(nodes, grid.shape, parts, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(places, parts))
