"""Pictures of runs over time: their diagnostics, strips of their snapshots, and a film."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fraclap_mpi.files import system
from fraclap_mpi.pictures import style
from fraclap_mpi.pictures.stored import StoredRun, spread
from fraclap_mpi.pictures.views import View, colour_scale, draw_curve, draw_map

STRIP_FRAMES = 6
_FILM_FRAMES = 100
_FILM_NODES = 384


def diagnostics(runs: Sequence[StoredRun]) -> Any:
    histories = [run.directory.read_diagnostics() for run in runs]
    names = ["mass", "energy" if any("energy" in history for history in histories) else "max"]
    figure = style.new_figure(9, 3.4)
    for axes, name in zip(figure.subplots(1, 2), names, strict=True):
        for index, history in enumerate(histories):
            times, values = (history["time"], history[name]) if name in history else ([], [])
            axes.plot(times, values, color=f"C{index}", marker="o" if len(times) == 1 else "")
        axes.set(xlabel="t", ylabel="max u" if name == "max" else name)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
    style.legend(figure.axes[0], figure.axes[0].lines, [run.label for run in runs])
    return figure


def strips(runs: Sequence[StoredRun], nodes: int) -> Any:
    """A row of snapshots for each run, under one colour bar."""
    rows = [
        [run.panel(path, nodes) for path in spread(run.snapshots, STRIP_FRAMES)] for run in runs
    ]
    columns, scale = max(map(len, rows)), colour_scale([view for row in rows for view in row])
    figure, image = style.new_figure(2 * columns + 1.2, 2.1 * len(runs) + 0.2), None
    for top, (run, row) in enumerate(zip(runs, rows, strict=True)):
        for index, view in enumerate(row):
            axes = figure.add_subplot(len(runs), columns, top * columns + index + 1)
            image = _draw_frame(axes, view, scale) or image
            if run.mesh.ndim > 1:
                axes.set(xticks=[], yticks=[], xlabel="")
            axes.set_ylabel("" if index else style.literal(run.label, 2))
            axes.set_title(view.label, fontsize="medium")
    if image:
        figure.colorbar(image, ax=figure.axes, label="u", shrink=0.8, aspect=12 * len(runs))
    return figure


def animation(runs: Sequence[StoredRun], path: Path) -> Path:
    from matplotlib.animation import PillowWriter

    films = [
        [run.panel(p, _FILM_NODES) for p in spread(run.snapshots, _FILM_FRAMES)] for run in runs
    ]
    scale = colour_scale([view for film in films for view in film])
    figure, writer = style.new_figure(3.6 * len(runs) + 0.8, 3.6), PillowWriter(fps=8)
    panels = figure.subplots(1, len(runs), squeeze=False)[0]
    with system.reporting("write", path), writer.saving(figure, str(path), dpi=90):
        for index in range(max(map(len, films))):
            for axes, run, film in zip(panels, runs, films, strict=True):
                view = film[min(index, len(film) - 1)]
                axes.clear()
                image = _draw_frame(axes, view, scale)
                axes.set_title(style.literal(f"{run.label}, {view.label}", 3.6), fontsize="medium")
            if image and index == 0:
                figure.colorbar(image, ax=list(panels), label="u", shrink=0.8)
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
