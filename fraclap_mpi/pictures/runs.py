"""Pictures of one run or of several, from their directories."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fraclap_mpi.files import atomic
from fraclap_mpi.grid.mesh import Array, Mesh
from fraclap_mpi.pictures import drawing
from fraclap_mpi.pictures.drawing import View
from fraclap_mpi.pictures.stored import StoredField, StoredRun, open_field

_STRIP_FRAMES = 6
_ANIMATION_FRAMES = 100
_MOST_MODES = 24
_SURFACE_NODES = 96
# Small panels need fewer nodes than a full picture.
_PANEL_NODES = 384


def plot(
    directories: Sequence[str | os.PathLike[str]],
    folder: Path | None = None,
    *,
    quick: bool = False,
    animate: bool = False,
    level: float | None = None,
) -> Iterator[Path]:
    """Draw all that the runs allow, and yield each file. `quick` leaves out the costly pictures."""
    runs = [StoredRun(directory) for directory in directories]
    if len({run.label for run in runs}) < len(runs):
        for run in runs:
            run.label = run.directory.path.resolve().name
    folder = folder or (runs[0].directory.path if len(runs) == 1 else Path("comparison"))
    atomic.make_folder(folder)
    yield _solutions(runs, folder / "solution.png")
    if len(runs) == 1 and "eigenvalues" in runs[0].summary:
        yield _modes(runs[0], folder / "modes.png")
    if stepped := [run for run in runs if run.directory.diagnostics.exists()]:
        yield _diagnostics(stepped, folder / "diagnostics.png")
    if quick:
        return
    if solids := [run for run in runs if run.mesh.ndim == 3]:
        yield _isosurfaces(solids, folder / "isosurface.png", level)
    if filmed := [run for run in runs if run.snapshots]:
        yield _strips(filmed, folder / "snapshots.png")
        if animate:
            yield _animation(filmed, folder / "snapshots.gif")


def _solutions(runs: Sequence[StoredRun], path: Path) -> Path:
    if len(runs) == 1:
        with open_field(runs[0].latest) as field:
            drawing.draw_field(
                drawing.views(field.mesh, field.pick, field.outline), path, runs[0].title
            )
        return path
    views = [_panel(run.latest) for run in runs]
    return _gallery(views, [run.label for run in runs], path)


def _modes(run: StoredRun, path: Path) -> Path:
    values = run.summary["eigenvalues"][:_MOST_MODES]
    with open_field(run.directory.solution) as field:
        views = [_mode(field, index) for index in range(len(values))]
    titles = [f"λ{k + 1} = {value:.6g} {views[k].label}" for k, value in enumerate(values)]
    return _gallery(views, titles, path, signed=True)


def _mode(field: StoredField, index: int) -> View:
    """In 3D, the middle plane on which the mode is largest: on another it may vanish."""
    stack = field.file["eigenfunctions"]
    views = drawing.views(field.mesh, lambda nodes: stack[(index, *nodes)], field.outline)
    return max(views, key=lambda view: float(np.abs(view.values).max()))


def _gallery(
    views: Sequence[View], titles: Sequence[str], path: Path, signed: bool = False
) -> Path:
    """Panels that each have a colour scale of their own."""
    columns = len(views) if len(views) <= 4 else 3 if len(views) <= 9 else 4
    rows = math.ceil(len(views) / columns)
    figure = drawing.new_figure(3.6 * columns, 3 * rows)
    for index, (view, title) in enumerate(zip(views, titles, strict=True)):
        axes = figure.add_subplot(rows, columns, index + 1)
        if image := drawing.draw_view(axes, view, drawing.colour_scale([view], signed)):
            figure.colorbar(image, shrink=0.85)
        axes.set_title(title)
    drawing.save(figure, path)
    return path


def _diagnostics(runs: Sequence[StoredRun], path: Path) -> Path:
    histories = [run.directory.read_diagnostics() for run in runs]
    names = ["mass", "energy" if any("energy" in history for history in histories) else "max"]
    figure = drawing.new_figure(9, 3.4)
    for axes, name in zip(figure.subplots(1, 2), names, strict=True):
        for index, (run, history) in enumerate(zip(runs, histories, strict=True)):
            if name in history:
                axes.plot(history["time"], history[name], label=run.label, color=f"C{index}")
        axes.set(xlabel="t", ylabel="max u" if name == "max" else name)
        axes.locator_params(axis="x", nbins=6)
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    drawing.save(figure, path)
    return path


def _strips(runs: Sequence[StoredRun], path: Path) -> Path:
    strips = [[_panel(frame) for frame in _spread(run.snapshots, _STRIP_FRAMES)] for run in runs]
    columns = max(map(len, strips))
    figure = drawing.new_figure(2 * columns + 1, 2.1 * len(runs) + 0.2)
    grid = figure.subplots(len(runs), columns, squeeze=False)
    scale = drawing.colour_scale([view for strip in strips for view in strip])
    for run, strip, row in zip(runs, strips, grid, strict=True):
        for axes, view in zip(row, strip, strict=False):
            if image := drawing.draw_view(axes, view, scale):
                axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        for axes in row[len(strip) :]:
            axes.set_axis_off()
        row[0].set_ylabel(run.label)
    if image:
        figure.colorbar(image, ax=grid, label="u", shrink=0.8)
    drawing.save(figure, path)
    return path


def _animation(runs: Sequence[StoredRun], path: Path) -> Path:
    from matplotlib.animation import PillowWriter

    films = [[_panel(frame) for frame in _spread(run.snapshots, _ANIMATION_FRAMES)] for run in runs]
    scale = drawing.colour_scale([view for film in films for view in film])
    figure, writer = drawing.new_figure(3.6 * len(runs) + 0.8, 3.6), PillowWriter(fps=8)
    panels = figure.subplots(1, len(runs), squeeze=False)[0]
    with atomic.writing(path), writer.saving(figure, str(path), dpi=90):
        for index in range(max(map(len, films))):
            for axes, run, film in zip(panels, runs, films, strict=True):
                axes.clear()
                image = drawing.draw_view(axes, film[min(index, len(film) - 1)], scale)
                axes.set_title(f"{run.label}, {axes.get_title()}")
            if image and index == 0:
                figure.colorbar(image, ax=list(panels), label="u", shrink=0.8)
            writer.grab_frame()
    return path


def _isosurfaces(runs: Sequence[StoredRun], path: Path, level: float | None) -> Path:
    """A row a run, over its snapshots, closed in on the surfaces."""
    from matplotlib.colors import LightSource

    style = {"color": "orange", "antialiased": False, "lightsource": LightSource(20, -45)}
    rows = [_spread(run.snapshots, _STRIP_FRAMES) or [run.latest] for run in runs]
    columns = max(map(len, rows))
    size = 5 if columns == 1 else 2.7
    figure = drawing.new_figure(size * columns, size * len(rows) + 0.2)
    for row, (run, frames) in enumerate(zip(runs, rows, strict=True)):
        value = _middle_value(frames[0]) if level is None else level
        surfaces = [_surface(frame, value) for frame in frames]
        points = [surface[0] for surface in surfaces if len(surface[0])]
        limits = _limits(run.mesh, np.concatenate(points)) if points else np.array(run.mesh.box)
        for column, (vertices, faces, when) in enumerate(surfaces, start=row * columns + 1):
            axes = figure.add_subplot(len(rows), columns, column, projection="3d")
            if len(vertices):
                axes.plot_trisurf(*vertices.T, triangles=faces, **style)
            sides = np.diff(limits).ravel()
            axes.set_box_aspect(np.maximum(sides, sides.max() / 8), zoom=0.8)
            axes.view_init(elev=25, azim=-120)
            axes.tick_params(labelsize="small", pad=-2)
            for name, edges in zip("xyz", limits, strict=True):
                ticks = [
                    _rounded(tick, np.ptp(edges))
                    for tick in np.linspace(edges[0], edges[1], 5)[1::2]
                ]
                axes.set(**{f"{name}lim": edges, f"{name}ticks": ticks})
                getattr(axes, f"set_{name}label")(name, labelpad=-4)
            title = filter(None, [run.label, when, f"u = {value:g}"])
            axes.set_title(", ".join(title), fontsize="medium")
    drawing.save(figure, path)
    return path


def _middle_value(path: Path) -> float:
    with open_field(path) as field:
        values = field.pick(drawing.thinned(field.mesh, _SURFACE_NODES))
    return _rounded((values.min() + values.max()) / 2, np.ptp(values))


def _surface(path: Path, level: float) -> tuple[Array, Array, str]:
    """Its vertices, its triangles and its time."""
    from skimage.measure import marching_cubes

    with open_field(path) as field:
        nodes, mesh, when = drawing.thinned(field.mesh, _SURFACE_NODES), field.mesh, _when(field)
        values = field.pick(nodes)
    if min(values.shape) == 1 or not values.min() < level < values.max():
        return np.empty((0, 3)), np.empty((0, 3)), when
    spacing = tuple(mesh.h * axis.step for axis in nodes)
    vertices, faces, _, _ = marching_cubes(values, level, spacing=spacing)
    return np.add(vertices, [mesh.axis(axis, nodes[axis])[0] for axis in range(3)]), faces, when


def _limits(mesh: Mesh, points: Array) -> Array:
    """A cube around the points, cut to the box."""
    low, high = points.min(axis=0), points.max(axis=0)
    reach = 0.56 * max((high - low).max(), mesh.h)
    return np.array(
        [
            np.clip([_rounded(middle + side * reach, reach) for side in (-1, 1)], *edges)
            for middle, edges in zip((low + high) / 2, mesh.box, strict=True)
        ]
    )


def _rounded(value: float, scale: float) -> float:
    """To about two digits of `scale`."""
    return round(float(value), 1 - math.floor(math.log10(scale or 1))) + 0.0


def _panel(path: Path) -> View:
    with open_field(path) as field:
        view = drawing.plane(field.mesh, field.pick, field.outline, most=_PANEL_NODES)
        view.label = ", ".join(filter(None, [_when(field), view.label]))
    return view


def _when(field: StoredField) -> str:
    return "" if field.time is None else f"t = {field.time:.4g}"


def _spread(frames: Sequence[Path], most: int) -> list[Path]:
    """From the first to the last, at equal strides if a few frames fewer allow that."""
    count = min(most, len(frames))
    even = (c for c in range(count, max(count - 3, 1), -1) if (len(frames) - 1) % (c - 1) == 0)
    picks = np.linspace(0, len(frames) - 1, next(even, count)).round().astype(int)
    return [frames[index] for index in picks]
