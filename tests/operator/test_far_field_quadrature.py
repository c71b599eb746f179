"""The quadrature beyond the box: its tail, narrow features, and the uncertainty that it reports."""

import math
import re

import numpy as np
import pytest
from mpi4py import MPI
from operators import laplacian_on_box, laplacian_on_cube
from scipy.special import betainc
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.operator.exterior.tail import rest_of_series
from fraclap_mpi.operator.laplacian import discrete_operator


def exit_beyond(alpha, distance):
    """The chance that the stable process from 0 leaves (−1, 1) for |x| > distance (M. Riesz)."""
    return betainc(alpha / 2, 1 - alpha / 2, distance**-2.0)


def reported_uncertainty(caplog):
    """The size that the warning gives, or 0 without a warning."""
    found = re.search(r"uncertain by about ([^,]+),", caplog.text)
    return float(found[1]) if found else 0.0


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "unit"), [(0.3, 1), (0.2, 1e12), (0.05, 1e-12), (0.002, 1)])
def test_logarithmic_growth_keeps_its_tail(alpha, unit, caplog):
    x = f"(x/{unit} - 7)"
    u = f"log(1 + {x}^2)"
    f = f"-2*{math.gamma(alpha) / unit**alpha}*cos({alpha}*arctan({x}))/(1 + {x}^2)^{alpha / 2}"
    A = laplacian_on_box([(6 * unit, 8 * unit)], 64, alpha)
    assert fl.solve_poisson(A, f, far_field=u, exact=u).errors["max"] < 2e-4
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "distance"), [(0.3, 1e9), (0.05, 1e15), (0.005, 1e30)])
def test_a_step_far_away_counts(alpha, distance):
    u = fl.solve_poisson(laplacian_on_cube(1, 64, alpha), 0, far_field=f"abs(x) > {distance}").u
    assert u(0) == pytest.approx(exit_beyond(alpha, distance), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 0.005])
@pytest.mark.parametrize(
    ("ndim", "data", "f", "right"), [(1, "cos(3*x)", "3^{}*cos(3*x)", 1), (2, "x > y", "0", 0.5)]
)
def test_bounded_data_is_solved_at_small_orders(alpha, ndim, data, f, right, caplog):
    u = fl.solve_poisson(laplacian_on_cube(ndim, 32, alpha), f.format(alpha), far_field=data).u
    # Far rings sample an oscillation at random phases. That noise is small, or else is reported.
    assert abs(u(*[0] * ndim) - right) < max(1e-3, reported_uncertainty(caplog)) < 5e-3


@pytest.mark.slow
def test_a_tail_that_cannot_be_extrapolated_gets_a_warning_of_its_size(caplog):
    alpha, data = 0.005, "sin(log(abs(x))) > 0"
    u = fl.solve_poisson(laplacian_on_cube(1, 32, alpha), 0, far_field=data).u
    # Far away, the chance of an exit beyond r is proportional to r^−α.
    right = 1 / (1 + math.exp(-math.pi * alpha))
    assert 0.2 < reported_uncertainty(caplog) / abs(u(0) - right) < 10


@pytest.mark.slow
def test_growth_is_judged_at_infinity():
    A = laplacian_on_cube(1, 32, 0.3)
    # The kernel is sin(πα/2)/π·|x|^(−1−α) there, and the data bends at 1e12.
    right = 2 * math.sin(0.15 * math.pi) / math.pi * 1e12**0.7 * (1 / 0.7 + 1 / 0.3)
    u = fl.solve_poisson(A, 0, far_field="min(abs(x), 1e12)").u
    assert u(0) == pytest.approx(right, rel=1e-2)
    for data in ("abs(x)^0.3", "1e6 + abs(x)^0.31*cos(x)", "exp(x/1e9)"):
        with pytest.raises(fl.InputError, match="grows too fast"):
            fl.solve_poisson(A, 0, far_field=data)


def test_the_rest_of_a_series_of_powers_and_logarithms():
    random, k = np.random.default_rng(3), np.arange(20_000)
    for _ in range(20):
        ratio, (a, b, c) = random.uniform(0.9, 0.99), random.normal(size=3)
        terms = (a + b * k) * ratio**k + c * (0.95 * ratio) ** k
        rest, error = rest_of_series(terms[:90], ratio)
        assert rest == pytest.approx(terms[90:].sum(), rel=1e-5) and error < 1e-4 * abs(rest)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ndim", "distance", "radius"), [(1, 100, 0.01), (2, 30, 0.2), (2, 7, 0.05), (3, 10, 0.5)]
)
def test_a_small_far_target_is_found(ndim, distance, radius, caplog):
    A = laplacian_on_cube(ndim, 16, 1)
    product = discrete_operator(A).far_field_product("far_field")(
        lambda at: 1.0 * ((at[0] - distance) ** 2 + sum(x**2 for x in at[1:]) < radius**2)
    )
    # The kernel at the target, times the target's volume.
    right = {1: 2 / math.pi, 2: 1 / 2, 3: 4 / (3 * math.pi)}[ndim] * radius**ndim
    right /= distance ** (ndim + 1)
    assert -product[(7,) * ndim] == pytest.approx(right, rel=0.01)
    assert reported_uncertainty(caplog) < 0.05 * right


@pytest.mark.slow
def test_a_resumed_run_does_not_depend_on_the_data_at_the_start():
    A = laplacian_on_cube(1, 16, 0.3)
    options = {"far_field": "t*(1 + cos(pi*x))", "dt": 0.5, "end": 1, "rtol": 1e-12}
    whole = fl.solve_reaction_diffusion(A, 0, **options)
    stopped = fl.solve_reaction_diffusion(
        A, 0, output="out", observer=lambda step: step.time > 0.2, **options
    )
    resumed = fl.solve_reaction_diffusion(A, 0, output="out", **options)
    assert not stopped.finished and (resumed.u - whole.u).norm("max") < 1e-11


def rough_data_on_ranks():
    for alpha, data in ((1, "hypot(x - 10, y) < 0.1"), (0.6, "log(1 + x^2 + y^2)*(x > y)")):
        shared, alone = (
            fl.solve_poisson(
                laplacian_on_cube(2, 12, alpha, comm=comm), 0, far_field=data, rtol=1e-12
            ).u(0.1, 0.2)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert shared == pytest.approx(alone, rel=1e-8)


@pytest.mark.mpi
def test_rough_data_gives_the_same_on_any_rank_count():
    on_ranks(3, rough_data_on_ranks)
