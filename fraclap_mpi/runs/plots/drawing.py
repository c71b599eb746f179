"""`fraclap plot`: the pictures of one run or of several, from their directories."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, require_choice
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.field import draw_views, figure_size
from fraclap_mpi.plotting.views import NODES_PER_DPI, View, colour_scale, draw_curve, draw_map
from fraclap_mpi.runs.directory import PICTURE_FORMATS
from fraclap_mpi.runs.plots import series
from fraclap_mpi.runs.plots.stored_run import StoredRun, open_runs
from fraclap_mpi.runs.plots.surfaces import isosurfaces
from fraclap_mpi.storage import file_system

_MOST_MODES = 24
_DPI_RANGE = (20, 1200)


def plot(
    directories: Sequence[str | os.PathLike[str]],
    folder: Path | None = None,
    *,
    quick: bool = False,
    animate: bool = False,
    level: float | None = None,
    formats: Sequence[str] | None = None,
    dpi: float | None = None,
    field: str | None = None,
) -> Iterator[Path]:
    """Draw all that the runs allow, and yield each file. `quick` leaves out the costly pictures."""
    formats = [require_choice("--format", kind, PICTURE_FORMATS) for kind in formats or ["png"]]
    dpi = style.DPI if dpi is None else dpi
    if not _DPI_RANGE[0] <= dpi <= _DPI_RANGE[1]:
        raise InputError("--dpi must lie between {} and {}. 300 suits print.".format(*_DPI_RANGE))
    runs, nodes = open_runs(directories, field), round(NODES_PER_DPI * dpi)
    folder = folder or (runs[0].directory.path if len(runs) == 1 else Path("comparison"))
    file_system.make_folder(folder)
    for name, figure in _figures(runs, nodes, quick, level):
        for kind in dict.fromkeys(formats):
            style.save(figure, folder / f"{name}.{kind}", dpi)
            yield folder / f"{name}.{kind}"
    if animate and (filmed := [run for run in runs if run.snapshots]):
        yield series.animation(filmed, folder / "snapshots.gif")


def _figures(
    runs: Sequence[StoredRun], nodes: int, quick: bool, level: float | None
) -> Iterator[tuple[str, Any]]:
    """`nodes` is the most that a whole picture shows along an axis. A panel takes half."""
    yield "solution", _solution(runs[0], nodes) if len(runs) == 1 else _comparison(runs, nodes // 2)
    if len(runs) == 1 and "eigenvalues" in runs[0].summary:
        yield "modes", _modes(runs[0], nodes // 2)
    if stepped := [run for run in runs if file_system.exists(run.directory.diagnostics)]:
        yield "diagnostics", series.diagnostics(stepped)
    if quick:
        return
    if figure := isosurfaces([run for run in runs if run.mesh.ndim == 3], level):
        yield "isosurface", figure
    if filmed := [run for run in runs if run.snapshots]:
        yield (
            "snapshots",
            series.strips(filmed[0].each_field() if len(runs) == 1 else filmed, nodes // 2),
        )


def _solution(run: StoredRun, nodes: int) -> Any:
    """Its fields side by side, and in 3D a row of slices for each."""
    fields = [each.source(run.latest).planes(nodes) for each in run.each_field()]
    (width, height), title = figure_size(fields[0]), run.title.replace("$", r"\$")
    columns = (
        1 if run.mesh.ndim == 3 else len(fields) if len(fields) <= 3 else 3 - (len(fields) == 4)
    )
    rows, shrunk = math.ceil(len(fields) / columns), 0.85 if columns > 1 else 1
    figure = style.new_figure(width * columns * shrunk, height * rows * shrunk)
    for index, views in enumerate(fields):
        places = range(index * len(views) + 1, (index + 1) * len(views) + 1)
        panels = [figure.add_subplot(rows, columns * len(views), place) for place in places]
        draw_views(panels, views, title * (len(fields) == 1), {})
    if len(fields) > 1:
        figure.suptitle(title)
    return figure


def _comparison(runs: Sequence[StoredRun], nodes: int) -> Any:
    views = [run.panel(run.latest, nodes) for run in runs]
    names = [", ".join(filter(None, [r.label, v.label])) for r, v in zip(runs, views, strict=True)]
    if any(run.mesh.ndim > 1 for run in runs):
        return _gallery(views, names)
    figure = style.new_figure(6, 4)
    axes = figure.subplots()
    style.legend(axes, [draw_curve(axes, view, {}) for view in views], names)
    return figure


def _modes(run: StoredRun, nodes: int) -> Any:
    views, titles = [], []
    for index, value in enumerate(run.summary["eigenvalues"][:_MOST_MODES]):
        source = run.source(run.directory.solution, "eigenfunctions", index)
        # In 3D, the middle plane on which the mode is largest: on another it may vanish.
        views.append(max(source.planes(nodes), key=lambda view: np.abs(view.values).max()))
        titles.append(", ".join(filter(None, [f"λ{index + 1} = {value:.6g}", views[-1].label])))
    return _gallery(views, titles, signed=True)


def _gallery(views: Sequence[View], titles: Sequence[str], signed: bool = False) -> Any:
    """Panels under one colour bar."""
    columns = len(views) if len(views) <= 4 else 3 if len(views) <= 9 else 4
    rows = math.ceil(len(views) / columns)
    figure = style.new_figure(3.1 * columns + 0.9, 3.1 * rows)
    maps = [view for view in views if len(view.axes) == 2]
    scale = colour_scale(maps, signed) if maps else {}
    for index, (view, title) in enumerate(zip(views, titles, strict=True)):
        axes = figure.add_subplot(rows, columns, index + 1)
        if len(view.axes) == 2:
            image = draw_map(axes, view, scale)
        else:
            draw_curve(axes, view, {})
        axes.set_title(style.literal(title, 3), fontsize="medium")
    if maps:
        figure.colorbar(image, ax=figure.axes, label=maps[0].name, shrink=0.85, aspect=20 * rows)
    return figure
