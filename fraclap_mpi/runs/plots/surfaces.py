"""Pictures of the isosurfaces of 3D runs, with a row of snapshots for each run."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import AXES, Array, Mesh
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.views import strided_nodes
from fraclap_mpi.runs.plots.series import STRIP_FRAMES
from fraclap_mpi.runs.plots.stored_run import StoredRun, evenly_spaced, time_label

_SURFACE_NODES = 96
# The rows of _CAMERA are the directions in space of the picture's right, its up, and the viewer.
_AZIMUTH, _ELEVATION = math.radians(-120), math.radians(22)
_RIGHT = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
_VIEWER = np.array([_RIGHT[1], -_RIGHT[0], math.tan(_ELEVATION)]) * math.cos(_ELEVATION)
_CAMERA = np.array([_RIGHT, np.cross(_VIEWER, _RIGHT), _VIEWER])
_LIGHT = np.array([-0.4, 0.5, 0.77])  # in the picture's directions
_COLOUR = np.array([1.0, 0.62, 0.1])
# Each axis is named at the middle of an edge on the frame's silhouette. These are that point, in
# fractions of the frame, and the text's offset from it in points.
_LABEL_PLACES = ((0.5, 0, 0), (0, 0.5, 0), (0, 1, 0.5))
_LABEL_OFFSETS = ((5, -9), (-7, -8), (-7, 0))


class _Surface(NamedTuple):
    """The triangles of one state's isosurface, and the title of its panel."""

    triangles: Array  # [triangle, corner, axis]
    label: str


def isosurfaces(runs: Sequence[StoredRun], level: float | None) -> Any:
    """Draw the surfaces u = `level` of each run, by default at the middle of its range.

    States without such a surface are left out. If none has one, the result is None.
    """
    rows = []
    for run in runs:
        value = _middle_value(run) if level is None else level
        if surfaces := _surfaces(run, value):
            rows.append((run, value, surfaces))
        else:
            missing = f"{run.directory.path} has no surface {run.name} = {value:g}"
            logging.getLogger(__name__).warning(f"{missing}. Choose another --level.")
    if not rows:
        return None
    points = np.concatenate([s.triangles.reshape(-1, 3) for _, _, row in rows for s in row])
    columns = max(len(surfaces) for _, _, surfaces in rows)
    size = 5 if columns == 1 else 2.5
    figure = style.new_figure(size * columns + 0.4, size * len(rows) + 0.6)
    frame = _frame([run.mesh for run, _, _ in rows], points)
    for row_index, (run, value, surfaces) in enumerate(rows):
        label = style.literal(f"{run.label}, {run.name} = {value:g}", size)
        for index, surface in enumerate(surfaces):
            axes = figure.add_subplot(len(rows), columns, row_index * columns + index + 1)
            _draw(axes, surface, frame)
            axes.set_ylabel("" if index else label)
    ranges = (f"{low:g} ≤ {name} ≤ {high:g}" for name, (low, high) in zip(AXES, frame, strict=True))
    figure.supxlabel(f"The frame: {', '.join(ranges)}", fontsize="small")
    return figure


def _draw(axes: Any, surface: _Surface, frame: Array) -> None:
    """Draw a shaded surface within the edges of a frame, by orthographic projection.

    The axes are plain 2D ones, since Matplotlib cannot lay out the labels of 3D axes.
    """
    from matplotlib.collections import LineCollection, PolyCollection

    projected = surface.triangles @ _CAMERA.T
    depths = projected[..., 2].mean(axis=1)
    projected = projected[np.argsort(depths)]  # the nearest are painted last
    normals = np.cross(projected[:, 1] - projected[:, 0], projected[:, 2] - projected[:, 0])
    normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-300, normals[:, 2])[:, None]
    colours = np.outer(0.35 + 0.65 * np.clip(normals @ _LIGHT, 0, 1), _COLOUR)
    faces = PolyCollection(projected[..., :2], color=colours, linewidths=0.3, rasterized=True)
    axes.add_collection(faces)
    corners = np.array(list(itertools.product(*frame)))
    edges = np.array([p for p in itertools.combinations(corners, 2) if sum(p[0] != p[1]) == 1])
    lines = LineCollection(edges @ _CAMERA[:2].T, colors="0.7", linewidths=0.6, zorder=0)
    axes.add_collection(lines)
    for name, place, offset in zip(AXES, _LABEL_PLACES, _LABEL_OFFSETS, strict=True):
        point = _CAMERA[:2] @ (frame[:, 0] + place * np.ptp(frame, axis=1))
        axes.annotate(name, point, offset, textcoords="offset points", ha="center", va="center")
    axes.margins(0.09)
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    axes.set_title(surface.label, fontsize="medium")


def _surfaces(run: StoredRun, level: float) -> list[_Surface]:
    """Extract the isosurfaces of a few evenly spaced states, among those that have one."""

    def has_surface(path: Path) -> bool:
        """Whether the level lies within the range of the state in a file."""
        values = _values(run, path)
        return min(values.shape) > 1 and bool((values < level).any() and (values > level).any())

    candidates = evenly_spaced(run.snapshots, 8 * STRIP_FRAMES) or [run.latest]
    frames = evenly_spaced(list(filter(has_surface, candidates)), STRIP_FRAMES)
    surfaces = (_surface(run, path, level) for path in frames)
    return [surface for surface in surfaces if len(surface.triangles)]


def _surface(run: StoredRun, path: Path, level: float) -> _Surface:
    """Triangulate one state's isosurface by marching cubes."""
    from skimage.measure import marching_cubes

    mesh, nodes = run.mesh, strided_nodes(run.mesh, _SURFACE_NODES)
    # Marching cubes works in single precision, so the level is subtracted beforehand.
    values = _values(run, path) - level
    is_blank = np.isnan(values)  # beyond a no-flux wall
    values = np.where(is_blank, 1, values / np.nanmax(np.abs(values)))
    indices, faces, _, _ = marching_cubes(values, 0.0)
    # A vertex lies on an edge between two nodes, which must both have values.
    below, above = (tuple(end(indices).astype(int).T) for end in (np.floor, np.ceil))
    faces = faces[~(is_blank[below] | is_blank[above])[faces].any(axis=1)]
    first = [mesh.axis(axis, nodes[axis])[0] for axis in range(3)]
    vertices = first + indices * np.array([mesh.h * axis.step for axis in nodes])
    return _Surface(vertices[faces], time_label(path))


def _values(run: StoredRun, path: Path) -> Array:
    """Read a state's values on the coarser set of nodes that isosurfaces are made from."""
    return run.sampler(path).values(strided_nodes(run.mesh, _SURFACE_NODES))


def _middle_value(run: StoredRun) -> float:
    """Return the middle of the first state's range, or of the last's if the first is constant."""
    values = _values(run, [*run.snapshots, run.latest][0])
    values = values if (values > np.nanmin(values)).any() else _values(run, run.latest)
    low, high = np.nanmin(values), np.nanmax(values)
    return _rounded((low + high) / 2, high - low)


def _frame(meshes: Sequence[Mesh], points: Array) -> Array:
    """Return the limits [axis, side] of a cube around the points, clipped to the meshes' boxes."""
    low, high = points.min(axis=0), points.max(axis=0)
    half = 0.56 * max((high - low).max(), meshes[0].h)
    cube = [[_rounded(x - half, half), _rounded(x + half, half)] for x in (low + high) / 2]
    boxes = np.array([mesh.box for mesh in meshes])
    return np.clip(cube, boxes[..., :1].min(axis=0), boxes[..., 1:].max(axis=0))


def _rounded(value: float, scale: float) -> float:
    """Round a value to about two significant digits of `scale`."""
    return round(float(value), 1 - math.floor(math.log10(scale or 1))) + 0.0
