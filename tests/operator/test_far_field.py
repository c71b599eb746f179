"""Exterior data in all of space."""

import math
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from operators import laplacian_on_cube
from support import POISSON_CASE, fraclap, on_ranks, run, solution, the_error, write

import fraclap_mpi as fl
from fraclap_mpi.studies import exact_solutions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ndim", "n", "alpha"), [(1, 128, 0.8), (2, 64, 0.8), (2, 64, 1.6), (3, 24, 0.8)]
)
def test_the_slowly_decaying_pair_has_order_two(ndim, n, alpha):
    u, f = exact_solutions.slowly_decaying(alpha)
    coarse, fine = (
        fl.solve_poisson(
            laplacian_on_cube(ndim, size, alpha, half_width=1.5), f, far_field=u, exact=u
        ).errors["max"]
        for size in (n, 2 * n)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("alpha", "u", "f", "error"),
    [
        (0.1, "1 + 0*x", 0, 1e-5),
        (1.3, "x + 2*y", 0, 1e-5),
        (2, "x^2", -2, 1e-7),
        (1, "cos(3*x)", "3*cos(3*x)", 3e-4),
    ],
)
def test_data_that_does_not_decay_gives_the_exact_solution(alpha, u, f, error, caplog):
    assert (
        fl.solve_poisson(laplacian_on_cube(2, 64, alpha), f, far_field=u, exact=u).errors["max"]
        < error
    )
    assert not caplog.text


@pytest.mark.parametrize("domain", [fl.Ball((0, 0), 1), "hypot(x, y) < 1"])
def test_the_correction_gains_on_a_domain_that_touches_the_box(domain):
    (smooth, image), (layer, f) = (
        exact_solutions.slowly_decaying(1.5),
        exact_solutions.on_unit_ball(1.5),
    )
    plain, corrected = (
        fl.solve_poisson(
            laplacian_on_cube(2, 96, 1.5, domain=domain, boundary_correction=flag),
            lambda x, y: image(x - 0.5, y) + f(x, y),
            far_field=lambda x, y: smooth(x - 0.5, y),
            exact=lambda x, y: smooth(x - 0.5, y) + layer(x, y),
        ).errors["max"]
        for flag in (False, True)
    )
    assert corrected < plain / 25


def in_time_on_ranks():
    """u = cos(t)·g, which the spectral stencil leaves with the error in time alone."""
    (g, image), errors = exact_solutions.slowly_decaying(1.2), []
    for comm, dt in ((MPI.COMM_WORLD, 0.2), (MPI.COMM_WORLD, 0.1), (MPI.COMM_SELF, 0.2)):
        result = fl.solve_reaction_diffusion(
            laplacian_on_cube(2, 20, 1.2, half_width=1.5, comm=comm, stencil="spectral"),
            g,
            lambda u, x, y, t: np.cos(t) * image(x, y) - np.sin(t) * g(x, y),
            far_field=lambda x, y, t: np.cos(t) * g(x, y),
            exact=lambda x, y, t: np.cos(t) * g(x, y),
            dt=dt,
            end=0.4,
            rtol=1e-11,
        )
        errors.append(result.errors["max"])
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.1)
    assert errors[0] == pytest.approx(errors[2], abs=1e-10)


@pytest.mark.mpi
def test_data_that_changes_in_time_has_order_two_on_any_rank_count():
    on_ranks(3, in_time_on_ranks)


@pytest.mark.parametrize(
    ("far_field", "message"),
    [
        ("x", r"too fast, like \|x\|\^1\."),
        ("hypot(x, y)^0.9", "too fast"),
        ("exp(x)", "too fast"),
        ("sqrt(9 - x^2)", "must be finite, but is nan at x = "),
        ("t", "has no time"),
        (lambda x, y: x / np.abs(x).max(), "point by point"),
    ],
)
def test_unusable_data_is_refused(far_field, message):
    with pytest.raises(fl.InputError, match=message):
        fl.solve_poisson(laplacian_on_cube(2, 8, 0.9, half_width=1.5), 0, far_field=far_field)


def test_data_that_is_too_fine_far_away_gets_a_warning(caplog):
    fl.solve_poisson(laplacian_on_cube(2, 16, 0.3, half_width=1.5), 0, far_field="sign(sin(40*x))")
    assert "uncertain" in caplog.text


@pytest.mark.mpi
def test_a_case_resumes_and_keeps_its_far_field():
    write(POISSON_CASE + '[domain]\ninside = "x < 0.5"\nfar_field = "1/(1 + x^2)"')
    run("--wall-time", "0.001", code=75)
    assert "domain.far_field" in the_error(
        run("--set", "domain.far_field=1/(1 + x^2) + (x > 3)", code=2)
    )
    assert not fraclap("resume", "out", "--no-plot", ranks=2).err
    assert "resuming" in Path("out/run.log").read_text()
    u = fl.load("out").u
    A = fl.FractionalLaplacian(u.grid, 1.5, domain="x < 0.5")
    data = {"exterior": "1/(1 + x^2)", "far_field": "1/(1 + x^2)"}
    np.testing.assert_allclose(solution(), fl.solve_poisson(A, "1 + x^2 - y", **data).u, atol=1e-7)
    with pytest.raises(fl.InputError, match="outside the box"):
        u(2, 0)
