"""Domains from GeoJSON's mappings, and from objects that offer one as `__geo_interface__`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.geometry.facets import MultiPolygon, Polygon

# The member that lists the parts of each kind of collection.
_COLLECTIONS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def is_geometry(source: object) -> bool:
    """Tell whether an object is meant as a GeoJSON geometry, feature or collection."""
    return isinstance(source, Mapping) or hasattr(source, "__geo_interface__")


def to_shape(
    source: Any, scale: float = 1.0, shift: Sequence[float] = (0.0, 0.0)
) -> Polygon | MultiPolygon:
    """Return the union of a geometry's polygons, with each point x moved to scale·x + shift.

    Heights are dropped, and so are points and lines, which have no area.
    """
    from shapely import errors, geometry, ops

    try:
        decoded = list(_polygons(source))
    except InputError:
        raise
    except (errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"It is not valid GeoJSON ({type(error).__name__}: {error}). A polygon is written as "
            '{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [0, 1], [0, 0]]]}.'
        ) from None
    if not decoded:
        raise InputError("It holds no polygon. Points and lines have no area, so give a Polygon.")
    parts = [_from_shapely(part) for part in decoded]  # this refuses one that crosses itself
    if len(parts) > 1:
        union = ops.unary_union([geometry.Polygon(part.vertices, part.holes) for part in parts])
        # The normal form orders the parts and vertices alike in every version of Shapely.
        union = union.normalize()
        decoded = list(getattr(union, "geoms", [union]))
    parts = [_from_shapely(part, scale, shift) for part in decoded]
    return parts[0] if len(parts) == 1 else MultiPolygon(parts)


def _polygons(source: Any) -> Iterator[Any]:
    """Yield all the polygons in a geometry, a feature or a collection, as Shapely's objects."""
    from shapely import geometry

    mapping = getattr(source, "__geo_interface__", source)
    kind = mapping["type"]
    if kind in _COLLECTIONS:
        for part in mapping[_COLLECTIONS[kind]]:
            yield from _polygons(part)
    elif kind == "Feature":
        if mapping["geometry"] is not None:
            yield from _polygons(mapping["geometry"])
    else:
        decoded = geometry.shape(mapping)
        for part in getattr(decoded, "geoms", [decoded]):
            if part.geom_type == "Polygon" and not part.is_empty:
                yield part


def _from_shapely(polygon: Any, scale: float = 1.0, shift: Sequence[float] = (0.0, 0.0)) -> Polygon:
    """Convert one of Shapely's polygons, with each point x moved to scale·x + shift."""
    rings = [np.array(ring.coords)[:, :2] for ring in (polygon.exterior, *polygon.interiors)]
    outline, *holes = ((scale * ring + shift).tolist() for ring in rings)
    return Polygon(outline, holes)
