"""Domains with flat sides: a polygon's edges, or a closed surface's triangles."""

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

# Lines are nudged aside by unequal amounts, so that none meets an edge or a corner.
_NUDGES = np.array([1.0, 1.3819660, 1.7320508])
_BATCH = 2**17


class Faceted(Shape):
    """`facets` is [facet, corner, axis]. Inside is what a line reaches after an odd number."""

    facets: Array

    def bounds(self) -> Array:
        return np.stack([self.facets.min(axis=(0, 1)), self.facets.max(axis=(0, 1))], axis=1)

    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        """A node on a facet is outside: it must be inside for every nudge."""
        inside, last = np.ones(shape_of(block), bool), mesh.ndim - 1
        size = self._nudge_size(mesh)
        for signs in itertools.product((-1, 1), repeat=last):
            points = self._cuts(mesh, block, last, size * _NUDGES[:last] * signs).points
            lines = np.rint(points[:-1]).astype(int) - [[nodes.start] for nodes in block[:-1]]
            for slack in (-3 * size, 3 * size):
                flips = np.zeros((*inside.shape[:-1], mesh.shape[-1] + 1), bool)
                beyond = np.ceil(points[-1] + slack).clip(0, mesh.shape[-1]).astype(int)
                np.logical_xor.at(flips, (*lines, beyond), True)
                inside &= np.logical_xor.accumulate(flips, axis=-1)[..., block[-1]]
        return inside

    def crossings(self, mesh: Mesh, block: Block) -> Crossings:
        """Those that belong to a block. The outer blocks also own what lies beyond them."""
        pairs = zip(block, mesh.shape, strict=True)
        owned = tuple(slice(b.start or -2, b.stop + 2 * (b.stop == count)) for b, count in pairs)
        nudge = self._nudge_size(mesh) * _NUDGES[: mesh.ndim - 1]
        found = Crossings.joined(
            [self._cuts(mesh, block, axis, nudge) for axis in range(mesh.ndim)]
        )
        return found[found.within(owned)]

    def _nudge_size(self, mesh: Mesh) -> float:
        return float(self.precision * np.abs(mesh.box).max() / mesh.h)

    def _cuts(self, mesh: Mesh, block: Block, axis: int, nudge: Array) -> Crossings:
        """On the whole of every line along an axis that passes through the block."""
        across = [a for a in range(mesh.ndim) if a != axis]
        corners = (self.facets - np.array(mesh.box)[:, 0]) / mesh.h - 1
        flat = corners[..., across] - nudge
        first = np.maximum(np.ceil(flat.min(axis=1)), [block[a].start for a in across]).astype(int)
        last = np.minimum(np.floor(flat.max(axis=1)), [block[a].stop - 1 for a in across]).astype(
            int
        )
        parts = [Crossings(np.empty((mesh.ndim, 0)), np.empty((mesh.ndim, 0)), np.empty(0, int))]
        for facet, line in _lines_in_boxes(first, (last - first + 1).clip(0)):
            weights = _barycentric(flat[facet] - line[:, None])
            hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
            met, weights = corners[facet[hit]], weights[hit]
            depth = (weights * met[..., axis]).sum(axis=1) / weights.sum(axis=1)
            points = np.insert(line[hit].astype(float), axis, depth, axis=1)
            parts.append(Crossings(points.T, _normals(met).T, np.full(len(points), axis)))
        found = Crossings.joined(parts)
        # Every line starts outside, so its crossings lead in and out by turns.
        found = found[np.lexsort(found.points[[axis, *across]])]
        found.normals *= np.sign(found.normals[axis]) * (1 - 2 * (np.arange(len(found)) % 2))
        return found


def _lines_in_boxes(first: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """In batches, each facet with each line that its bounding box holds."""
    sizes = counts.prod(axis=1)
    ends = sizes.cumsum()
    for start in range(0, int(ends[-1]), _BATCH):
        number = np.arange(start, min(start + _BATCH, ends[-1]))
        facet = np.searchsorted(ends, number, "right")
        offsets = np.divmod(number - (ends - sizes)[facet], counts[facet, -1])
        yield facet, first[facet] + np.transpose(offsets[-counts.shape[1] :])


def _barycentric(arms: Array) -> Array:
    """Unscaled weights of the corners, from [facet, corner, axis] their offsets from a line."""
    if arms.shape[1] == 2:
        return arms[:, ::-1, 0] * [1, -1]
    one, other = np.roll(arms, -1, axis=1), np.roll(arms, -2, axis=1)
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _normals(facets: Array) -> Array:
    sides = facets[:, 1:] - facets[:, :1]
    normals = (
        sides[:, 0, ::-1] * [1, -1] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1])
    )
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


class Polygon(Faceted):
    """The inside of a list of (x, y), in either direction, without the polygons in `holes`.

    >>> Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fraclap_mpi.errors.InputError: The polygon crosses or touches itself at (0.5, 0.5)...
    """

    def __init__(self, vertices: Sequence[Sequence[float]], holes: Sequence[Any] = ()) -> None:
        self.vertices, self.holes = _ring("vertices", vertices), [_ring("A hole", h) for h in holes]
        _require_simple(self.vertices, self.holes)
        rings = [np.array(ring) for ring in (self.vertices, *self.holes)]
        self.facets = np.concatenate([np.stack([r, np.roll(r, -1, axis=0)], axis=1) for r in rings])

    def outlines(self, cut: Mapping[int, float]) -> list[Array]:
        return [np.array([*ring, ring[0]]) for ring in (self.vertices, *self.holes)]

    def identity(self) -> dict[str, Any]:
        return {
            "domain.shape": "polygon",
            "domain.vertices": self.vertices,
            "domain.holes": self.holes,
        }

    def __repr__(self) -> str:
        return f"Polygon({self.vertices}, holes={self.holes})"


def _ring(name: str, points: Any) -> list[list[float]]:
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
    from shapely.geometry import Polygon as Outline
    from shapely.validation import explain_validity

    if found := re.fullmatch(r"(.*)\[(\S+) (\S+)\]", explain_validity(Outline(vertices, holes))):
        fault = (
            "crosses or touches itself"
            if "intersection" in found[1]
            else f"is faulty ({found[1].lower()})"
        )
        raise InputError(
            f"The polygon {fault} at ({float(found[2]):g}, {float(found[3]):g}). List the vertices "
            "in their order along the outline, and keep each hole inside it and apart."
        )


class Surface(Faceted):
    """Triangles that close around a solid."""

    precision = 2e-7  # STL keeps single precision

    def __init__(self, triangles: Array) -> None:
        size = np.abs(triangles).max()
        # Corners that differ by the file's round-off are one.
        rounded = np.rint(triangles.reshape(-1, 3) / (size * 2.0**-20)).astype(np.int64) + 2**20
        for keys in (triangles.reshape(-1, 3) + 0.0, rounded):
            _, chosen, number = np.unique(
                np.ascontiguousarray(keys).view("V24").ravel(),
                return_index=True,
                return_inverse=True,
            )
            corners, faces = triangles.reshape(-1, 3)[chosen], number.reshape(-1, 3)
            faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
            if len(faces) and not len(loose := _unpaired_edges(faces)):
                self.facets = corners[faces]
                return
        if not len(faces):
            raise InputError("Its triangles have no area. Export the solid again.")
        ends = (", ".join(f"{x:g}" for x in corners[end]) for end in loose[0])
        raise InputError(
            "The surface is not closed: the edge from ({}) to ({}) has no second triangle, like "
            "{} others. Mend the mesh so that it is watertight.".format(*ends, len(loose) - 1)
        )


def _unpaired_edges(faces: Array) -> Array:
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    _, first, counts = np.unique(
        edges @ [faces.max() + 1, 1], return_index=True, return_counts=True
    )
    return edges[first[counts % 2 == 1]]
