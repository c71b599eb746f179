"""Steps for Caputo's derivative, against the Mittag-Leffler function and other exact solutions."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mittag_leffler import decay, propagated
from support import summary

import fraclap_mpi as fl
from fraclap_mpi.solvers.timestepping.caputo.kernel import SPAN, ExponentialSum

NOISE = np.random.default_rng(0).random(15)


def operator(alpha=1.5, **options):
    return fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=16), alpha, planning="repeatable", **options)


def matrix_of(A):
    return np.array([A.apply(unit).gather() for unit in np.eye(15)]).T


def solve_without_diffusion(initial, reaction, **keys):
    return fl.solve_reaction_diffusion(operator(coefficient=0), initial, reaction, **keys)


@given(st.floats(1e-6, 1 - 1e-6), st.floats(-12, 12), st.floats(0, 1))
@example(0.3, 0, 1)  # the symbol's largest error
@example(0.999, 0, 0)
def test_the_sum_of_exponentials_holds_over_its_whole_span(order, exponent, place):
    kernel = ExponentialSum(order, 10.0**exponent)
    t = kernel.shortest * SPAN**place
    found = kernel.weights @ np.exp(-kernel.rates * t)
    assert found == pytest.approx(t**-order / math.gamma(1 - order), rel=2e-5, abs=0)
    assert kernel.symbol(1 / t) == pytest.approx(t**-order, rel=1e-6, abs=0)
    assert kernel.weights.min() > 0 and kernel.local_weight > 0


@given(st.floats(0.01, 0.999), st.floats(0.1, 12), st.floats(0, 1))
def test_a_history_is_carried_over_to_a_later_span(order, decades, place):
    """A jump of v by 1 leaves y_j = exp(−s_j·age), which the new kernel must see for ever after."""
    old = ExponentialSum(order, 1.0)
    new, transfer = old.reaching(old.longest * 10**decades)
    age, waits = SPAN**place, np.geomspace(new.shortest, new.longest / 2, 20)
    found = np.exp(-np.outer(waits, new.rates)) * new.weights @ transfer @ np.exp(-old.rates * age)
    np.testing.assert_allclose(found, (age + waits) ** -order / math.gamma(1 - order), rtol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.01, 0.2, 0.5, 0.9, 0.999])
def test_rough_data_decays_as_the_mittag_leffler_function(order, caplog):
    A = operator()
    run = fl.solve_reaction_diffusion(A, NOISE, caputo=order, dt=1 / 200, end=1)
    exact = propagated(matrix_of(A), NOISE, order, 1)
    assert run.steps == 200 and not caplog.records
    assert abs(run.u.gather() - exact).max() < 1e-5 * exact.max()


def test_the_order_is_two_with_a_matrix_that_is_not_symmetric():
    A = operator("1.2 + 0.5*x")
    exact = propagated(matrix_of(A), NOISE, 0.7, 1)
    runs = (fl.solve_reaction_diffusion(A, NOISE, caputo=0.7, dt=dt, end=1) for dt in (0.1, 0.05))
    coarse, fine = (abs(run.u.gather() - exact).max() for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("steps", [{}, {"tolerance": 1e-3}])
def test_the_order_one_is_the_ordinary_derivative(steps):
    keys = {"delta": 0.5, "dt": 0.02, "end": 0.1, **steps}
    plain, one = (fl.solve_allen_cahn(operator(), NOISE, caputo=c, **keys) for c in (None, 1))
    np.testing.assert_array_equal(one.u.gather(), plain.u.gather())


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("steps", [{}, {"tolerance": 1e-2}])
def test_the_unit_of_time_does_not_matter(unit, steps):
    A = operator(coefficient=unit**-0.8)
    u = fl.solve_reaction_diffusion(A, NOISE, caputo=0.8, dt=unit / 10, end=unit, **steps).u
    exact = propagated(matrix_of(operator()), NOISE, 0.8, 1)
    np.testing.assert_allclose(u.gather(), exact, rtol=1e-2 if steps else 2e-3)


@pytest.mark.parametrize("order", [0.1, 0.6])
def test_a_nonlinear_reaction_with_a_source_that_is_singular_in_time(order):
    """The solution is t^β + t²."""
    image = f"{math.gamma(1 + order)} + {2 / math.gamma(3 - order)}*t^{2 - order}"
    reaction = f"{image} + (t^{order} + t^2)^3 - u^3"
    u = solve_without_diffusion(0, reaction, caputo=order, dt=0.025, end=1).u
    assert u.max() == pytest.approx(2, rel=2e-5)


@pytest.mark.parametrize("steps", [{}, pytest.param({"tolerance": 1e-2}, marks=pytest.mark.slow)])
def test_a_very_stiff_reaction_follows_a_switch(steps):
    reaction = "1e8*(where(t > 0.613, 8, 1) - u^3)"
    run = solve_without_diffusion(0, reaction, caputo=0.3, dt=0.1, end=1, **steps)
    assert run.u.max() == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("steps", [{}, pytest.param({"tolerance": 1e-2}, marks=pytest.mark.slow)])
def test_a_solution_does_not_cross_a_pole(steps):
    run = solve_without_diffusion(1, "-9*u/(1e-3 + u)", caputo=0.9, dt=0.05, end=1, **steps)
    assert run.diagnostics["min"].min() >= 0 and run.u.max() < 1e-4


@pytest.mark.slow
def test_adaptive_steps_follow_a_slight_disturbance_of_an_unstable_state():
    """With β = ½, it grows by the factor exp(μ²·t)·erfc(−μ·√t)."""
    u = solve_without_diffusion(1 + 1e-7, "3*(u - 1)", caputo=0.5, dt=1, end=1, tolerance=1e-3).u
    assert u.max() - 1 == pytest.approx(1e-7 * math.exp(9) * math.erfc(-3), rel=1e-2)


@pytest.mark.slow
def test_a_blow_up_is_named():
    with pytest.raises(fl.ConvergenceError, match=r"Adaptive steps fail too.*blows up"):
        solve_without_diffusion(2, "u^2", caputo=0.2, dt=0.1, end=1)


@pytest.mark.slow
def test_growth_that_is_too_fast_for_fixed_steps_is_not_damped_in_silence(caplog):
    A = operator(coefficient=0.1)
    with pytest.raises(fl.ConvergenceError, match="Try tolerance"):
        fl.solve_reaction_diffusion(A, 1e-3 * NOISE, "4*u*(1 - u)", caputo=0.3, dt=0.1, end=1)
    keys = {"A": operator(coefficient=0), "caputo": 0.2, "dt": 0.05, "end": 1}
    hidden = {"initial": "where(x > 0, 3, 1e-4)", "reaction": "4*p*(1 - p)"}  # by a larger change
    mutual = {"initial": 1e-6, "reaction": "4*q*(1 - p)"}
    for count, p in enumerate((hidden, mutual), start=1):
        species = {"p": p, "q": {"initial": 1e-6, "reaction": "4*p*(1 - q)"}}
        fl.solve_reaction_diffusion(species=species, **keys)
        assert caplog.text.count("100% of its size") == count
        # Long after it has grown, D^β p is about p/Γ(1 − β).
        late = fl.solve_reaction_diffusion(species=species, tolerance=1e-2, **keys)["p"].min()
        assert late == pytest.approx(1 - 1 / (4 * math.gamma(0.8)), abs=0.02)


@pytest.mark.parametrize(
    ("initial", "reaction", "exact", "dt", "warns"),
    [
        (1, "-u", decay(1, 0.5, 1), 0.1, False),
        (1, "2*u", math.exp(4) * math.erfc(-2), 0.05, False),
        (1, "2*u", math.exp(4) * math.erfc(-2), 0.25, True),
    ],
)
def test_the_estimate_has_the_size_of_the_error(initial, reaction, exact, dt, warns, caplog):
    u = solve_without_diffusion(initial, reaction, caputo=0.5, dt=dt, end=1, output="out").u
    error = abs(u.max() - exact) / max(initial, exact)
    assert error / 2 < summary()["estimated_time_error"] < 10 * error
    assert caplog.text.count("too long") == warns


def test_a_pulse_between_two_steps_gets_one_warning(caplog):
    solve_without_diffusion(1, "100*exp(-((t - 0.57)/0.003)^2)", caputo=0.8, dt=0.1, end=2)
    assert caplog.text.count("too long") == 1


def test_an_output_too_soon_after_a_jump_gets_a_warning(caplog):
    solve_without_diffusion(1, "where(t > 0.5, 1, 0)", caputo=0.2, dt=0.1, end=0.500001)
    assert "after a jump in the data" in caplog.text


@pytest.mark.parametrize("order", [0, -0.5, 1.5, math.nan, "half"])
def test_an_order_out_of_range_is_refused(order):
    with pytest.raises(fl.InputError, match="caputo"):
        solve_without_diffusion(1, 0, caputo=order, dt=0.1, end=1)
