"""The boundary correction on domains without a closed form."""

import os
from pathlib import Path

import numpy as np
import pytest
import solids
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from mpi4py import MPI
from operators import errors_on_unit_ball, laplacian_on_cube
from PIL import Image, ImageDraw
from solids import L_SHAPE, UNIT_DISC
from support import POISSON_CASE, fraclap, need_slepc, on_ranks, run, solution, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.operator.laplacian import discrete_operator
from fraclap_mpi.studies import exact_solutions


def ball_errors(ndim, n, alpha, domain, corrected=True, **options):
    """The errors of a Poisson solve on a domain that describes the unit ball."""
    A = laplacian_on_cube(ndim, n, alpha, domain=domain, boundary_correction=corrected, **options)
    return errors_on_unit_ball(A)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.9])
def test_a_disc_as_a_formula_is_nearly_as_good_as_the_ball(alpha):
    general = ball_errors(2, 512, alpha, UNIT_DISC)
    closed_form = ball_errors(2, 512, alpha, fl.Ball((0, 0), 1))
    assert all(general[norm] < 1.5 * closed_form[norm] for norm in general)


@pytest.mark.slow
def test_a_ball_as_a_formula_or_a_surface_is_nearly_as_good_as_the_closed_form():
    closed_form = ball_errors(3, 80, 1.5, fl.Ball((0, 0, 0), 1))
    for domain in ("hypot(x, y, z) < 1", solids.write_stl("ball.stl", solids.sphere(30_000))):
        general = ball_errors(3, 80, 1.5, domain)
        assert all(general[norm] < 2 * closed_form[norm] for norm in general)


def test_the_correction_gains_on_an_interval_that_ends_between_nodes():
    plain, corrected = (
        ball_errors(1, 203, 1.2, "abs(x) < 1", flag, half_width=1.3) for flag in (False, True)
    )
    assert corrected["l2"] < plain["l2"] / 8


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_turned_square_has_the_upright_ones_mass(alpha):
    """The reference is Richardson's extrapolation on the upright square, with order 1 + α/2."""
    angles = 0.4 + np.pi / 4 + np.pi / 2 * np.arange(4)
    polygon = fl.Polygon(2**0.5 * np.c_[np.cos(angles), np.sin(angles)])
    formula = "max(abs(x*cos(0.4) + y*sin(0.4)), abs(y*cos(0.4) - x*sin(0.4))) < 1"

    def mass(n, corrected, **options):
        A = laplacian_on_cube(2, n, alpha, boundary_correction=corrected, **options)
        return fl.solve_poisson(A, 1).u.integral()

    coarse, fine = mass(256, True), mass(512, True)
    expected = fine + (fine - coarse) / (2 ** (1 + alpha / 2) - 1)
    plain, *corrected = (
        abs(mass(192, flag, half_width=1.5, domain=domain) - expected)
        for domain, flag in ((polygon, False), (polygon, True), (formula, True))
    )
    assert max(corrected) < plain / 30


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "value", "gain"), [(0.6, 1.59599, 4), (1.4, 4.00794, 20)])
def test_the_correction_improves_the_l_shapes_first_eigenvalue(alpha, value, gain):
    """The values are limits of n = 256, 512 and 1024, from `scripts/benchmark outlines`."""
    need_slepc()

    def error(flag):
        A = laplacian_on_cube(2, 256, alpha, domain=fl.Polygon(L_SHAPE), boundary_correction=flag)
        return abs(fl.solve_eigen(A, 1, rtol=1e-5).values[0] - value)

    plain, corrected = error(False), error(True)
    assert plain / value == pytest.approx(0.003, abs=5e-4) and corrected < plain / gain


def draw_disc(pixels):
    drawing = Image.new("1", (pixels, pixels))
    ImageDraw.Draw(drawing).ellipse((0, 0, pixels - 1, pixels - 1), "white")
    drawing.save("disc.png")
    return Path("disc.png")


def test_the_correction_gains_on_a_drawn_mask_and_on_an_array():
    array = fl.Grid([(-1, 1)] * 2, 128).field(UNIT_DISC).gather()
    for domain, gain in ((draw_disc(600), 10), (array, 2)):
        plain, corrected = (ball_errors(2, 128, 1.5, domain, flag)["l2"] for flag in (False, True))
        assert corrected < plain / gain


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_correction_gains_with_exterior_data(alpha):
    """The solution is a Gaussian everywhere, plus one with a boundary layer in the disc."""
    (smooth, image), (layer, f) = (
        exact_solutions.gaussian(alpha),
        exact_solutions.on_unit_ball(alpha),
    )
    plain, corrected = (
        fl.solve_poisson(
            laplacian_on_cube(
                2, 256, alpha, half_width=4.1, domain=UNIT_DISC, boundary_correction=flag
            ),
            lambda x, y: image(x - 0.5, y) + f(x, y),
            exterior=lambda x, y: np.where(np.hypot(x, y) < 0.999, np.nan, smooth(x - 0.5, y)),
            exact=lambda x, y: smooth(x - 0.5, y) + layer(x, y),
        ).errors["max"]
        for flag in (False, True)
    )
    assert corrected < plain / 15


def every_kind_of_domain_on_ranks():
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
            A = laplacian_on_cube(
                ndim,
                n,
                1.6,
                domain=domain,
                boundary_correction=True,
                comm=comm,
                decomposition="pencil",
            )
            options = {"exterior": "x*exp(-30*y^2)*(1 - x^2)^9", "rtol": 1e-11}
            steady = fl.solve_poisson(A, "1 + x", preconditioner="multigrid", **options)
            assert steady.iterations <= 22, (domain, steady.iterations)
            results.append(steady.u.gather())
        np.testing.assert_allclose(*results, atol=1e-9, err_msg=str(domain))


@pytest.mark.slow
def test_time_stepping_settles_on_the_poisson_solution():
    A = laplacian_on_cube(3, 24, 1.6, domain="x*y*z < 0.1", boundary_correction=True)
    options = {"exterior": "x*exp(-30*y^2)*(1 - x^2)^9", "rtol": 1e-11}
    steady = fl.solve_poisson(A, "1 + x", preconditioner="multigrid", **options)
    stepped = fl.solve_reaction_diffusion(
        A, 0, "1 + x", dt=0.2, end=5, damped_start=True, **options
    )
    assert (stepped.u - steady.u).norm() < 1e-4


@pytest.mark.mpi
def test_every_kind_of_domain_gives_the_same_on_one_rank_and_on_four():
    draw_disc(333)
    np.save("mask.npy", fl.Grid([(-1, 1)] * 2, 50).field("abs(x) + y^2 < 0.9").local)
    solids.write_stl("ball.stl", solids.sphere(500), as_text=True)
    on_ranks(4, every_kind_of_domain_on_ranks)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(6, 30), st.floats(0.1, 2))
def test_any_star_shaped_polygon_gives_a_positive_definite_matrix(seed, n, alpha):
    from matplotlib.path import Path as Outline

    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(9) + rng.uniform(0, 0.9, 9)) / 9
    vertices = rng.uniform(0.3, 1, (9, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    A = laplacian_on_cube(2, n, alpha, domain=fl.Polygon(vertices), boundary_correction=True)
    points = np.stack(np.broadcast_arrays(*A.grid.coordinates), axis=-1).reshape(-1, 2)
    inside = Outline(vertices).contains_points(points)
    np.testing.assert_array_equal(discrete_operator(A).domain.inside.ravel(), inside)
    matrix = (A.as_linear_operator() @ np.eye(A.grid.size)[:, inside])[inside]
    assert np.linalg.eigvalsh(matrix)[0] > 0 and fl.solve_poisson(A, 1).u.min() >= 0


@pytest.mark.mpi
def test_a_case_with_a_polygon_is_stored_and_drawn():
    shape = '[domain]\nshape = "polygon"\nvertices = [[-1, -1], [1, -1], ["2*alpha - 3", 0.5]]\n'
    write(POISSON_CASE + shape + "boundary_correction = true")
    run(ranks=2)
    triangle = fl.Polygon([(-1, -1), (1, -1), (0, 0.5)])
    A = fl.FractionalLaplacian(fl.load("out").grid, 1.5, domain=triangle, boundary_correction=True)
    np.testing.assert_allclose(solution(), fl.solve_poisson(A, "1 + x^2 - y").u, atol=1e-8)
    assert fl.load("out").u.boundary.vertices == triangle.vertices
    (outline,) = fl.load("out").u.plot(ax=Figure().gca()).lines
    assert set(zip(*outline.get_data(), strict=True)) >= {(-1, -1), (1, -1), (0, 0.5)}
    assert "domain.holes" in the_error(
        run("--set", "domain.holes=[[[0,0],[0.1,-0.5],[-0.2,-0.5]]]", code=2)
    )


@pytest.mark.mpi
def test_a_run_resumes_with_its_outline_after_the_image_is_gone():
    write(POISSON_CASE + '[domain]\nmask = { file = "disc.png" }\nboundary_correction = true')
    draw_disc(200)
    run(to="whole")
    run("--wall-time", "0.001", code=75)
    os.remove("disc.png")
    fraclap("resume", "out", "--no-plot", ranks=3)
    np.testing.assert_allclose(solution(), solution("whole"), atol=1e-8)


def test_a_boundary_that_moved_between_the_nodes_is_another_case():
    fl.solve_poisson(
        laplacian_on_cube(2, 16, 1, domain="x < 0.51", boundary_correction=True), 1, output="moved"
    )
    with pytest.raises(fl.InputError, match=r"domain\.inside"):
        fl.solve_poisson(
            laplacian_on_cube(2, 16, 1, domain="x < 0.52", boundary_correction=True),
            1,
            output="moved",
        )
