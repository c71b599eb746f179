"""Ray casting: where lines along an axis enter and leave a solid that flat facets bound.

Along a ray, the winding number rises by 1 where the ray passes a facet against its outward normal,
and falls by 1 where it passes the other way. The solid is where that number is not zero. So facets
that lie within another body, or between two that touch, are no part of its boundary.

Positions are in node indices, so that a cell has the width 1.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.geometry.crossings import Crossings
from fraclap_mpi.grid.mesh import Array, Block, shape_of

# Rays are nudged aside in these ratios, so that none meets a facet's edge or corner exactly.
_NUDGE_RATIOS = np.array([1.0, 1.3819660, 1.7320508])
# So many pairs of a facet and a ray are tested at once, which bounds the memory.
_BATCH_SIZE = 2**17
# Two facets are parallel if the cosine between their normals is above this in size.
_PARALLEL_COSINE = 0.999
# More than any index of a node, so that two indices make one key.
_KEY_BASE = 2**31

# Pairs of a facet and a ray that may hit it: the facet's index, the ray's, and the ray's position
# on the other axes as [pair, axis].
Candidates = Iterable[tuple[Array, Array, Array]]


@dataclass
class RayCaster:
    """Finds the inside and the boundary of a solid from its facets."""

    corners: Array  # [facet, corner, axis]
    # For each facet, 1 if the right-hand rule gives its outward normal, and −1 if its inward one.
    # Facets marked 0 have no orientation, and lead in and out by turns (the even–odd rule).
    orientations: Array
    nudge: float  # how far the lines that locate the boundary are moved aside
    tolerance: float  # the uncertainty of the corners, which is at least `nudge`

    def nodes_inside(self, block: Block) -> Array:
        """Tell which nodes of a block lie inside, and not on the boundary."""
        inside = np.ones(shape_of(block), bool)
        start, count = block[-1].start, inside.shape[-1]
        for nudge in self._nudges_to_all_sides():
            points = self._along_grid_lines(block, len(block) - 1, nudge).points
            lines = np.rint(points[:-1]).astype(int) - [[nodes.start] for nodes in block[:-1]]
            for shift in (-3 * self.tolerance, 3 * self.tolerance):
                flips = np.zeros((*inside.shape[:-1], count + 1), bool)
                next_node = (np.ceil(points[-1] + shift) - start).clip(0, count).astype(int)
                np.logical_xor.at(flips, (*lines, next_node), True)
                inside &= np.logical_xor.accumulate(flips, axis=-1)[..., :-1]
        return inside

    def points_inside(self, points: Array) -> Array:
        """Tell which points, given as [axis, point], lie inside and not on the boundary."""
        inside = np.ones(points.shape[1], bool)
        for nudge in self._nudges_to_all_sides() if inside.size else ():
            candidates = _pairs_with_rays(self.corners[..., :-1] - nudge, points[:-1].T)
            rays, crossings = self._cast(candidates, len(points) - 1, nudge)
            for shift in (-3 * self.tolerance, 3 * self.tolerance):
                is_passed = crossings.points[-1] + shift <= points[-1, rays]
                inside &= np.bincount(rays[is_passed], minlength=inside.size) % 2 == 1
        return inside

    def crossings(self, block: Block) -> Crossings:
        """Find where the boundary cuts a block's grid lines, also beyond the block."""
        nudge = self.nudge * _NUDGE_RATIOS[: len(block) - 1]
        by_axis = [self._along_grid_lines(block, axis, nudge) for axis in range(len(block))]
        return Crossings.concatenate(by_axis)

    def _nudges_to_all_sides(self) -> Iterator[Array]:
        """Yield small offsets perpendicular to the rays, one for each combination of signs.

        At least one of them moves a point on the boundary out of the solid.
        """
        count = self.corners.shape[-1] - 1
        for signs in itertools.product((-1, 1), repeat=count):
            yield self.tolerance * _NUDGE_RATIOS[:count] * signs

    def _along_grid_lines(self, block: Block, axis: int, nudge: Array) -> Crossings:
        """Find where the boundary cuts the block's grid lines along one axis."""
        across = [a for a in range(len(block)) if a != axis]
        projected = self.corners[..., across] - nudge
        first = np.maximum(np.ceil(projected.min(axis=1)), [block[a].start for a in across])
        last = np.minimum(np.floor(projected.max(axis=1)), [block[a].stop - 1 for a in across])
        pairs = _lattice_points_in_boxes(first.astype(int), last.astype(int))
        return self._cast(((facet, _key(line), line) for facet, line in pairs), axis, nudge)[1]

    def _cast(self, candidates: Candidates, axis: int, nudge: Array) -> tuple[Array, Crossings]:
        """Return the rays that cross the boundary, and their crossings, in order along each."""
        rays, hits, steps = self._hits(candidates, axis, nudge)
        is_unoriented = steps == 0
        steps[is_unoriented] = _sums_along(rays, is_unoriented)[is_unoriented] % 2 * 2 - 1
        winding = _sums_along(rays, steps)
        hits.normals *= np.sign(hits.normals[axis]) * np.where(winding != 0, 1, -1)
        is_boundary = (winding == 0) | (winding == steps)  # it is 0 after the hit, or before
        rays, hits = rays[is_boundary], hits[is_boundary]
        kept = self._without_contacts(rays, hits, axis)
        return rays[kept], hits[kept]

    def _hits(
        self, candidates: Candidates, axis: int, nudge: Array
    ) -> tuple[Array, Crossings, Array]:
        """Return each hit's ray, its place, and the step of the winding number there, in order."""
        ndim = self.corners.shape[-1]
        projected = np.delete(self.corners, axis, axis=-1) - nudge
        no_points, no_integers = np.empty((0, ndim)), np.empty(0, int)
        parts = [(no_integers, no_points, no_points, no_integers)]
        for facet, ray, position in candidates:
            weights = _barycentric_weights(projected[facet] - position[:, None])
            is_hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
            facet, weights = facet[is_hit], weights[is_hit]
            corners = self.corners[facet]
            along = (weights * corners[..., axis]).sum(axis=1) / weights.sum(axis=1)
            points = np.insert(position[is_hit].astype(float), axis, along, axis=1)
            # The weights have the sign of the projected area, which is (−1)^axis·normal[axis].
            steps = np.where(weights[:, 0] > 0, -1, 1) * (-1) ** axis * self.orientations[facet]
            parts.append((ray[is_hit], points, _unit_normals(corners), steps))
        rays, points, normals, steps = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort([points[:, axis], rays])
        hits = Crossings(points.T, normals.T, np.full(len(rays), axis))
        return rays[order], hits[order], steps[order]

    def _without_contacts(self, rays: Array, hits: Crossings, axis: int) -> Array:
        """Return the indices of the hits that remain when those on coincident facets cancel."""
        before, after = hits[np.arange(len(hits) - 1)], hits[np.arange(1, len(hits))]
        cosines = np.abs((before.normals * after.normals).sum(axis=0))
        steepness = np.maximum(np.abs(before.normals[axis]), np.abs(after.normals[axis]))
        gaps = (after.points[axis] - before.points[axis]) * steepness
        is_contact = (rays[1:] == rays[:-1]) & (cosines > _PARALLEL_COSINE)
        is_contact &= gaps < max(10 * self.nudge, 3 * self.tolerance)
        # Hits lead in and out by turns, so a run of coincident ones counts if its length is odd.
        starts = np.flatnonzero(np.r_[True, ~is_contact])
        return starts[np.diff(starts, append=len(hits)) % 2 == 1]


def _sums_along(rays: Array, values: Array) -> Array:
    """Return the cumulative sums of values, which start afresh for each of the sorted rays."""
    sums = np.cumsum(values)
    return np.asarray(sums - (sums - values)[np.searchsorted(rays, rays)])


def _key(indices: Array) -> Array:
    """Combine each row of one or two node indices into one integer."""
    return np.asarray(indices @ [1, _KEY_BASE][: indices.shape[1]])


def _pairs_with_rays(projected: Array, positions: Array) -> Candidates:
    """Pair each projected facet with the rays in the grid's cells that its bounding box meets.

    The rays' `positions` are [ray, axis], and need not be those of grid lines.
    """
    cells = np.floor(positions).astype(int)
    order = np.argsort(_key(cells))
    keys = _key(cells)[order]
    first = np.maximum(np.floor(projected.min(axis=1)), cells.min(axis=0)).astype(int)
    last = np.minimum(np.floor(projected.max(axis=1)), cells.max(axis=0)).astype(int)
    for facet, cell in _lattice_points_in_boxes(first, last):
        start, stop = (np.searchsorted(keys, _key(cell), side) for side in ("left", "right"))
        for pair, place in _lattice_points_in_boxes(start[:, None], stop[:, None] - 1):
            rays = order[place[:, 0]]
            yield facet[pair], rays, positions[rays]


def _lattice_points_in_boxes(first: Array, last: Array) -> Iterator[tuple[Array, Array]]:
    """Yield in batches the index of each box, with each point of integers that lies in it.

    `first` and `last` are [box, axis], for one or two axes, and both belong to the box.
    """
    counts = (last - first + 1).clip(0)
    sizes = counts.prod(axis=1)
    ends = sizes.cumsum()
    for start in range(0, int(ends[-1]), _BATCH_SIZE):
        pair = np.arange(start, min(start + _BATCH_SIZE, ends[-1]))
        box = np.searchsorted(ends, pair, "right")
        offsets = np.divmod(pair - (ends - sizes)[box], counts[box, -1])
        yield box, first[box] + np.transpose(offsets[-counts.shape[1] :])


def _barycentric_weights(offsets: Array) -> Array:
    """Return the unnormalised barycentric coordinates of a line within each projected facet.

    `offsets` is [facet, corner, axis], and holds the corners' positions relative to the line.
    """
    if offsets.shape[1] == 2:
        return offsets[:, ::-1, 0] * [1, -1]
    one, other = np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _unit_normals(facets: Array) -> Array:
    """Return a unit normal, of either sign, for each edge in 2D or each triangle in 3D."""
    sides = facets[:, 1:] - facets[:, :1]
    is_2d = sides.shape[1] == 1
    normals = sides[:, 0, ::-1] * [1, -1] if is_2d else np.cross(sides[:, 0], sides[:, 1])
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))
