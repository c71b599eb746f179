"""Shapes of domains: two plane ones, the triangles of closed surfaces, and STL files of those."""

import itertools
import struct
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

UNIT_DISC = "x^2 + y^2 < 1"
L_SHAPE = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]


def sphere(count):
    """About twice `count` triangles in the unit sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (1 + 5**0.5) * np.arange(count)
    hull = ConvexHull(
        np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    return hull.points[hull.simplices]


def brick(*sides):
    """The triangles of a cuboid, given as (lower, upper) along each axis."""
    hull = ConvexHull(list(itertools.product(*sides)))
    return hull.points[hull.simplices]


def write_stl(name, triangles, as_text=False):
    """Write triangles as a binary or a text STL file, and return its path."""
    if as_text:
        corners = ("".join(f"  vertex {x} {y} {z}\n" for x, y, z in t.tolist()) for t in triangles)
        facets = (f"facet normal 0 0 0\n outer loop\n{c} endloop\nendfacet\n" for c in corners)
        Path(name).write_text(f"solid part\n{''.join(facets)}endsolid part\n")
    else:
        records = np.zeros(len(triangles), "3<f4, (3,3)<f4, <u2")
        records["f1"] = triangles
        Path(name).write_bytes(
            b"solid".ljust(80) + struct.pack("<I", len(records)) + records.tobytes()
        )
    return Path(name)


def outwards(triangles):
    """The triangles of a convex body, each with its corners in the order that faces outwards."""
    from_centre = triangles - triangles.mean(axis=(0, 1))
    return np.where(np.linalg.det(from_centre)[:, None, None] > 0, triangles, triangles[:, ::-1])
