"""Domains bounded by flat facets: the edges of a polygon, or the triangles of a closed surface."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.geometry.crossings import Crossings
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.mesh import Array, Block, Mesh, shape_of

# Grid lines are nudged aside in these ratios, so that none meets a facet's edge or corner exactly.
_NUDGE_RATIOS = np.array([1.0, 1.3819660, 1.7320508])
# So many pairs of a facet and a line are tested at once, which bounds the memory.
_BATCH_SIZE = 2**17


class Faceted(Shape):
    """A shape bounded by flat facets, whose inside is found by ray casting (the even–odd rule)."""

    facets: Array  # [facet, corner, axis]

    def bounds(self) -> Array:
        return np.stack([self.facets.min(axis=(0, 1)), self.facets.max(axis=(0, 1))], axis=1)

    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        # A node on a facet is outside, so a node must be inside under a nudge in every direction.
        inside = np.ones(shape_of(block), bool)
        ray_axis, size = mesh.ndim - 1, self._nudge_size(mesh)
        for signs in itertools.product((-1, 1), repeat=ray_axis):
            nudge = size * _NUDGE_RATIOS[:ray_axis] * signs
            points = self._cast_rays(mesh, block, ray_axis, nudge).points
            lines = np.rint(points[:-1]).astype(int) - [[nodes.start] for nodes in block[:-1]]
            for shift in (-3 * size, 3 * size):
                flips = np.zeros((*inside.shape[:-1], mesh.shape[-1] + 1), bool)
                next_node = np.ceil(points[-1] + shift).clip(0, mesh.shape[-1]).astype(int)
                np.logical_xor.at(flips, (*lines, next_node), True)
                inside &= np.logical_xor.accumulate(flips, axis=-1)[..., block[-1]]
        return inside

    def crossings(self, mesh: Mesh, block: Block) -> Crossings:
        """Find the points in a block of nodes where the facets cut the lines of the grid.

        Parameters
        ----------
        mesh : Grid
            The grid whose lines are cut.
        block : tuple of slice
            The range of nodes on each axis. A block at an end of the grid also gets the
            points between its outermost nodes and the box's side.

        Returns
        -------
        Crossings
            The ``points`` in node indices and the inward unit ``normals``, each indexed by
            axis and then by point.
        """
        axes = zip(block, mesh.shape, strict=True)
        extended = tuple(slice(b.start or -2, n + 2 if b.stop == n else b.stop) for b, n in axes)
        nudge = self._nudge_size(mesh) * _NUDGE_RATIOS[: mesh.ndim - 1]
        by_axis = [self._cast_rays(mesh, block, axis, nudge) for axis in range(mesh.ndim)]
        crossings = Crossings.concatenate(by_axis)
        return crossings[crossings.within(extended)]

    def _nudge_size(self, mesh: Mesh) -> float:
        """Return the uncertainty of the facets' coordinates, in cells."""
        return float(self.precision * np.abs(mesh.box).max() / mesh.h)

    def _cast_rays(self, mesh: Mesh, block: Block, axis: int, nudge: Array) -> Crossings:
        """Find where facets cut the block's grid lines along one axis, also beyond the block."""
        across = [a for a in range(mesh.ndim) if a != axis]
        corners = (self.facets - np.array(mesh.box)[:, 0]) / mesh.h - 1
        projected = corners[..., across] - nudge
        first = np.maximum(np.ceil(projected.min(axis=1)), [block[a].start for a in across])
        last = np.minimum(np.floor(projected.max(axis=1)), [block[a].stop - 1 for a in across])
        parts = [Crossings(np.empty((mesh.ndim, 0)), np.empty((mesh.ndim, 0)), np.empty(0, int))]
        for facet, line in _candidate_pairs(first.astype(int), last.astype(int)):
            weights = _barycentric_weights(projected[facet] - line[:, None])
            is_hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
            hit, weights = corners[facet[is_hit]], weights[is_hit]
            along = (weights * hit[..., axis]).sum(axis=1) / weights.sum(axis=1)
            points = np.insert(line[is_hit].astype(float), axis, along, axis=1)
            parts.append(Crossings(points.T, _unit_normals(hit).T, np.full(len(points), axis)))
        found = Crossings.concatenate(parts)
        # Every line starts outside, so its crossings lead in and out by turns. That tells which
        # way each normal must point.
        found = found[np.lexsort(found.points[[axis, *across]])]
        found.normals *= np.sign(found.normals[axis]) * (1 - 2 * (np.arange(len(found)) % 2))
        return found


def _candidate_pairs(first: Array, last: Array) -> Iterator[tuple[Array, Array]]:
    """Yield in batches the index of each facet, with each grid line through its bounding box.

    `first` and `last` are [facet, axis], and bound the indices of those lines.
    """
    counts = (last - first + 1).clip(0)
    sizes = counts.prod(axis=1)
    ends = sizes.cumsum()
    for start in range(0, int(ends[-1]), _BATCH_SIZE):
        pair = np.arange(start, min(start + _BATCH_SIZE, ends[-1]))
        facet = np.searchsorted(ends, pair, "right")
        offsets = np.divmod(pair - (ends - sizes)[facet], counts[facet, -1])
        yield facet, first[facet] + np.transpose(offsets[-counts.shape[1] :])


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


class Polygon(Faceted):
    """A polygonal domain in two dimensions, which may have holes.

    Pass it as the ``domain`` of a `FractionalLaplacian`. It must lie within the grid's box.
    A node on an edge counts as outside.

    Parameters
    ----------
    vertices : sequence of (x, y)
        At least three different points, in their order along the outline, in either
        direction. The first may be repeated at the end.
    holes : sequence of sequences of (x, y), optional
        The vertices of polygons to cut out. They must lie inside the outline, and apart.

    Attributes
    ----------
    vertices : list of [x, y]
        The outline's vertices, without repetitions.
    holes : list of lists of [x, y]
        The vertices of each hole.

    Raises
    ------
    InputError
        If an outline has fewer than three points or crosses itself, or a hole is misplaced.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> triangle = fl.Polygon([(0, 0), (2, 0), (0, 1)])
    >>> triangle.bounds().tolist()
    [[0.0, 2.0], [0.0, 1.0]]
    >>> A = fl.FractionalLaplacian(fl.Grid([(0, 2), (0, 1)], n=32), alpha=1, domain=triangle)

    The order of the vertices matters:

    >>> fl.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fraclap_mpi.errors.InputError: The polygon crosses or touches itself at (0.5, 0.5)...
    """

    def __init__(self, vertices: Sequence[Sequence[float]], holes: Sequence[Any] = ()) -> None:
        self.vertices = _require_ring("vertices", vertices)
        self.holes = [_require_ring("A hole", hole) for hole in holes]
        _require_simple(self.vertices, self.holes)
        rings = [np.array(ring) for ring in (self.vertices, *self.holes)]
        self.facets = np.concatenate([np.stack([r, np.roll(r, -1, axis=0)], axis=1) for r in rings])

    def outlines(self, cut: Mapping[int, float]) -> list[Array]:
        return [np.array([*ring, ring[0]]) for ring in (self.vertices, *self.holes)]

    def identity(self) -> dict[str, Any]:
        rings = {"domain.vertices": self.vertices, "domain.holes": self.holes}
        return {"domain.shape": "polygon", **rings}

    def __repr__(self) -> str:
        return f"Polygon({self.vertices}, holes={self.holes})"


def _require_ring(name: str, points: Any) -> list[list[float]]:
    """Check the vertices of a closed outline, and return them without consecutive repetitions."""
    try:
        ring = np.array(points, float)
    except (TypeError, ValueError):
        ring = np.empty(0)
    if ring.ndim == 2:  # the first point may be repeated at the end
        ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all():
        raise InputError(
            f"{name} must be a list of at least three different points [x, y], not {points!r:.80}."
        )
    return list(ring.tolist())


def _require_simple(vertices: Any, holes: Any) -> None:
    """Raise an error that names the place if a polygon crosses itself or has a misplaced hole."""
    from shapely import geometry, validation

    verdict = validation.explain_validity(geometry.Polygon(vertices, holes))
    if match := re.fullmatch(r"(.*)\[(\S+) (\S+)\]", verdict):  # as in "Self-intersection[0 1]"
        reason, x, y = match[1].lower(), float(match[2]), float(match[3])
        fault = "crosses or touches itself" if "intersection" in reason else f"is faulty ({reason})"
        raise InputError(
            f"The polygon {fault} at ({x:g}, {y:g}). List the vertices in their order along the "
            "outline, and keep each hole inside it and apart."
        )


class Surface(Faceted):
    """The solid within a watertight surface of triangles, given as [triangle, corner, axis]."""

    precision = 2e-7  # STL keeps single precision

    def __init__(self, triangles: Array) -> None:
        points = triangles.reshape(-1, 3)
        rounded = np.rint(points / (np.abs(points).max() * 2.0**-20)).astype(np.int64) + 2**20
        # First merge bitwise equal corners (+ 0.0 turns −0 into 0). If the surface is still open,
        # also merge corners that agree to about 20 bits.
        for keys in (points + 0.0, rounded):
            as_bytes = np.ascontiguousarray(keys).view("V24").ravel()
            _, distinct, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
            corners, faces = points[distinct], inverse.reshape(-1, 3)
            faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
            if len(faces) and not len(unpaired := _unpaired_edges(faces)):
                self.facets = corners[faces]
                return
        if not len(faces):
            raise InputError("Its triangles have no area. Export the solid again.")
        start, end = (", ".join(f"{x:g}" for x in corner) for corner in corners[unpaired[0]])
        raise InputError(
            f"The surface is not closed: the edge from ({start}) to ({end}) has no second "
            f"triangle, like {len(unpaired) - 1} others. Mend the mesh so that it is watertight."
        )


def _unpaired_edges(faces: Array) -> Array:
    """Return the edges that an odd number of triangles share, as pairs of corner indices."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    keys = edges @ [faces.max() + 1, 1]
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return edges[first[counts % 2 == 1]]
