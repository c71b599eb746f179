"""The points where a domain's boundary cuts the grid's lines. Positions count nodes, from 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, Block, grow_block

# Whether some points, given as [axis, point], are inside.
Predicate = Callable[[Array], Array]

# A line that meets the boundary at a flatter angle is left to the lines of another axis.
LEAST_COSINE = 0.45
_HALVINGS = 26
# A normal comes from two more lines, this far to either side.
_SIDESTEP = 0.02


@dataclass
class Crossings:
    """Arrays whose last axis runs over the crossings. Unit normals point inside, or are NaN."""

    points: Array
    normals: Array
    axes: Array  # that of each one's line

    def __getitem__(self, chosen: Array) -> Crossings:
        return Crossings(self.points[:, chosen], self.normals[:, chosen], self.axes[chosen])

    def __len__(self) -> int:
        return len(self.axes)

    @staticmethod
    def joined(parts: Sequence[Crossings]) -> Crossings:
        columns = zip(*((part.points, part.normals, part.axes) for part in parts), strict=True)
        return Crossings(*(np.concatenate(column, axis=-1) for column in columns))

    @property
    def along(self) -> tuple[Array, Array]:
        """An index for each crossing's entry on its own line's axis."""
        return self.axes, np.arange(len(self))

    def steep(self) -> Crossings:
        return self[np.abs(self.normals[self.along]) >= LEAST_COSINE]

    def within(self, block: Block) -> Array:
        starts, stops = ([[getattr(nodes, end)] for nodes in block] for end in ("start", "stop"))
        return np.asarray(((self.points >= starts) & (self.points < stops)).all(axis=0))


def by_bisection(grid: DistributedMesh, inside: Array, contains: Predicate) -> Crossings:
    """Between each of this rank's nodes inside and its neighbours outside. Collective."""
    around = fetch_block(grid, inside, grow_block(grid.local_slices, 1))
    starts, steps = [], []
    for axis in range(grid.ndim):
        for sign in (-1, 1):
            shifts = [1 + sign * (a == axis) for a in range(grid.ndim)]
            neighbours = around[
                tuple(slice(s, s + n) for s, n in zip(shifts, inside.shape, strict=True))
            ]
            nodes = np.unravel_index(np.flatnonzero(inside > neighbours), inside.shape)
            starts.append(np.add(nodes, [[mine.start] for mine in grid.local_slices], dtype=float))
            steps.append(np.outer(np.subtract(shifts, 1), np.ones(len(nodes[0]))))
    start, outwards = np.hstack(starts), np.hstack(steps)
    points = start + outwards * bisect(contains, start, outwards, _HALVINGS)
    axes = np.abs(outwards).argmax(axis=0)
    normals = -outwards
    for turn in range(1, grid.ndim):
        sideways = np.eye(grid.ndim)[:, (axes + turn) % grid.ndim]
        normals += sideways * _slope(contains, points, outwards, sideways)
    return Crossings(points, normals / np.linalg.norm(normals, axis=0), axes)


def bisect(contains: Predicate, start: Array, step: Array, halvings: int) -> Array:
    """The share of a step, from a point inside to one outside, at which the boundary lies."""
    share = np.full(start.shape[1], 0.5)
    for halving in range(halvings):
        share += np.where(contains(start + share * step), 1, -1) * 2.0 ** -(halving + 2)
    return share


def _slope(contains: Predicate, points: Array, outwards: Array, sideways: Array) -> Array:
    """How far the boundary moves outwards for a step sideways. At a corner, one side tells."""
    reach, slopes = 2.5 * _SIDESTEP, []
    for side in (-1, 1):
        start, step = points + side * _SIDESTEP * sideways - reach * outwards, 2 * reach * outwards
        moved = reach * (2 * bisect(contains, start, step, 12) - 1)
        is_found = contains(start) & ~contains(start + step)
        slopes.append(np.where(is_found, moved / (side * _SIDESTEP), np.nan))
    left, right = slopes
    return np.where(np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2))
