"""Figures of fields and runs: what they show, and that no text is clipped or overlaps."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image
from support import need_slepc

import fraclap_mpi as fl
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.curves import draw_curves
from fraclap_mpi.runs.plots import drawing as pictures

LONG_NAME = "a run with a rather long name, and $5 or $6 in it"


@pytest.fixture
def figures(monkeypatch):
    """Collect the figures by name, in place of saving them."""
    kept = {}
    monkeypatch.setattr(style, "save", lambda f, path, _=None: kept.update({Path(path).stem: f}))
    yield kept
    pyplot.close("all")


def shown_texts(figure):
    """Each text that is really drawn, with its place."""
    canvas, drawn, draw = FigureCanvasAgg(figure), {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).frozen()

    canvas.draw()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        canvas.draw()
    return [(text.get_text(), box) for text, box in drawn.items()]


def assert_tidy(figure):
    """Every text lies within the figure, no two overlap, and no panel is empty."""
    texts = shown_texts(figure)
    for text, box in texts:
        assert all(figure.bbox.padded(0.5).contains(*corner) for corner in box.corners()), text
    for (first, one), (second, other) in itertools.combinations(texts, 2):
        assert not one.padded(-0.5).overlaps(other.padded(-0.5)), (first, second)
    assert all(axes.has_data() for axes in figure.axes)


def decay(name, box, n=16, size=1.0, end=0.6):
    """Store a run of pure diffusion from the constant `size`, in a ball inside the box."""
    grid = fl.Grid(box, n)
    ball = fl.Ball(np.mean(box, axis=1), 0.45 * min(np.ptp(box, axis=1)))
    A, output = fl.FractionalLaplacian(grid, 1, domain=ball), fl.Output(name, snapshot_every=1)
    return fl.solve_reaction_diffusion(A, size, dt=0.1, end=end, output=output)


@pytest.mark.slow
@pytest.mark.parametrize(
    "box", [[(-1, 1)], [(-1, 1)] * 2, [(0, 3), (0, 1)], [(0, 1), (0, 3)], [(-1, 1)] * 3]
)
def test_nothing_is_clipped_overlaps_or_is_empty(box, figures):
    decay("_a", box)
    decay(LONG_NAME, box, size=2, end=0.2)
    for directories in (["_a"], ["_a", LONG_NAME]):
        assert len(list(pictures.plot(directories, level=0.7))) == 3 + (len(box) == 3)
        for figure in figures.values():
            assert_tidy(figure)
    legend = [text.get_text() for text in figures["diagnostics"].axes[0].get_legend().get_texts()]
    assert [name.replace("\n", " ") for name in legend] == ["_a", LONG_NAME.replace("$", r"\$")]


@pytest.mark.slow
def test_states_without_a_surface_get_no_panel(figures, caplog):
    highest = decay("out", [(-1, 1)] * 3).diagnostics["max"]
    list(pictures.plot(["out"], level=(highest[2] + highest[3]) / 2))
    assert [a.get_title() for a in figures["isosurface"].axes] == ["t = 0", "t = 0.1", "t = 0.2"]
    assert "isosurface.png" not in str(list(pictures.plot(["out"], level=5)))
    assert "no surface u = 5" in caplog.text


def test_compared_runs_share_a_colour_bar(figures):
    decay("small", [(-1, 1)] * 2)
    u = decay("large", [(-1, 1)] * 2, size=3).u
    list(pictures.plot(["small", "large"]))
    first, second, _bar = figures["solution"].axes
    assert first.images[0].get_clim() == second.images[0].get_clim() == (0, u.max())


def test_a_balls_outline_is_drawn_exactly(figures):
    u = decay("out", [(-1, 1)] * 2).u
    decay("other", [(-1, 1)] * 2, size=3, end=0.1)
    list(pictures.plot(["out", "other"]))
    for axes in (figures["solution"].axes[0], (2 * u).plot()):
        (outline,) = axes.lines
        np.testing.assert_allclose(np.hypot(*outline.get_data()), 0.9, rtol=1e-14)


def test_modes_are_tidy(figures):
    need_slepc()
    fl.solve_eigen(fl.FractionalLaplacian(fl.Grid([(0, 1)] * 3, 8), 1), 5, output="out")
    list(pictures.plot(["out"]))
    assert_tidy(figures["modes"])


def test_convergence_plots_have_labels_and_a_slope(figures):
    steps = np.array([0.4, 0.2, 0.1])
    draw_curves({"": {"max": (steps, 3 * steps**1.45)}}, Path("study"), "dt", "error")
    (axes,) = figures["study"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time step dt", "error")
    assert axes.lines[1].get_label() == "slope 1.5"
    np.testing.assert_allclose(np.diff(np.log2(axes.lines[1].get_ydata())), -1.5)
    assert_tidy(figures["study"])


def test_plot_takes_axes_and_matplotlibs_keywords(figures):
    from matplotlib.colors import LogNorm

    u = fl.Grid([(0, 1), (0, 2)], 16).field("1 + x")
    figure, (left, right) = pyplot.subplots(1, 2)
    assert u.plot(ax=left, cmap="magma", vmin=0, colorbar=False) is left and len(figure.axes) == 2
    assert (left.images[0].get_cmap().name, left.images[0].get_clim()) == ("magma", (0, 1.875))
    np.testing.assert_array_equal(left.images[0].get_array(), u.gather().T)
    fl.Grid([(0, 1)], 8).field("x").plot(ax=right, color="red", label="mine")
    assert (right.lines[0].get_color(), right.lines[0].get_label()) == ("red", "mine")
    axes = u.plot(title="new", norm=LogNorm(), figsize=(3, 4))
    assert axes.figure is pyplot.gcf() and axes.figure.get_figwidth() == 3
    solid = fl.Grid([(0, 1)] * 3, 8).field("z")
    assert len(solid.plot()) == 3 and solid.plot(ax=pyplot.figure().gca()).get_title() == "z = 0.5"


@pytest.mark.parametrize(
    ("title", "shown"),
    [
        (r"$\alpha = 1.5$, $u^2$", r"$\alpha = 1.5$, $u^2$"),
        ("from $5 to $6", r"from \$5 to \$6"),
        ("$HOME/a_b_c/$USER", r"\$HOME/a_b_c/\$USER"),
        ("$HOME/$USER", r"\$HOME/\$USER"),
        (r"$\nonsense$ and $x$", r"\$\nonsense\$ and $x$"),
        (r"$x_1$ costs \$3 or $4", r"$x_1$ costs \$3 or \$4"),
    ],
)
def test_dollars_make_a_formula_only_around_one(title, shown, figures):
    axes = fl.Grid([(0, 1)], 4).field(1).plot(title=title)
    assert axes.get_title() == shown
    assert_tidy(axes.figure)


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [1, 3])
def test_an_unfinished_run_can_be_drawn(ndim):
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * ndim, 12), 1, domain=fl.Ball([0] * ndim, 0.9))
    output = fl.Output("out", snapshot_every=1)
    fl.solve_reaction_diffusion(
        A, 1, dt=0.1, end=9, observer=lambda step: step.step == 2, output=output
    )
    drawn = {path.name: np.asarray(Image.open(path)) for path in pictures.plot(["out"])}
    assert ("isosurface.png" in drawn) == (ndim == 3)
    assert all(
        np.ptp(pixels[..., :3], axis=2).max() > 100 for pixels in drawn.values()
    )  # has colour


def test_a_map_has_x_to_the_right_and_y_up():
    """Only the lower right corner is 1, which the colour map draws in yellow."""
    fl.Grid([(0, 1)] * 2, 32).field("x > 0.5 and y < 0.25").plot("u.png")
    red, green, blue = np.asarray(Image.open("u.png").convert("RGB"), int).transpose(2, 0, 1)
    rows, columns = np.nonzero((red > 240) & (green > 220) & (blue < 60))
    assert np.median(rows) > 0.65 * red.shape[0] and np.median(columns) > 0.5 * red.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_nothing_is_drawn_beyond_a_no_flux_wall(figures, ndim):
    grid, ball = fl.Grid([(-1, 1)] * ndim, 12), fl.Ball([0] * ndim, 0.9)
    A = fl.FractionalLaplacian(grid, 1.5, domain=ball, boundary="no-flux")
    u = fl.solve_poisson(A, "5 + x", potential=1, output="out").u
    u.plot("field.png")
    list(pictures.plot(["out"], level=5.01))
    for name in ("field", "solution"):
        image = figures[name].axes[0].images[0]
        assert image.get_clim()[0] > 4 and image.get_array().mask[0, 0]
    if ndim == 3:  # the wall is no part of a surface, so none has a level below the solution's
        assert "isosurface" in figures
        assert not any("isosurface" in path.name for path in pictures.plot(["out"], level=2))
