"""Domains bounded by flat facets: the edges of a polygon, or the triangles of a closed surface."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.geometry import shells
from fraclap_mpi.geometry.crossings import Crossings
from fraclap_mpi.geometry.rays import RayCaster
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.mesh import Array, Block, Mesh, format_coordinate, uncertainty

# Coordinates whose rounding may exceed this many cells cannot show which nodes were meant to lie
# on a facet. They are taken as exact.
_COARSEST_ROUNDING = 0.01


class Faceted(Shape):
    """A shape bounded by flat facets, whose inside is found by ray casting."""

    facets: Array  # [facet, corner, axis]
    _orientations: Array | int = 0  # as in `RayCaster`, for each facet or for all

    def bounds(self) -> Array:
        return np.stack([self.facets.min(axis=(0, 1)), self.facets.max(axis=(0, 1))], axis=1)

    def nodes_inside(self, mesh: Mesh, block: Block) -> Array:
        return self._ray_caster(mesh).nodes_inside(block)

    def points_inside(self, mesh: Mesh, points: Array) -> Array:
        return self._ray_caster(mesh).points_inside(_in_node_indices(mesh, points.T).T)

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
        crossings = self._ray_caster(mesh).crossings(block)
        return crossings[crossings.within(extended)]

    def _ray_caster(self, mesh: Mesh) -> RayCaster:
        """Set up ray casting on a grid, with the uncertainty of the facets in its cells."""
        nudge, rounding = uncertainty(mesh, self.precision), self.rounding / mesh.h
        tolerance = max(nudge, rounding) if rounding < _COARSEST_ROUNDING else nudge
        orientations = np.broadcast_to(self._orientations, len(self.facets))
        return RayCaster(_in_node_indices(mesh, self.facets), orientations, nudge, tolerance)


def _in_node_indices(mesh: Mesh, points: Array) -> Array:
    """Convert coordinates, which run along the array's last axis, to fractional node indices."""
    return np.asarray((points - np.array(mesh.box)[:, 0]) / mesh.h - 1)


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
        reason, size = match[1].lower(), np.ptp(vertices, axis=0).max()
        x, y = (format_coordinate(float(text), size) for text in match.group(2, 3))
        fault = "crosses or touches itself" if "intersection" in reason else f"is faulty ({reason})"
        raise InputError(
            f"The polygon {fault} at ({x}, {y}). List the vertices in their order along the "
            "outline, and keep each hole inside it and apart."
        )


class MultiPolygon(Faceted):
    """A domain made of several polygons, which touch at most in single points."""

    def __init__(self, parts: Sequence[Polygon]) -> None:
        self.parts = list(parts)
        self.facets = np.concatenate([part.facets for part in parts])

    def outlines(self, cut: Mapping[int, float]) -> list[Array]:
        return [outline for part in self.parts for outline in part.outlines(cut)]

    def identity(self) -> dict[str, Any]:
        rings = [[part.vertices, *part.holes] for part in self.parts]
        return {"domain.shape": "several polygons", "domain.inside (polygons)": rings}

    def __repr__(self) -> str:
        return f"MultiPolygon({self.parts})"


class Surface(Faceted):
    """The solid within watertight surfaces of triangles, given as [triangle, corner, axis].

    It is the set of points around which they wind, so bodies that overlap or touch form their
    union, and a surface that faces inwards bounds a cavity. Each x is moved to scale·x + shift.
    """

    precision = 2e-7  # STL keeps single precision

    def __init__(
        self, triangles: Array, scale: float = 1.0, shift: Sequence[float] = (0.0, 0.0, 0.0)
    ) -> None:
        corners, faces = shells.watertight_mesh(triangles)
        self.facets = (scale * corners + shift)[faces]
        self._orientations = shells.orientations(corners, faces)
        self.rounding = scale * _single_precision_error(corners)


def _single_precision_error(values: Array) -> float:
    """Return the rounding error of single precision if the values seem to have had it, else 0."""
    mantissas = np.ldexp(np.frexp(values)[0], 24)
    # Single precision makes these whole numbers, and printing nine digits keeps them nearly so.
    is_single = np.abs(mantissas - np.rint(mantissas)).max() < 0.1
    return float(np.abs(values).max()) * 2.0**-24 if is_single else 0.0
