"""The values at a node's neighbours along one axis, also where another rank holds them."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.parallel.mpi import MPI


def along(axis: int, start: int | None, stop: int | None) -> Block:
    """Return the index that takes a range of an array along one axis, and all along the others."""
    return (*[slice(None)] * axis, slice(start, stop))


def halo(grid: DistributedMesh, local: Array, axis: int, width: int) -> tuple[Array, Array]:
    """Return the `width` layers of nodes below and above this rank's block. Collective.

    They are zero beyond the grid.
    """
    shape = (*local.shape[:axis], width, *local.shape[axis + 1 :])
    below, above = np.zeros(shape, local.dtype), np.zeros(shape, local.dtype)
    parts = grid.decomposition.parts[axis]
    if parts == 1:
        return below, above
    if grid.shape[axis] // parts < width:  # the layers reach beyond the next rank
        nodes, block = grid.local_slices[axis], list(grid.local_slices)
        for layers, start in ((below, nodes.start - width), (above, nodes.stop)):
            block[axis] = slice(start, start + width)
            layers[...] = fetch_block(grid, local, tuple(block))
        return below, above
    comm = grid.axis_comms[axis]
    lower = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    upper = comm.rank + 1 if comm.rank < parts - 1 else MPI.PROC_NULL
    with grid.timers.phase("communication"):
        comm.Sendrecv(local[along(axis, -width, None)].copy(), upper, recvbuf=below, source=lower)
        comm.Sendrecv(local[along(axis, None, width)].copy(), lower, recvbuf=above, source=upper)
    return below, above


class Neighbours:
    """A block's values at the nodes up to `width` away along an axis. Making one is collective.

    `neighbours[k]` has the block's shape, and holds at each node i the value of the node i + k. So
    a difference formula reads as on paper: `u[1] - 2*u[0] + u[-1]`. Values beyond the grid are 0.
    `padded` is the block with the further layers on both sides.
    """

    def __init__(self, grid: DistributedMesh, local: Array, axis: int, width: int = 1) -> None:
        below, above = halo(grid, local, axis, width)
        self.padded = np.concatenate([below, local, above], axis)
        self._axis, self._width, self._count = axis, width, local.shape[axis]

    def __getitem__(self, offset: int) -> Array:
        start = self._width + offset
        return self.padded[along(self._axis, start, start + self._count)]
