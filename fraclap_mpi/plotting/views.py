"""The curve or the plane that a picture shows of a field, and drawing it on axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fraclap_mpi.files.streams import BlockReader
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh

# More nodes along an axis than a picture has pixels would add nothing.
NODES_PER_DPI = 7
MOST_NODES = 768
PHASE = "arg u"


def _phase(values: Array) -> Array:
    """Blank where there is next to no wave, whose phase would be noise."""
    return np.where(np.abs(values) > 1e-2 * np.abs(values).max(), np.angle(values), np.nan)


# What can be drawn of a complex field, each with its label.
PARTS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "abs": ("|u|", np.abs),
    "arg": (PHASE, _phase),
    "real": ("Re u", np.real),
    "imag": ("Im u", np.imag),
}


@dataclass
class View:
    axes: dict[str, Array]
    values: Array
    label: str
    outlines: list[Array]  # of an exact shape
    inside: Array | None  # the mask of any other domain
    name: str = "u"


@dataclass
class Source:
    """A field from which only the nodes drawn are taken, be it on disk or on the ranks."""

    mesh: Mesh
    values: BlockReader
    inside: BlockReader | None = None
    boundary: Shape | None = None
    name: str = "u"

    def part(self, kind: str) -> Source:
        """One of `PARTS`, of a complex field."""
        name, take = PARTS[kind]
        return replace(self, values=lambda nodes: take(self.values(nodes)), name=name)

    def plane(self, normal: int = 2, most: int = MOST_NODES) -> View:
        """The field, or in 3D its middle plane across the axis `normal`."""
        mesh, nodes, cut = self.mesh, list(thinned(self.mesh, most)), {}
        if mesh.ndim == 3:
            middle = mesh.shape[normal] // 2
            nodes[normal] = slice(middle, middle + 1, 1)
            cut[normal] = float(mesh.axis(normal, nodes[normal])[0])
        axes = {AXES[a]: mesh.axis(a, nodes[a]) for a in range(mesh.ndim) if a not in cut}
        label = "".join(
            f"{AXES[a]} = {round(x / mesh.h, 6) * mesh.h + 0:.3g}" for a, x in cut.items()
        )
        shape = [len(x) for x in axes.values()]
        view = View(axes, self.values(tuple(nodes)).reshape(shape), label, [], None, self.name)
        if self.boundary is not None and (outlines := self.boundary.outlines(cut)) is not None:
            view.outlines = outlines
        elif self.inside is not None:
            view.inside = self.inside(tuple(nodes)).reshape(shape)
        return view

    def planes(self, most: int = MOST_NODES) -> list[View]:
        return [self.plane(normal, most) for normal in ((2, 1, 0) if self.mesh.ndim == 3 else [2])]


def thinned(mesh: Mesh, most: int) -> Block:
    steps = [math.ceil(count / most) for count in mesh.shape]
    pairs = zip(mesh.shape, steps, strict=True)
    return tuple(slice((count - 1) % step // 2, count, step) for count, step in pairs)


def colour_scale(shown: Sequence[View], signed: bool = False) -> dict[str, Any]:
    """One scale for all views: centred on zero if the field has both signs in earnest."""
    if shown[0].name == PHASE:
        return {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, "interpolation": "nearest"}
    finite = np.concatenate([view.values[np.isfinite(view.values)] for view in shown])
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if signed or min(-low, high) > 0.1 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_curve(axes: Any, view: View, options: Mapping[str, Any]) -> Any:
    (line,) = axes.plot(view.axes["x"], view.values, **options)
    axes.update_datalim([(x, 0) for x in view.axes["x"][[0, -1]]], updatey=False)  # past any blanks
    axes.set(xlabel="x", ylabel=view.name)
    return line


def draw_map(axes: Any, view: View, options: Mapping[str, Any]) -> Any:
    """Returns the image, for a colour bar."""
    from matplotlib.patheffects import withStroke

    edges = [_edges(x) for x in view.axes.values()]
    ratio = np.ptp(edges[0]) / np.ptp(edges[1])
    aspect = "equal" if 1 / 8 <= ratio <= 8 else "auto"  # a thin rod would be a hairline
    frame = {"origin": "lower", "extent": [*edges[0], *edges[1]], "aspect": aspect}
    image = axes.imshow(view.values.T, **{**frame, **options})
    # A dark rim lets white show on any colour.
    pen = {
        "color": "white",
        "linewidth": 0.8,
        "path_effects": [withStroke(linewidth=1.5, foreground="0.2")],
    }
    for outline in view.outlines or _mask_outlines(view, edges):
        axes.plot(*outline.T, scalex=False, scaley=False, clip_on=False, **pen)
    axes.set(**dict(zip(("xlabel", "ylabel"), view.axes, strict=True)))
    axes.locator_params(
        axis="x", nbins=max(1, round(5 * min(ratio, 1) if aspect == "equal" else 5))
    )
    axes.locator_params(
        axis="y", nbins=max(1, round(5 / max(ratio, 1) if aspect == "equal" else 5))
    )
    return image


def _edges(x: Array) -> tuple[float, float]:
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    return x[0] - half, x[-1] + half


def _mask_outlines(view: View, edges: Sequence[tuple[float, float]]) -> list[Array]:
    if view.inside is None:
        return []
    from skimage.measure import find_contours

    rimmed = [np.r_[low, x, high] for x, (low, high) in zip(view.axes.values(), edges, strict=True)]
    return [
        np.stack(
            [np.interp(index, range(len(x)), x) for index, x in zip(curve.T, rimmed, strict=True)],
            1,
        )
        for curve in find_contours(np.pad(view.inside, 1).astype(float), 0.5)
    ]
