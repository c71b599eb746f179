"""The nodes' control volumes in a box with a no-flux boundary, in units of h^d."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array


def cell_lengths(grid: DistributedMesh, axis: int) -> Array:
    """Return the length along one axis of the cell of each of the grid's nodes, up to the walls."""
    (lower, upper), count = grid.box[axis], grid.shape[axis]
    lengths = np.ones(count)
    lengths[0] += 0.5
    lengths[-1] += 0.5 if grid.fills_box else (upper - lower) / grid.h - count - 0.5
    return lengths


def box_volumes(grid: DistributedMesh, across: int | None = None) -> Array:
    """Return the volume of the part of the box that is nearest to each of this rank's nodes.

    No node lies on a wall, so the outermost ones reach further than half a cell: their volume is
    3/2 along a wall, and 9/4 in a corner. The volumes add up to the box's. Given an axis `across`,
    it returns the areas of those parts' faces across that axis instead.
    """
    lengths = [cell_lengths(grid, axis)[nodes] for axis, nodes in enumerate(grid.local_slices)]
    if across is not None:
        lengths[across] = np.ones_like(lengths[across])
    return np.asarray(math.prod(np.ix_(*lengths)))
