"""The boundary correction on domains without a closed form."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import solids
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from PIL import Image, ImageDraw
from support import POISSON_CASE, fraclap, on_ranks, run, solution, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.studies import exact

DISC, L_SHAPE = "x^2 + y^2 < 1", [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]


def operator(n, alpha, domain, corrected=True, ndim=2, reach=1, **options):
    grid = fl.Grid([(-reach, reach)] * ndim, n, **options)
    return fl.FractionalLaplacian(
        grid, alpha, domain=domain, boundary_correction=corrected, planning="repeatable"
    )


def errors_on_ball(n, alpha, domain, **options):
    u, f = exact.on_unit_ball(alpha)
    return fl.solve_poisson(operator(n, alpha, domain, **options), f, exact=u).errors


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.9])
@pytest.mark.slow
def test_a_disc_as_a_formula_is_nearly_as_good_as_the_ball(alpha):
    ours, closed = (errors_on_ball(512, alpha, domain) for domain in (DISC, fl.Ball((0, 0), 1)))
    assert all(ours[norm] < 1.5 * closed[norm] for norm in ours)


@pytest.mark.slow
def test_a_ball_as_a_formula_and_as_a_surface():
    closed = errors_on_ball(80, 1.5, fl.Ball((0, 0, 0), 1), ndim=3)
    for domain in ("hypot(x, y, z) < 1", solids.write_stl("ball.stl", solids.sphere(30_000))):
        ours = errors_on_ball(80, 1.5, domain, ndim=3)
        assert all(ours[norm] < 2 * closed[norm] for norm in ours)


def test_an_interval_between_nodes():
    plain, ours = (
        errors_on_ball(203, 1.2, "abs(x) < 1", corrected=c, ndim=1, reach=1.3)
        for c in (False, True)
    )
    assert ours["l2"] < plain["l2"] / 8


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_turned_square_has_the_upright_ones_mass(alpha):
    angles = 0.4 + np.pi / 4 + np.pi / 2 * np.arange(4)
    polygon = fl.Polygon(2**0.5 * np.c_[np.cos(angles), np.sin(angles)])
    formula = "max(abs(x*cos(0.4) + y*sin(0.4)), abs(y*cos(0.4) - x*sin(0.4))) < 1"
    coarse, fine = (fl.solve_poisson(operator(n, alpha, None), 1).u.integral() for n in (256, 512))
    expected = fine + (fine - coarse) / (2 ** (1 + alpha / 2) - 1)
    plain, *ours = (
        abs(fl.solve_poisson(operator(192, alpha, domain, c, reach=1.5), 1).u.integral() - expected)
        for domain, c in ((polygon, False), (polygon, True), (formula, True))
    )
    assert max(ours) < plain / 30


@pytest.mark.parametrize(("alpha", "value", "gain"), [(0.6, 1.59599, 4), (1.4, 4.00794, 20)])
def test_the_l_shapes_eigenvalue(alpha, value, gain):
    """The values are limits of n = 256, 512 and 1024, from `scripts/benchmark outlines`."""
    pytest.importorskip("slepc4py", reason="eigenvalues need SLEPc")
    plain, ours = (
        abs(
            fl.solve_eigen(operator(256, alpha, fl.Polygon(L_SHAPE), c), 1, rtol=1e-5).values[0]
            - value
        )
        for c in (False, True)
    )
    assert plain / value == pytest.approx(0.003, abs=5e-4) and ours < plain / gain


def draw_disc(pixels):
    drawing = Image.new("1", (pixels, pixels))
    ImageDraw.Draw(drawing).ellipse((0, 0, pixels - 1, pixels - 1), "white")
    drawing.save("disc.png")
    return Path("disc.png")


def test_a_drawn_mask_and_an_array_gain():
    array = fl.Grid([(-1, 1)] * 2, 128).field(DISC).gather()
    for domain, gain in ((draw_disc(600), 10), (array, 2)):
        plain, ours = (errors_on_ball(128, 1.5, domain, corrected=c)["l2"] for c in (False, True))
        assert ours < plain / gain


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_exterior_data_on_any_domain(alpha):
    (smooth, image), (layer, f) = exact.gaussian(alpha), exact.on_unit_ball(alpha)
    plain, ours = (
        fl.solve_poisson(
            operator(256, alpha, DISC, c, reach=4.1),
            lambda x, y: image(x - 0.5, y) + f(x, y),
            exterior=lambda x, y: np.where(np.hypot(x, y) < 0.999, np.nan, smooth(x - 0.5, y)),
            exact=lambda x, y: smooth(x - 0.5, y) + layer(x, y),
        ).errors["max"]
        for c in (False, True)
    )
    assert ours < plain / 15


def any_ranks_on_ranks():
    holed = fl.Polygon(L_SHAPE, holes=[[(-0.7, -0.7), (-0.2, -0.6), (-0.5, -0.1)]])
    for ndim, n, domain in (
        (2, 90, "0.3 < hypot(x, y - 0.1) < 1.1"),
        (2, 9, lambda x, y: x + y < 0.5),
        (2, 70, holed),
        (2, 50, Path("disc.png")),
        (2, 50, Path("mask.npy")),
        (3, 30, Path("ball.stl")),
        (3, 24, "x*y*z < 0.1"),
    ):
        results = []
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            A = operator(n, 1.6, domain, ndim=ndim, comm=comm, decomposition="pencil")
            options = {"exterior": "x*exp(-30*y^2)*(1 - x^2)^9", "rtol": 1e-11}
            steady = fl.solve_poisson(A, "1 + x", preconditioner="multigrid", **options)
            assert steady.iterations <= 22, (domain, steady.iterations)
            results.append(steady.u.gather())
        np.testing.assert_allclose(*results, atol=1e-9, err_msg=str(domain))
    stepped = fl.solve_reaction_diffusion(
        A, 0, "1 + x", dt=0.2, end=5, damped_start=True, **options
    )
    assert (stepped.u - steady.u).norm() < 1e-4


def test_any_rank_count_gives_the_same():
    draw_disc(333)
    np.save("mask.npy", fl.Grid([(-1, 1)] * 2, 50).field("abs(x) + y^2 < 0.9").local)
    solids.write_stl("ball.stl", solids.sphere(500), as_text=True)
    on_ranks(4, any_ranks_on_ranks)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(6, 30), st.floats(0.1, 2))
def test_any_star_gives_a_positive_definite_matrix(seed, n, alpha):
    from matplotlib.path import Path as Outline

    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(9) + rng.uniform(0, 0.9, 9)) / 9
    vertices = rng.uniform(0.3, 1, (9, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    A = operator(n, alpha, fl.Polygon(vertices))
    points = np.stack(np.broadcast_arrays(*A.grid.coordinates), axis=-1).reshape(-1, 2)
    inside = Outline(vertices).contains_points(points)
    np.testing.assert_array_equal(discrete_operator(A).domain.inside.ravel(), inside)
    matrix = (A.as_linear_operator() @ np.eye(A.grid.size)[:, inside])[inside]
    assert np.linalg.eigvalsh(matrix)[0] > 0 and fl.solve_poisson(A, 1).u.min() >= 0


@pytest.mark.parametrize("as_text", [False, True])
def test_nodes_on_a_facet_are_outside_on_every_side(as_text):
    solid, plane = fl.Grid([(-1, 1)] * 3, 20), fl.Grid([(-1, 1)] * 2, 20)
    brick = solids.write_stl("brick", solids.brick((-0.3, 0.3), (-0.7, 1), (-0.1, 0.6)), as_text)
    for grid, shape, formula in (
        (solid, brick, "abs(x) < 0.3 and y > -0.7 and -0.1 < z < 0.6"),
        (plane, fl.Polygon(L_SHAPE[::-1]), "x < 0 or y < 0"),
        (
            plane,
            fl.Polygon([(0.7, 0), (0, 0.7), (-0.7, 0), (0, -0.7), (0.7, 0)]),
            "abs(x) + abs(y) < 0.7",
        ),
    ):
        np.testing.assert_array_equal(Domain(grid, shape).inside, Domain(grid, formula).inside)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fl.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"itself at \(0.5, 0.5\)"),
        (
            lambda: fl.Polygon(L_SHAPE, [[(0.5, 0.5), (0.9, 0.5), (0.5, 0.9)]]),
            r"outside.*\(0.5, 0.5\)",
        ),
        (lambda: fl.Polygon([(0, 0), (1, 1)]), "at least three"),
        (lambda: operator(8, 1, fl.Polygon(L_SHAPE), reach=0.5), "sticks out"),
        (lambda: operator(8, 1, fl.Polygon(L_SHAPE), ndim=3), "2 coordinates"),
        (
            lambda: operator(
                8, 1, solids.write_stl("a.stl", solids.brick(*[(0, 1)] * 3)[1:]), ndim=3
            ),
            r"not closed: the edge from \(., ., .\)",
        ),
        (lambda: operator(8, 1, Path(write("solid\nvertex 1 2 x", "a.stl")), ndim=3), "Line 2"),
        (lambda: operator(8, 1, lambda x, y: np.ones((7, 7))), "between the nodes"),
    ],
)
def test_bad_shapes_are_refused_with_the_place(make, message):
    with pytest.raises(fl.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "domain",
    [
        "abs(x) > 0.5 or abs(y - 0.1*x) < 0.02",
        "abs(y - 0.03) > 0.005 or x > 0.6",
        fl.Polygon(
            [(-1, -1), (1, -1), (1, 0.02), (0, 0.02), (0, 0.04), (1, 0.04), (1, 1), (-1, 1)]
        ),
    ],
    ids=["a neck", "a slit between nodes", "a polygon's slit"],
)
def test_a_thin_feature_gets_a_warning_with_an_n_that_does(domain, caplog):
    operator(32, 1, domain)
    (n,) = re.findall(r"too thin.*n = (\d+) would do", caplog.text)
    caplog.clear()
    for shape in (domain, DISC, fl.Polygon(L_SHAPE), "y > 2*abs(x) - 0.9"):
        operator(int(n), 1, shape)
    assert int(n) < 700 and not caplog.text


def test_a_case_with_a_polygon_is_stored_and_drawn():
    shape = '[domain]\nshape = "polygon"\nvertices = [[-1, -1], [1, -1], ["2*alpha - 3", 0.5]]\n'
    write(POISSON_CASE + shape + "boundary_correction = true")
    run(ranks=2)
    triangle = fl.Polygon([(-1, -1), (1, -1), (0, 0.5)])
    A = fl.FractionalLaplacian(fl.load("out").grid, 1.5, domain=triangle, boundary_correction=True)
    np.testing.assert_allclose(solution(), fl.solve_poisson(A, "1 + x^2 - y").u, atol=1e-8)
    assert fl.load("out").u.boundary.vertices == triangle.vertices
    assert "domain.holes" in the_error(
        run("--set", "domain.holes=[[[0,0],[0.1,-0.5],[-0.2,-0.5]]]", code=2)
    )


def test_a_run_keeps_its_outline_between_the_nodes():
    write(POISSON_CASE + '[domain]\nmask = { file = "disc.png" }\nboundary_correction = true')
    draw_disc(200)
    run(to="whole")
    run("--wall-time", "0.001", code=75)
    os.remove("disc.png")
    fraclap("resume", "out", "--no-plot", ranks=3)
    np.testing.assert_allclose(solution(), solution("whole"), atol=1e-8)
    fl.solve_poisson(operator(16, 1, "x < 0.51"), 1, output="moved")
    with pytest.raises(fl.InputError, match=r"domain\.inside"):
        fl.solve_poisson(operator(16, 1, "x < 0.52"), 1, output="moved")


@pytest.mark.parametrize(
    ("settings", "helps"),
    [
        ([], True),
        (["domain.inside=x < 0.7*y", "alpha=2"], True),
        (["domain.boundary_correction=true"], False),
        (["alpha=2"], False),
        (["problem.f=exp(-40*x^2 - 40*y^2)*(1 - 40*x^2 - 40*y^2)", "alpha=1.99"], False),
    ],
)
def test_run_says_when_the_correction_would_help(settings, helps):
    write(POISSON_CASE.replace("n = 24", "n = 64").replace("0.5]", "1]"))
    out = run(*(word for setting in settings for word in ("--set", setting)), ranks=2).out
    assert out.count("boundary_correction = true would") == helps
