"""Isosurfaces of 3D runs: a row for each, over its snapshots."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import AXES, Array, Mesh
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.views import thinned
from fraclap_mpi.runs.plots.series import STRIP_FRAMES
from fraclap_mpi.runs.plots.stored_run import StoredRun, spread, time_label

_SURFACE_NODES = 96
# The directions in space that are the picture's right, its up, and the way to the viewer.
_AZIMUTH, _ELEVATION = math.radians(-120), math.radians(22)
_RIGHT = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
_VIEWER = np.array([_RIGHT[1], -_RIGHT[0], math.tan(_ELEVATION)]) * math.cos(_ELEVATION)
_CAMERA = np.array([_RIGHT, np.cross(_VIEWER, _RIGHT), _VIEWER])
_LIGHT = np.array([-0.4, 0.5, 0.77])  # in the picture's directions
_COLOUR = np.array([1.0, 0.62, 0.1])


@dataclass
class _Surface:
    triangles: Array  # [triangle, corner, axis]
    label: str


def isosurfaces(runs: Sequence[StoredRun], level: float | None) -> Any:
    """States without a surface are left out, and so is the figure (None) if all are."""
    rows = []
    for run in runs:
        value = _middle_value(run) if level is None else level
        if surfaces := _surfaces(run, value):
            rows.append((run, value, surfaces))
        else:
            logging.getLogger(__name__).warning(
                f"{run.directory.path} has no surface {run.name} = {value:g}. Choose another "
                "--level."
            )
    if not rows:
        return None
    points = np.concatenate([s.triangles.reshape(-1, 3) for _, _, row in rows for s in row])
    columns = max(len(surfaces) for _, _, surfaces in rows)
    size = 5 if columns == 1 else 2.5
    figure = style.new_figure(size * columns + 0.4, size * len(rows) + 0.6)
    frame = _frame([run.mesh for run, _, _ in rows], points)
    for top, (run, value, surfaces) in enumerate(rows):
        for index, surface in enumerate(surfaces):
            axes = figure.add_subplot(len(rows), columns, top * columns + index + 1)
            _draw(axes, surface, frame)
            axes.set_ylabel(
                "" if index else style.literal(f"{run.label}, {run.name} = {value:g}", size)
            )
    ranges = (f"{low:g} ≤ {name} ≤ {high:g}" for name, (low, high) in zip(AXES, frame, strict=True))
    figure.supxlabel(f"The frame: {', '.join(ranges)}", fontsize="small")
    return figure


def _draw(axes: Any, surface: _Surface, frame: Array) -> None:
    """By projection onto plain axes, since Matplotlib cannot lay out the labels of 3D ones."""
    from matplotlib.collections import LineCollection, PolyCollection

    seen = surface.triangles @ _CAMERA.T
    seen = seen[np.argsort(seen[..., 2].mean(axis=1))]  # the nearest are painted last
    normals = np.cross(seen[:, 1] - seen[:, 0], seen[:, 2] - seen[:, 0])
    normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-300, normals[:, 2])[:, None]
    colours = np.outer(0.35 + 0.65 * np.clip(normals @ _LIGHT, 0, 1), _COLOUR)
    axes.add_collection(
        PolyCollection(seen[..., :2], color=colours, linewidths=0.3, rasterized=True)
    )
    corners = np.array(list(itertools.product(*frame)))
    edges = np.array([p for p in itertools.combinations(corners, 2) if sum(p[0] != p[1]) == 1])
    axes.add_collection(
        LineCollection(edges @ _CAMERA[:2].T, colors="0.7", linewidths=0.6, zorder=0)
    )
    # Each axis is named at the middle of an edge on the frame's silhouette.
    for name, place, offset in (
        ("x", (0.5, 0, 0), (5, -9)),
        ("y", (0, 0.5, 0), (-7, -8)),
        ("z", (0, 1, 0.5), (-7, 0)),
    ):
        point = _CAMERA[:2] @ (frame[:, 0] + place * np.ptp(frame, axis=1))
        axes.annotate(name, point, offset, textcoords="offset points", ha="center", va="center")
    axes.margins(0.09)
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    axes.set_title(surface.label, fontsize="medium")


def _surfaces(run: StoredRun, level: float) -> list[_Surface]:
    def has_surface(path: Path) -> bool:
        values = _values(run, path)
        return min(values.shape) > 1 and values.min() < level < values.max()

    candidates = spread(run.snapshots, 8 * STRIP_FRAMES) or [run.latest]
    frames = spread(list(filter(has_surface, candidates)), STRIP_FRAMES)
    return [_surface(run, path, level) for path in frames]


def _surface(run: StoredRun, path: Path, level: float) -> _Surface:
    from skimage.measure import marching_cubes

    mesh, nodes = run.mesh, thinned(run.mesh, _SURFACE_NODES)
    # Marching cubes works in single precision, which must not swallow the level.
    values = _values(run, path) - level
    indices, faces, _, _ = marching_cubes(values / np.abs(values).max(), 0.0)
    first = [mesh.axis(axis, nodes[axis])[0] for axis in range(3)]
    vertices = first + indices * np.array([mesh.h * axis.step for axis in nodes])
    return _Surface(vertices[faces], time_label(path))


def _values(run: StoredRun, path: Path) -> Array:
    return run.source(path).values(thinned(run.mesh, _SURFACE_NODES))


def _middle_value(run: StoredRun) -> float:
    """Of the first state's range, or of the last one's if the first is constant."""
    values = _values(run, [*run.snapshots, run.latest][0])
    values = values if np.ptp(values) else _values(run, run.latest)
    return _rounded((values.min() + values.max()) / 2, np.ptp(values))


def _frame(meshes: Sequence[Mesh], points: Array) -> Array:
    """[axis, side]: a cube around the points, cut to the boxes."""
    low, high = points.min(axis=0), points.max(axis=0)
    reach, boxes = 0.56 * max((high - low).max(), meshes[0].h), np.array([m.box for m in meshes])
    cube = [
        [_rounded(middle + side * reach, reach) for side in (-1, 1)] for middle in (low + high) / 2
    ]
    return np.clip(cube, boxes[..., :1].min(axis=0), boxes[..., 1:].max(axis=0))


def _rounded(value: float, scale: float) -> float:
    """To about two digits of `scale`."""
    return round(float(value), 1 - math.floor(math.log10(scale or 1))) + 0.0
