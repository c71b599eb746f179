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
from fraclap_mpi.plotting.views import View, colour_scale, draw_curve, draw_map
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
    """Draw every picture that the runs' files allow, and yield the path of each as it is saved.

    `quick` leaves out the isosurfaces and the snapshots. The other keywords are the options of
    `fraclap plot`.
    """
    formats = [require_choice("--format", kind, PICTURE_FORMATS) for kind in formats or ["png"]]
    dpi = style.DPI if dpi is None else dpi
    if not _DPI_RANGE[0] <= dpi <= _DPI_RANGE[1]:
        raise InputError("--dpi must lie between {} and {}. 300 suits print.".format(*_DPI_RANGE))
    runs = open_runs(directories, field)
    folder = folder or (runs[0].directory.path if len(runs) == 1 else Path("comparison"))
    file_system.make_folder(folder)
    for name, figure in _figures(runs, round(style.NODES_PER_DPI * dpi), quick, level):
        for kind in dict.fromkeys(formats):
            style.save(figure, folder / f"{name}.{kind}", dpi)
            yield folder / f"{name}.{kind}"
    if animate and (with_snapshots := [run for run in runs if run.snapshots]):
        yield series.animation(with_snapshots, folder / "snapshots.gif")


def _figures(
    runs: Sequence[StoredRun], nodes: int, quick: bool, level: float | None
) -> Iterator[tuple[str, Any]]:
    """Yield the name and the figure of each still picture.

    A whole picture shows at most `nodes` nodes along an axis, and a small panel half as many.
    """
    yield "solution", _solution(runs[0], nodes) if len(runs) == 1 else _comparison(runs, nodes // 2)
    if len(runs) == 1 and "eigenvalues" in runs[0].summary:
        yield "modes", _modes(runs[0], nodes // 2)
    if time_dependent := [run for run in runs if file_system.exists(run.directory.diagnostics)]:
        yield "diagnostics", series.diagnostics(time_dependent)
    if quick:
        return
    if figure := isosurfaces([run for run in runs if run.mesh.ndim == 3], level):
        yield "isosurface", figure
    if with_snapshots := [run for run in runs if run.snapshots]:
        rows = with_snapshots[0].per_field() if len(runs) == 1 else with_snapshots
        yield "snapshots", series.strips(rows, nodes // 2)


def _solution(run: StoredRun, nodes: int) -> Any:
    """Draw one run's latest fields side by side, or in 3D a row of three slices for each."""
    fields = [field.sampler(run.latest).planes(nodes) for field in run.per_field()]
    title = run.title.replace("$", r"\$")
    columns = 1 if run.mesh.ndim == 3 else 2 if len(fields) == 4 else min(len(fields), 3)
    rows = math.ceil(len(fields) / columns)
    width, height = figure_size(fields[0])
    scale = 0.85 if columns > 1 else 1
    figure = style.new_figure(width * columns * scale, height * rows * scale)
    for index, views in enumerate(fields):
        places = range(index * len(views) + 1, (index + 1) * len(views) + 1)
        panels = [figure.add_subplot(rows, columns * len(views), place) for place in places]
        draw_views(panels, views, title if len(fields) == 1 else "", {}, colorbar=True)
    if len(fields) > 1:
        figure.suptitle(title)
    return figure


def _comparison(runs: Sequence[StoredRun], nodes: int) -> Any:
    """Draw the latest states of several runs: as curves on one pair of axes, or as a gallery."""
    views = [run.panel(run.latest, nodes) for run in runs]
    names = [style.joined(run.label, view.label) for run, view in zip(runs, views, strict=True)]
    if any(run.mesh.ndim > 1 for run in runs):
        return _gallery(views, names)
    figure = style.new_figure(6, 4)
    axes = figure.subplots()
    style.legend(axes, [draw_curve(axes, view, {}) for view in views], names)
    return figure


def _modes(run: StoredRun, nodes: int) -> Any:
    """Draw a gallery of a run's first eigenfunctions, titled with their eigenvalues."""
    views, titles = [], []
    for index, value in enumerate(run.summary["eigenvalues"][:_MOST_MODES]):
        sampler = run.sampler(run.directory.solution, "eigenfunctions", index)
        # In 3D, the middle plane on which the mode is largest: on another it may vanish.
        planes = sampler.planes(nodes)
        views.append(max(planes, key=lambda view: np.abs(np.nan_to_num(view.values)).max()))
        titles.append(style.joined(f"λ{index + 1} = {value:.6g}", views[-1].label))
    return _gallery(views, titles, signed=True)


def _gallery(views: Sequence[View], titles: Sequence[str], signed: bool = False) -> Any:
    """Draw views as a grid of titled panels that share one colour bar."""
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
