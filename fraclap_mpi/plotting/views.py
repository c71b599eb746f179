"""Taking a curve or a plane from a field, and drawing it on Matplotlib axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid.mesh import AXES, Array, Block, BlockReader, Mesh

PHASE = "arg u"


def _phase(values: Array) -> Array:
    """Return arg u, with NaN where |u| is below 1 % of its maximum and the phase is only noise."""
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
    """The values of a field on a line or a plane of nodes, ready to be drawn."""

    axes: dict[str, Array]  # the nodes' coordinates, by the name of each axis
    values: Array
    label: str  # such as the position of the plane
    outlines: list[Array]  # the boundary of a domain that is an exact shape
    inside: Array | None  # the mask of any other domain
    name: str = "u"


@dataclass
class FieldSampler:
    """Takes views of a field, on disk or on the ranks, by reading only the nodes that are drawn.

    `values` and `inside` read the field and the domain's mask on a block of nodes.
    """

    mesh: Mesh
    values: BlockReader
    inside: BlockReader | None = None
    boundary: Shape | None = None
    name: str = "u"

    def part(self, kind: str) -> FieldSampler:
        """Return the sampler of one of the `PARTS` of a complex field, such as its modulus."""
        name, take = PARTS[kind]
        return replace(self, values=lambda nodes: take(self.values(nodes)), name=name)

    def within_walls(self) -> FieldSampler:
        """Return the sampler that has NaN outside the domain, which leaves it blank.

        Beyond a no-flux wall the field has no values, and its zeros are only placeholders.
        """
        inside = self.inside
        if inside is None:
            return self
        return replace(self, values=lambda at: np.where(inside(at), self.values(at), np.nan))

    def plane(self, most: int, normal: int = 2) -> View:
        """Take a view with at most `most` nodes along an axis: in 3D, a middle plane.

        The plane is perpendicular to the axis `normal`. In 1D and 2D the view is the whole field.
        """
        mesh, nodes = self.mesh, list(strided_nodes(self.mesh, most))
        cut, label = {}, ""  # the plane's coordinate by its normal axis, and as text
        if mesh.ndim == 3:
            middle = mesh.shape[normal] // 2
            nodes[normal] = slice(middle, middle + 1, 1)
            cut[normal] = float(mesh.axis(normal, nodes[normal])[0])
            # Rounding removes the round-off, and adding 0 turns −0 into 0.
            label = f"{AXES[normal]} = {round(cut[normal] / mesh.h, 6) * mesh.h + 0:.3g}"
        axes = {AXES[a]: mesh.axis(a, nodes[a]) for a in range(mesh.ndim) if a not in cut}
        shape = [len(x) for x in axes.values()]
        view = View(axes, self.values(tuple(nodes)).reshape(shape), label, [], None, self.name)
        if self.boundary is not None and (outlines := self.boundary.outlines(cut)) is not None:
            view.outlines = outlines
        elif self.inside is not None:
            view.inside = self.inside(tuple(nodes)).reshape(shape)
        return view

    def planes(self, most: int) -> list[View]:
        """Take the three middle planes of a 3D field, or the one view of any other."""
        return [self.plane(most, normal) for normal in ((2, 1, 0) if self.mesh.ndim == 3 else [2])]


def strided_nodes(mesh: Mesh, most: int) -> Block:
    """Select evenly spaced nodes, centred in the mesh, at most `most` along each axis."""
    steps = [math.ceil(count / most) for count in mesh.shape]
    pairs = zip(mesh.shape, steps, strict=True)
    return tuple(slice((count - 1) % step // 2, count, step) for count, step in pairs)


def colour_scale(shown: Sequence[View], signed: bool = False) -> dict[str, Any]:
    """Choose the colour map and the limits for several views, as keywords of `imshow`.

    The scale is centred on zero if `signed`, or if both signs reach 10 % of the largest magnitude.
    """
    if shown[0].name == PHASE:
        return {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, "interpolation": "nearest"}
    finite = np.concatenate([view.values[np.isfinite(view.values)] for view in shown])
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if signed or min(-low, high) > 0.1 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_curve(axes: Any, view: View, options: Mapping[str, Any]) -> Any:
    """Draw a 1D view as a curve, with keywords for Matplotlib's `plot`, and return the line."""
    (line,) = axes.plot(view.axes["x"], view.values, **options)
    # The axis spans all nodes, even where the values at its ends are NaN.
    axes.update_datalim([(x, 0) for x in view.axes["x"][[0, -1]]], updatey=False)
    axes.set(xlabel="x", ylabel=view.name)
    return line


def draw_map(axes: Any, view: View, options: Mapping[str, Any]) -> Any:
    """Draw a 2D view as a colour map with the domain's outline, and return the image."""
    from matplotlib.patheffects import withStroke

    edges = [_pixel_edges(x) for x in view.axes.values()]
    ratio = np.ptp(edges[0]) / np.ptp(edges[1])
    aspect = "equal" if 1 / 8 <= ratio <= 8 else "auto"  # a thin rod would be a hairline
    frame = {"origin": "lower", "extent": [*edges[0], *edges[1]], "aspect": aspect}
    image = axes.imshow(view.values.T, **{**frame, **options})
    rim = withStroke(linewidth=1.5, foreground="0.2")  # lets a white line show on any colour
    pen = {"color": "white", "linewidth": 0.8, "path_effects": [rim]}
    for outline in view.outlines or _mask_outlines(view, edges):
        axes.plot(*outline.T, scalex=False, scaley=False, clip_on=False, **pen)
    axes.set(**dict(zip(("xlabel", "ylabel"), view.axes, strict=True)))
    drawn_ratio = ratio if aspect == "equal" else 1  # the shorter side gets fewer ticks
    axes.locator_params(axis="x", nbins=max(1, round(5 * min(drawn_ratio, 1))))
    axes.locator_params(axis="y", nbins=max(1, round(5 / max(drawn_ratio, 1))))
    return image


def _pixel_edges(x: Array) -> tuple[float, float]:
    """Return the outer edges of a row of pixels that are centred on the coordinates x."""
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    return x[0] - half, x[-1] + half


def _mask_outlines(view: View, edges: Sequence[tuple[float, float]]) -> list[Array]:
    """Trace the boundary of a view's mask, as curves of (x, y) points."""
    if view.inside is None:
        return []
    from skimage.measure import find_contours

    # Padding closes the contours that reach the picture's edge.
    contours = find_contours(np.pad(view.inside, 1).astype(float), 0.5)
    x, y = (np.r_[low, z, high] for z, (low, high) in zip(view.axes.values(), edges, strict=True))
    return [
        np.column_stack([np.interp(i, range(len(x)), x), np.interp(j, range(len(y)), y)])
        for i, j in map(np.transpose, contours)
    ]
