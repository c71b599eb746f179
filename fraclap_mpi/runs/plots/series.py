"""Pictures of runs over time: their diagnostics, strips of their snapshots, and a film."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.views import View, colour_scale, draw_curve, draw_map
from fraclap_mpi.runs.plots.stored_run import StoredRun, spread
from fraclap_mpi.storage import file_system

STRIP_FRAMES = 6
_COLUMNS = {"max": "largest value", "step": "length of the step"}
_FILM_FRAMES = 100
_FILM_NODES = 384


def diagnostics(runs: Sequence[StoredRun]) -> Any:
    """The mass, the energy or else the largest value, and the step's length if that adapts."""
    curves: list[tuple[str, dict[str, Any]]] = []  # labels, and columns without species' names
    for run in runs:
        columns, names = run.directory.read_diagnostics(), run.summary.get("species", [])
        for name in [each.shown for each in run.each_field()] if names else [""]:
            own = {key.removesuffix(f"_{name}"): values for key, values in columns.items()}
            label = ", ".join(filter(None, [run.label * (len(runs) > 1 or not name), name]))
            curves.append((label, {**own, "step": np.diff([math.nan, *own.get("time", [])])}))
    shown = ["mass", "energy" if any("energy" in history for _, history in curves) else "max"]
    shown += ["step"] * any("rejected_steps" in run.summary for run in runs)
    figure = style.new_figure(4.5 * len(shown), 3.4)
    for axes, name in zip(figure.subplots(1, len(shown)), shown, strict=True):
        _draw_column(axes, name, [history for _, history in curves])
    style.legend(figure.axes[0], figure.axes[0].lines, [label for label, _ in curves])
    return figure


def _draw_column(axes: Any, name: str, histories: Sequence[Mapping[str, Any]]) -> None:
    lines: list[tuple[Any, Any]] = [
        (h["time"], h[name]) if {name, "time"} <= h.keys() else ([], []) for h in histories
    ]
    label, known = _COLUMNS.get(name, name), [values for _, values in lines if len(values) > 1]
    if known and all(np.ptp(values) < 1e-7 * abs(values[0]) for values in known):  # conserved
        lines = [(times, np.subtract(values, values[:1])) for times, values in lines]
        label = f"drift of the {label}"
    for index, (times, values) in enumerate(lines):
        axes.plot(times, values, color=f"C{index}", marker="o" if len(times) == 1 else "")
    axes.set(xlabel="t", ylabel=label, yscale="log" if name == "step" else "linear")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)


def strips(runs: Sequence[StoredRun], nodes: int) -> Any:
    """A row of snapshots for each run, under one colour bar for each field's name."""
    rows = [
        [run.panel(path, nodes) for path in spread(run.snapshots, STRIP_FRAMES)] for run in runs
    ]
    columns = max(map(len, rows))
    figure = style.new_figure(2 * columns + 1.2, 2.1 * len(runs) + 0.2)
    for name in dict.fromkeys(run.name for run in runs):
        tops = [top for top, run in enumerate(runs) if run.name == name]
        scale, first = colour_scale([view for top in tops for view in rows[top]]), len(figure.axes)
        image = None
        for top, index, view in ((t, i, view) for t in tops for i, view in enumerate(rows[t])):
            axes = figure.add_subplot(len(runs), columns, top * columns + index + 1)
            image = _draw_frame(axes, view, scale) or image
            if runs[top].mesh.ndim > 1:
                axes.set(xticks=[], yticks=[], xlabel="")
            label = runs[top].label + f", {name}" * (
                runs[top].mesh.ndim == 1 and len(tops) < len(runs)
            )
            axes.set_ylabel("" if index else style.literal(label, 2))
            axes.set_title(view.label, fontsize="medium")
        if image:
            bar = {"label": name, "shrink": 0.8, "aspect": 12 * len(tops)}
            figure.colorbar(image, ax=figure.axes[first:], **bar)
    return figure


def animation(runs: Sequence[StoredRun], path: Path) -> Path:
    from matplotlib.animation import PillowWriter

    films = [
        [run.panel(p, _FILM_NODES) for p in spread(run.snapshots, _FILM_FRAMES)] for run in runs
    ]
    scale = colour_scale([view for film in films for view in film])
    figure, writer = style.new_figure(3.6 * len(runs) + 0.8, 3.6), PillowWriter(fps=8)
    panels = figure.subplots(1, len(runs), squeeze=False)[0]
    with file_system.reporting("write", path), writer.saving(figure, str(path), dpi=90):
        for index in range(max(map(len, films))):
            for axes, run, film in zip(panels, runs, films, strict=True):
                view = film[min(index, len(film) - 1)]
                axes.clear()
                image = _draw_frame(axes, view, scale)
                axes.set_title(style.literal(f"{run.label}, {view.label}", 3.6), fontsize="medium")
            if image and index == 0:
                figure.colorbar(image, ax=list(panels), label=runs[0].name, shrink=0.8)
            writer.grab_frame()
    return path


def _draw_frame(axes: Any, view: View, scale: dict[str, Any]) -> Any:
    """A map's image, or None for a curve, which gets the scale as its limits."""
    if len(view.axes) == 2:
        return draw_map(axes, view, scale)
    draw_curve(axes, view, {})
    axes.update_datalim([(view.axes["x"][0], scale[end]) for end in ("vmin", "vmax")])
    axes.autoscale_view()
    axes.locator_params(axis="x", nbins=3)
    return None
