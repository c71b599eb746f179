import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image
from support import TIME_CASE, Job, fraclap, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.curves import draw_curves
from fraclap_mpi.runs.plots import drawing as pictures

LONG_NAME = "a run with a rather long name, and $5 or $6 in it"


@pytest.fixture
def figures(monkeypatch):
    """Those that would be saved, by name."""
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
    texts = shown_texts(figure)
    for text, box in texts:
        assert all(figure.bbox.padded(0.5).contains(*corner) for corner in box.corners()), text
    for (first, one), (second, other) in itertools.combinations(texts, 2):
        assert not one.padded(-0.5).overlaps(other.padded(-0.5)), (first, second)
    assert all(axes.has_data() for axes in figure.axes)


def decay(name, box, n=16, size=1.0, end=0.6):
    grid = fl.Grid(box, n)
    ball = fl.Ball(np.mean(box, axis=1), 0.45 * min(np.ptp(box, axis=1)))
    A, output = fl.FractionalLaplacian(grid, 1, domain=ball), fl.Output(name, snapshot_every=1)
    return fl.solve_reaction_diffusion(A, size, dt=0.1, end=end, output=output)


@pytest.mark.parametrize(
    "box", [[(-1, 1)], [(-1, 1)] * 2, [(0, 3), (0, 1)], [(0, 1), (0, 3)], [(-1, 1)] * 3]
)
@pytest.mark.slow
def test_nothing_is_clipped_overlaps_or_is_empty(box, figures):
    decay("_a", box)
    decay(LONG_NAME, box, size=2, end=0.2)
    for directories in (["_a"], ["_a", LONG_NAME]):
        assert len(list(pictures.plot(directories, level=0.7))) == 3 + (len(box) == 3)
        for figure in figures.values():
            assert_tidy(figure)
    legend = [text.get_text() for text in figures["diagnostics"].axes[0].get_legend().get_texts()]
    assert [name.replace("\n", " ") for name in legend] == ["_a", LONG_NAME.replace("$", r"\$")]


def test_states_without_a_surface_get_no_panel(figures, caplog):
    highest = decay("out", [(-1, 1)] * 3).diagnostics["max"]
    list(pictures.plot(["out"], level=(highest[2] + highest[3]) / 2))
    assert [a.get_title() for a in figures["isosurface"].axes] == ["t = 0", "t = 0.1", "t = 0.2"]
    assert "isosurface.png" not in str(list(pictures.plot(["out"], level=5)))
    assert "no surface u = 5" in caplog.text


def test_compared_runs_share_a_colour_bar_and_shapes_are_exact(figures):
    decay("small", [(-1, 1)] * 2)
    u = decay("large", [(-1, 1)] * 2, size=3).u
    list(pictures.plot(["small", "large"]))
    first, second, _bar = figures["solution"].axes
    assert first.images[0].get_clim() == second.images[0].get_clim() == (0, u.max())
    for axes in (first, (2 * u).plot()):
        (outline,) = axes.lines
        np.testing.assert_allclose(np.hypot(*outline.get_data()), 0.9, rtol=1e-14)


def test_modes_are_tidy(figures):
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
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


def test_formats_and_resolution():
    fl.run_case(write(TIME_CASE), "out")
    fraclap("plot", "out", "--format", "pdf,svg", "--format", "png", "--dpi", 220)
    assert Path("out/snapshots.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in Path("out/solution.svg").read_text()
    assert Image.open("out/solution.png").width == 6 * 220
    assert "'pdf'" in the_error(fraclap("plot", "out", "--format", "pdff", code=2))


def test_the_notebook_goes_from_a_solve_to_a_figure():
    fraclap("example", "notebook")
    program = """if True:
        import nbclient, nbformat
        notebook = nbclient.execute(nbformat.read("notebook.ipynb", 4), timeout=100)
        for output in (o for cell in notebook.cells for o in cell.get("outputs", [])):
            print(*output.get("data", []), output.get("text", ""), output.get("name", ""))
    """
    private = {"JUPYTER_DATA_DIR": str(Path("jupyter").absolute()), "IPYTHONDIR": "."}
    Job(sys.executable, "-m", "ipykernel", "install", "--user", env=private).finish()
    job = Job(sys.executable, "-c", program, env=private).finish()
    assert job.out.count("image/png") == 2 and "stderr" not in job.out
    assert "u(0, 0) = 0.418567, and the exact value is 0.418567" in job.out
    assert Path("exit-time.pdf").exists()
