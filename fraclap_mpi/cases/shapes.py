"""The shapes that `domain.shape` can name, and the keys of each."""

from __future__ import annotations

from collections.abc import Callable

from fraclap_mpi.grid.geometry.facets import Polygon
from fraclap_mpi.grid.geometry.shapes import Ball, Ellipsoid, Shape

# What makes each, and the keys of [domain] that are its arguments.
SHAPES: dict[str, tuple[Callable[..., Shape | None], tuple[str, ...]]] = {
    "box": (lambda: None, ()),
    "ball": (Ball, ("center", "radius")),
    "ellipsoid": (Ellipsoid, ("center", "radii")),
    "polygon": (Polygon, ("vertices", "holes")),
}
