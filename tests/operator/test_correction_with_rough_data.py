"""The boundary correction where the exterior data, the coefficient or the order jumps."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from operators import laplacian_on_box, laplacian_on_cube
from scipy.integrate import quad
from support import on_ranks

import fraclap_mpi as fl

DISC = fl.Ball((0, 0), 0.7)


def corrected_and_plain(ndim, n, alpha, f=0, data=None, **options):
    """The Poisson solutions with and without the correction. `data` holds the exterior data."""
    operators = (
        laplacian_on_cube(ndim, n, alpha, boundary_correction=flag, **options)
        for flag in (True, False)
    )
    return [fl.solve_poisson(A, f, rtol=1e-10, **(data or {})).u for A in operators]


def chance_to_land_beyond(ratio, alpha):
    """From a ball's centre to beyond `ratio` times its radius, by Riesz's Poisson kernel."""
    integral = quad(lambda r: (r * r - 1) ** (-alpha / 2) / r, ratio, np.inf)[0]
    return 2 * math.sin(math.pi * alpha / 2) / math.pi * integral


@pytest.mark.parametrize(
    ("ndim", "n", "alpha", "domain", "edge"),
    [
        (2, 128, 1.9, DISC, 0.75),
        (2, 96, 1.5, "hypot(x, y) < 0.7", 0.735),
        (3, 32, 1.2, fl.Ball((0, 0, 0), 0.7), 0.82),
    ],
)
def test_a_thin_collar_gives_the_poisson_kernels_value(ndim, n, alpha, domain, edge):
    data = {"exterior": lambda *x: sum(c**2 for c in x[:ndim]) > edge**2, "far_field": 1}
    corrected, plain = corrected_and_plain(ndim, n, alpha, data=data, domain=domain)
    centre, exact = [0] * ndim, chance_to_land_beyond(edge / 0.7, alpha)
    assert abs(corrected(*centre) - exact) < abs(plain(*centre) - exact) / 3
    assert corrected.min() >= 0 and corrected.max() <= 1


@pytest.mark.parametrize("alpha", [1.5, 2])
def test_a_jump_that_meets_the_boundary_stays_in_range(alpha):
    options = {"domain": "abs(x) + abs(y) < 1", "half_width": 1.5, "boundary_correction": True}
    A = laplacian_on_cube(2, 64, alpha, **options)
    u = fl.solve_poisson(A, 0, far_field="x + 0.3*y > 1e-9", rtol=1e-11).u
    assert u.min() > -1e-9 and u.max() < 1 + 1e-9
    assert u(0, 0) == pytest.approx(0.5, abs=1e-3)  # by symmetry


@pytest.mark.slow
@settings(max_examples=25, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([0.05, 0.8, 1.5, 1.95, 2]),
    st.sampled_from([DISC, fl.Ellipsoid((0, 0), (1, 0.4)), "abs(x) + abs(y) < 0.77", "x*y < 0.1"]),
    st.sampled_from([{}, {"horizon": 0.4}, {"coefficient": "1 + 9*(x < 0.2)"}]),
    st.sampled_from([0.02, 0.5, 0.98]),
)
def test_random_data_stays_in_its_range(seed, alpha, domain, options, density):
    rng = np.random.default_rng(seed)
    A = laplacian_on_cube(2, 24, alpha, domain=domain, boundary_correction=True, **options)
    data = 3.0 + (rng.random(A.grid.shape) < density)
    u = fl.solve_poisson(A, 0, exterior=data, far_field=3 + seed % 2, rtol=1e-12).u
    assert u.min() > 3 - 1e-8 and u.max() < 4 + 1e-8


def test_the_limiter_depends_neither_on_units_nor_on_the_origin():
    def solved(unit, length, origin):
        domain = fl.Ball((origin, origin), 0.7 * length)
        box = [(origin - length, origin + length)] * 2
        A = laplacian_on_box(box, 32, 1.7, domain=domain, boundary_correction=True)
        x, y = fl.Grid([(-1, 1)] * 2, 32).coordinates
        data = unit * (5 + x / 4 + (np.hypot(x, y) > 0.8))
        return fl.solve_poisson(A, 0, exterior=data, far_field=6 * unit, rtol=1e-12).u.local / unit

    for scales in ((1e-12, 1e6, 0), (-1e12, 1, 100)):
        np.testing.assert_allclose(solved(*scales), solved(1, 1, 0), atol=1e-7)


def test_a_jump_that_moves_across_the_boundary_stays_in_range():
    A = laplacian_on_cube(2, 24, 1.8, domain=DISC, boundary_correction=True)
    data = {"exterior": "hypot(x, y) > 0.95 - 5*t", "far_field": 1}
    # Crank–Nicolson itself keeps the range only for steps as short as these.
    result = fl.solve_reaction_diffusion(A, 0, 0, dt=1e-3, end=0.06, rtol=1e-11, **data)
    assert min(result.diagnostics["min"]) > -1e-9 and 0.5 < max(result.diagnostics["max"]) <= 1


def test_the_boxs_wall_has_the_far_fields_value():
    """The exit probability through the right end of (−1, 0.5) is linear for α = 2."""
    A = laplacian_on_cube(1, 30, 2, domain="x < 0.5", boundary_correction=True)
    u = fl.solve_poisson(A, 0, exterior=1, far_field=0, exact="min((x + 1)/1.5, 1)")
    assert u.errors["max"] < 1e-3


@pytest.mark.parametrize(
    ("name", "alpha", "options"),
    [
        ("coefficient", 1.5, {"coefficient": "1 + 99*(abs(x) < 1)"}),
        ("coefficient", 0.5, {"coefficient": "1 + 99*(abs(x) < 1.05)"}),
        ("alpha", "1.8 if abs(x) < 0.95 else 0.3", {}),
    ],
)
def test_a_jump_near_the_boundary_leaves_the_plain_scheme(name, alpha, options, caplog):
    corrected, plain = corrected_and_plain(
        1, 100, alpha, f=1, half_width=2, domain=fl.Ball((0,), 1), **options
    )
    assert (corrected - plain).norm("max") < 1e-8 * plain.max()
    assert f"{name} jumps" in caplog.text


@pytest.mark.parametrize("coefficient", ["1 + 99*(abs(x) < 0.3)", "1 + 0.03*(abs(x) < 1)"])
def test_the_correction_gains_with_a_distant_or_a_small_jump(coefficient, caplog):
    fine = fl.solve_poisson(laplacian_on_cube(1, 2048, 0.5, coefficient=coefficient), 1).u
    errors = [
        np.abs(u.local - fine.local[31::32]).max()
        for u in corrected_and_plain(1, 64, 0.5, f=1, coefficient=coefficient)
    ]
    assert errors[0] < errors[1] / 3 and not caplog.text


def rough_problems_on_ranks():
    for ndim, n, options, data in (
        (2, 40, {"domain": DISC}, {"exterior": "x + (hypot(x, y) > 0.78)", "far_field": 1}),
        (2, 40, {"coefficient": "1 + 9*(x < -0.6)"}, {"far_field": "tanh(y) + (x > 0.1)"}),
        (2, 40, {"alpha": "0.7 if x < 0.6 else 1.6", "domain": "x < 0.9"}, {"far_field": 1}),
        (3, 14, {"alpha": 0.3, "tempering": 1, "domain": "x*y*z < 0.1"}, {"exterior": "x > 0"}),
    ):
        results = []
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            options = {"alpha": 1.6, **options, "comm": comm}
            A = laplacian_on_cube(ndim, n, boundary_correction=True, **options)
            results.append(fl.solve_poisson(A, 0.1, rtol=1e-11, **data).u.gather())
        np.testing.assert_allclose(*results, atol=1e-8, err_msg=str(options))


@pytest.mark.mpi
def test_rough_problems_give_the_same_on_one_rank_and_on_three():
    on_ranks(3, rough_problems_on_ranks)


def test_a_small_target_far_away_counts_towards_the_range_of_the_data():
    """For α = 1, the Poisson kernel of (−1, 1) at its centre is 1/(π·|y|·√(y² − 1))."""
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], 16), 1, boundary_correction=True)
    u = fl.solve_poisson(A, 0, far_field="abs(x - 100) < 0.01").u
    assert u(0) == pytest.approx(0.02 / (np.pi * 100 * np.sqrt(9999)), rel=1e-3)
