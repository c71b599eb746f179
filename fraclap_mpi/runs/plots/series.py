"""Pictures of runs over time: their diagnostics, strips of their snapshots, and a film."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.views import View, colour_scale, draw_curve, draw_map
from fraclap_mpi.runs.plots.stored_run import StoredRun, evenly_spaced
from fraclap_mpi.storage import file_system

STRIP_FRAMES = 6
_COLUMN_LABELS = {"max": "largest value", "step": "length of the step"}
_FILM_FRAMES = 100
_FILM_NODES = 384


def diagnostics(runs: Sequence[StoredRun]) -> Any:
    """Plot against time the mass, the energy or else the maximum, and any adaptive step size."""
    labels, histories = [], []  # for each run and species, with columns such as "mass"
    for run in runs:
        columns = run.directory.read_diagnostics()
        names = [field.shown for field in run.per_field()] if run.summary.get("species") else [""]
        for name in names:
            history = {key.removesuffix(f"_{name}"): values for key, values in columns.items()}
            histories.append({**history, "step": np.diff([math.nan, *history.get("time", [])])})
            labels.append(name if name and len(runs) == 1 else style.joined(run.label, name))
    shown = ["mass", "energy" if any("energy" in history for history in histories) else "max"]
    if any("rejected_steps" in run.summary for run in runs):
        shown.append("step")
    figure = style.new_figure(4.5 * len(shown), 3.4)
    for axes, name in zip(figure.subplots(1, len(shown)), shown, strict=True):
        _draw_column(axes, name, histories)
    style.legend(figure.axes[0], figure.axes[0].lines, labels)
    return figure


def _draw_column(axes: Any, name: str, histories: Sequence[Mapping[str, Any]]) -> None:
    """Plot one diagnostic of each run against time, or its drift if all runs conserve it."""
    lines: list[tuple[Any, Any]] = [
        (h["time"], h[name]) if {name, "time"} <= h.keys() else ([], []) for h in histories
    ]
    label = _COLUMN_LABELS.get(name, name)
    known = [values for _, values in lines if len(values) > 1]
    if known and all(np.ptp(values) < 1e-7 * abs(values[0]) for values in known):  # conserved
        lines = [(times, np.subtract(values, values[:1])) for times, values in lines]
        label = f"drift of the {label}"
    for index, (times, values) in enumerate(lines):
        axes.plot(times, values, color=f"C{index}", marker="o" if len(times) == 1 else "")
    axes.set(xlabel="t", ylabel=label, yscale="log" if name == "step" else "linear")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)


def strips(runs: Sequence[StoredRun], nodes: int) -> Any:
    """Draw a row of snapshots for each run. Rows that show the same field share a colour bar."""
    rows = [_views(run, STRIP_FRAMES, nodes) for run in runs]
    columns = max(map(len, rows))
    figure = style.new_figure(2 * columns + 1.2, 2.1 * len(runs) + 0.2)
    for name in dict.fromkeys(run.name for run in runs):
        group = [row for row, run in enumerate(runs) if run.name == name]
        scale = colour_scale([view for row in group for view in rows[row]])
        first_axes, image = len(figure.axes), None
        for row in group:
            is_curve = runs[row].mesh.ndim == 1  # which has no colour bar to name its field
            label = runs[row].label + (f", {name}" if is_curve and len(group) < len(runs) else "")
            for column, view in enumerate(rows[row]):
                axes = figure.add_subplot(len(runs), columns, row * columns + column + 1)
                image = _draw_frame(axes, view, scale) or image
                if not is_curve:
                    axes.set(xticks=[], yticks=[], xlabel="")
                axes.set_ylabel("" if column else style.literal(label, 2))
                axes.set_title(view.label, fontsize="medium")
        if image:
            bar = {"label": name, "shrink": 0.8, "aspect": 12 * len(group)}
            figure.colorbar(image, ax=figure.axes[first_axes:], **bar)
    return figure


def animation(runs: Sequence[StoredRun], path: Path) -> Path:
    """Save the runs' snapshots side by side as an animated GIF, and return its path."""
    from matplotlib.animation import PillowWriter

    films = [_views(run, _FILM_FRAMES, _FILM_NODES) for run in runs]
    scale = colour_scale([view for film in films for view in film])
    figure, writer = style.new_figure(3.6 * len(runs) + 0.8, 3.6), PillowWriter(fps=8)
    panels = figure.subplots(1, len(runs), squeeze=False)[0]
    with file_system.reporting_faults("write", path), writer.saving(figure, str(path), dpi=90):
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


def _views(run: StoredRun, frames: int, nodes: int) -> list[View]:
    """Read the curves or planes of at most `frames` evenly spaced snapshots of a run."""
    return [run.panel(path, nodes) for path in evenly_spaced(run.snapshots, frames)]


def _draw_frame(axes: Any, view: View, scale: dict[str, Any]) -> Any:
    """Draw a view on a common scale. Return a map's image, or None for a curve."""
    if len(view.axes) == 2:
        return draw_map(axes, view, scale)
    draw_curve(axes, view, {})
    axes.update_datalim([(view.axes["x"][0], scale[end]) for end in ("vmin", "vmax")])
    axes.autoscale_view()
    axes.locator_params(axis="x", nbins=3)
    return None
