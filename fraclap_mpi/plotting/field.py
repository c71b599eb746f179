"""The picture of one field, as `Field.plot` draws it: a curve, a colour map or three slices."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.access import gather_block
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.views import FieldSampler, View, colour_scale, draw_curve, draw_map


def plot(
    u: FieldData,
    path: str | os.PathLike[str] | None,
    title: str,
    ax: Any,
    *,
    figsize: tuple[float, float] | None = None,
    dpi: float | None = None,
    colorbar: bool = True,
    **options: Any,
) -> Any:
    """Draw a field to a file, or else on `ax` or a new figure and return the axes. Collective.

    `Field.plot` describes the arguments.
    """
    inside = None if u.inside is None else partial(gather_block, u.grid, u.inside)
    sampler = FieldSampler(u.grid, partial(gather_block, u.grid, u.local), inside, u.boundary)
    sampler = sampler.part("abs") if u.local.dtype == complex else sampler
    sampler = sampler if u.volumes is None else sampler.within_walls()
    views = sampler.planes(round(style.NODES_PER_DPI * (dpi or style.DPI)))
    size = figsize or figure_size(views)

    def draw(figure: Any) -> Any:
        """Draw on `ax`, or else on new axes of the figure, and return the axes."""
        panels = figure.subplots(1, len(views)) if ax is None else ax
        draw_views(np.ravel(panels), views, title, options, colorbar)
        return panels

    def draw_to_file(path: str | os.PathLike[str]) -> None:
        """Draw without pyplot, and save the figure."""
        figure = style.new_figure(*size) if ax is None else None
        style.save(np.ravel(draw(figure))[0].figure, path, dpi)

    if path is not None:
        return on_root(u.grid.comm, partial(draw_to_file, path))
    if ax is not None:
        return draw(None)
    from matplotlib import pyplot  # its figures are the ones that Jupyter and plt.show() show

    return draw(pyplot.figure(figsize=size, dpi=dpi, constrained_layout=True))


def figure_size(views: Sequence[View]) -> tuple[float, float]:
    """Choose the width and the height in inches of a figure for one field's views."""
    if len(views) > 1:
        return 12, 3.9
    sides = [np.ptp(x) or 1 for x in views[0].axes.values()]
    return 6, (4 if len(sides) == 1 else 1 + 4 * float(np.clip(sides[1] / sides[0], 0.35, 1)))


def draw_views(
    panels: Any, views: Sequence[View], title: str, options: Mapping[str, Any], colorbar: bool
) -> None:
    """Draw one field's views on a sequence of axes. A single panel gets only the first view."""
    if len(panels) not in (1, len(views)):
        raise InputError(f"ax holds {len(panels)} axes. Give one, or in 3D three.")
    views, figure = views[: len(panels)], panels[0].figure
    title = style.with_formulas(title, 0.8 * figure.bbox.width / figure.dpi)
    if len(views[0].axes) == 1:
        draw_curve(panels[0], views[0], options)
    else:
        scale = colour_scale(views)
        scale = {"cmap": scale["cmap"]} if "norm" in options else scale
        for axes, view in zip(panels, views, strict=True):
            image = draw_map(axes, view, {**scale, **options})
            if view.label:
                axes.set_title(view.label, fontsize="medium")
        if colorbar:
            figure.colorbar(image, ax=list(panels), label=views[0].name, shrink=0.9)
    if title and len(panels) > 1:
        figure.suptitle(title)
    elif title:
        panels[0].set_title(style.joined(title, views[0].label))
