"""Pictures of one field. They need no display, and matplotlib loads only when one is drawn."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.atomic import writing
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh

# More nodes along an axis than a picture has pixels would add nothing.
MOST_NODES = 768

Pick = Callable[[Block], Array]


@dataclass
class View:
    """A curve or a plane of a field."""

    axes: dict[str, Array]
    values: Array
    inside: Array | None
    label: str


def thinned(mesh: Mesh, most: int) -> Block:
    steps = [math.ceil(count / most) for count in mesh.shape]
    pairs = zip(mesh.shape, steps, strict=True)
    return tuple(slice((count - 1) % step // 2, count, step) for count, step in pairs)


def plane(
    mesh: Mesh, pick: Pick, outline: Pick | None = None, normal: int = 2, most: int = MOST_NODES
) -> View:
    """The field, or in 3D its middle plane across the axis `normal`."""
    nodes, label = list(thinned(mesh, most)), ""
    if mesh.ndim == 3:
        middle = mesh.shape[normal] // 2
        nodes[normal] = slice(middle, middle + 1, 1)
        label = f"{AXES[normal]} = {round(mesh.axis(normal, nodes[normal])[0], 12) + 0:.3g}"
    shown = [axis for axis in range(mesh.ndim) if mesh.ndim < 3 or axis != normal]
    axes = {AXES[axis]: mesh.axis(axis, nodes[axis]) for axis in shown}
    shape = [len(x) for x in axes.values()]
    inside = None if outline is None else outline(tuple(nodes)).reshape(shape)
    return View(axes, pick(tuple(nodes)).reshape(shape), inside, label)


def views(mesh: Mesh, pick: Pick, outline: Pick | None) -> list[View]:
    return [plane(mesh, pick, outline, normal) for normal in ((2, 1, 0) if mesh.ndim == 3 else [2])]


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, constrained_layout=True)


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    try:
        with writing(path):
            figure.savefig(path)
    except ValueError as error:
        raise InputError(f"Cannot draw {path}: {error}.") from None


def colour_scale(shown: Sequence[View], signed: bool = False) -> dict[str, Any]:
    """One scale for all views: centred on zero if the field has both signs in earnest."""
    finite = np.concatenate([view.values[np.isfinite(view.values)] for view in shown])
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if signed or min(-low, high) > 0.1 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_view(axes: Any, view: View, scale: dict[str, Any]) -> Any:
    """Draw on matplotlib axes, and return the image for a colour bar, or None for a curve."""
    names, coordinates = list(view.axes), list(view.axes.values())
    axes.set_xlabel(names[0])
    if len(names) == 1:
        axes.plot(coordinates[0], view.values)
        axes.set(ylabel="u", title=view.label)
        return None
    extent = []
    for x in coordinates:
        half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
        extent += [x[0] - half, x[-1] + half]
    ratio = (extent[1] - extent[0]) / (extent[3] - extent[2])
    aspect = "equal" if 1 / 8 <= ratio <= 8 else "auto"  # a thin rod would be a hairline
    image = axes.imshow(view.values.T, origin="lower", extent=extent, aspect=aspect, **scale)
    if view.inside is not None and view.inside.any():
        rimmed = [np.r_[extent[2 * a], x, extent[2 * a + 1]] for a, x in enumerate(coordinates)]
        colour = "white" if scale["cmap"] == "viridis" else "black"
        axes.contour(*rimmed, np.pad(view.inside, 1).T, [0.5], colors=colour, linewidths=1)
    axes.set_ylabel(names[1])
    axes.set_title(view.label, fontsize="medium")
    return image


def draw_field(shown: Sequence[View], path: str | os.PathLike[str], title: str) -> None:
    figure = new_figure(*((6, 5) if len(shown) == 1 else (12, 3.9)))
    panels, scale = figure.subplots(1, len(shown), squeeze=False)[0], colour_scale(shown)
    images = [draw_view(axes, view, scale) for axes, view in zip(panels, shown, strict=True)]
    if images[0] is not None:
        figure.colorbar(images[0], ax=list(panels), label="u", shrink=0.9)
    figure.suptitle(title)
    save(figure, path)
