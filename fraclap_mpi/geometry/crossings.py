"""Crossings: the points where a domain's boundary cuts the lines of the grid.

Points are arrays [axis, point] in node indices, so that a cell has the width 1.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, Block, grow_block, node_indices

# Tells which of some points lie inside the domain.
Predicate = Callable[[Array], Array]

# The least cosine between a line and the normal. Where a line meets the boundary at a flatter
# angle, the lines of another axis locate it better.
_LEAST_COSINE = 0.45
_BISECTION_STEPS = 26
# A normal comes from the crossings of parallel lines, this many cells to either side.
_SIDESTEP = 0.02


@dataclass
class Crossings:
    """Points where the domain's boundary cuts grid lines, with the boundary's normals there.

    The last axis of each array runs over the points.
    """

    points: Array
    normals: Array  # of unit length and pointing inside, or NaN if none was found
    axes: Array  # the axis along which each crossing's grid line runs

    def __getitem__(self, chosen: Array) -> Crossings:
        return Crossings(self.points[:, chosen], self.normals[:, chosen], self.axes[chosen])

    def __len__(self) -> int:
        return len(self.axes)

    @staticmethod
    def concatenate(parts: Sequence[Crossings]) -> Crossings:
        """Join several sets of points where the boundary cuts grid lines into one."""
        columns = zip(*((part.points, part.normals, part.axes) for part in parts), strict=True)
        return Crossings(*(np.concatenate(column, axis=-1) for column in columns))

    @property
    def along_line(self) -> tuple[Array, Array]:
        """The index that picks, from `points` or `normals`, each component along the grid line."""
        return self.axes, np.arange(len(self))

    def steep(self) -> Crossings:
        """Select the boundary points whose grid line is far from tangent to the boundary."""
        return self[np.abs(self.normals[self.along_line]) >= _LEAST_COSINE]

    def within(self, block: Block) -> Array:
        """Tell which of these boundary points lie in a block of nodes."""
        starts, stops = [[nodes.start] for nodes in block], [[nodes.stop] for nodes in block]
        return np.asarray(((self.points >= starts) & (self.points < stops)).all(axis=0))


def crossings_by_bisection(grid: DistributedMesh, inside: Array, contains: Predicate) -> Crossings:
    """Find where the boundary cuts the grid lines from this rank's inside nodes to outside ones.

    The call is collective.
    """
    with_halo = fetch_block(grid, inside, grow_block(grid.local_slices, 1))
    starts, steps = [], []
    for unit, sign in itertools.product(np.eye(grid.ndim, dtype=int), (-1, 1)):
        shifted = tuple(slice(s, s + n) for s, n in zip(1 + sign * unit, inside.shape, strict=True))
        last_inside = np.flatnonzero(inside > with_halo[shifted])
        starts.append(node_indices(last_inside, grid.local_slices, float))
        steps.append(np.outer(sign * unit, np.ones(starts[-1].shape[1])))
    start, outwards = np.hstack(starts), np.hstack(steps)
    points = start + outwards * bisect(contains, start, outwards, _BISECTION_STEPS)
    axes = np.abs(outwards).argmax(axis=0)
    normals = -outwards
    for turn in range(1, grid.ndim):
        sideways = np.eye(grid.ndim)[:, (axes + turn) % grid.ndim]
        normals += sideways * _boundary_slope(contains, points, outwards, sideways)
    return Crossings(points, normals / np.linalg.norm(normals, axis=0), axes)


def bisect(contains: Predicate, start: Array, step: Array, halvings: int) -> Array:
    """Find the fraction of each step, from a point inside to one outside, to the boundary."""
    fraction = np.full(start.shape[1], 0.5)
    for halving in range(halvings):
        fraction += np.where(contains(start + fraction * step), 1, -1) * 2.0 ** -(halving + 2)
    return fraction


def _boundary_slope(contains: Predicate, points: Array, outwards: Array, sideways: Array) -> Array:
    """Estimate how far the boundary moves outwards per unit step sideways from each point.

    The difference is central, or one-sided where one side misses the boundary, as at a corner.
    """
    reach, slopes = 2.5 * _SIDESTEP, []
    for side in (-1, 1):
        start, step = points + side * _SIDESTEP * sideways - reach * outwards, 2 * reach * outwards
        moved = reach * (2 * bisect(contains, start, step, 12) - 1)
        is_bracketed = contains(start) & ~contains(start + step)
        slopes.append(np.where(is_bracketed, moved / (side * _SIDESTEP), np.nan))
    left, right = slopes
    return np.where(np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2))
