"""Data that switches in time, and solutions that must not run off below zero.

Each problem runs in 1D on one rank, and in 2D on three.
"""

import math

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from scipy import integrate
from support import on_ranks

import fraclap_mpi as fl


def heat_modes(ndim, n, alpha=2):
    """The operator, with the eigenvalues and eigenvectors of its dense matrix."""
    A = laplacian_on_cube(ndim, n, alpha)
    return A, *np.linalg.eigh(dense.matrix(A.grid, alpha))


def check_pulse(ndim, reaction="20*(5 < t < 5.05)", **keys):
    A, values, vectors = heat_modes(ndim, 32 if ndim == 1 else 8)
    response = 20 * (np.exp(-0.45 * values) - np.exp(-0.5 * values)) / values
    exact = vectors @ (response * vectors.sum(axis=0))
    u = fl.solve_reaction_diffusion(A, 0, reaction, dt=0.003, end=5.5, **keys).u
    np.testing.assert_allclose(u.gather().ravel(), exact, rtol=1e-4)


@pytest.mark.parametrize(
    "reaction",
    [
        "20*(5 < t < 5.05)",
        "20 if abs(t - 5.025) <= 0.025 else 0",
        "20*((t - 5.025)^2 < 0.025^2)",
        "20*(heaviside(t - 5) - heaviside(t - 5.05))",
        "20*(floor(20*t) == 100)",
    ],
)
def test_a_pulse_is_found_however_it_is_written(reaction):
    check_pulse(1, reaction, tolerance=1e-4)


@pytest.mark.slow
def test_fixed_steps_end_on_the_edges_of_a_pulse():
    check_pulse(1)


def test_a_pulse_in_a_function_is_not_lost_if_snapshot_times_mark_it():
    output = fl.Output("out", snapshot_times=[5, 5.05])
    check_pulse(1, lambda u, t: 20.0 * (5 < t < 5.05), tolerance=1e-4, output=output)


@pytest.mark.parametrize(
    ("reaction", "integral"),
    [
        ("exp(-((t - 700)/0.01)^2)", 0.01 * math.sqrt(math.pi)),
        ("tanh(100*(t - 700)) - tanh(100*(t - 701))", 2),
        ("max(0, min(t - 700, 701 - t))", 0.25),
        ("mod(t, 100) < 0.5", 5),
        ("exp(-((t - 700)^2 + x^2)/0.01)", 0.1 * math.sqrt(math.pi)),
    ],
)
@pytest.mark.slow
def test_short_pulses_late_in_a_quiet_run_are_integrated(reaction, integral):
    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(A, 0, reaction, dt=1, end=1000, tolerance=1e-4)
    assert result.u.max() == pytest.approx(integral, rel=2e-4)


def test_a_pulse_in_the_exterior_data_is_found():
    A, values, vectors = heat_modes(1, 8)
    exact = vectors @ ((np.exp(-0.4 * values) - np.exp(-0.5 * values)) * vectors.sum(axis=0))
    result = fl.solve_reaction_diffusion(
        A, 0, far_field="5 < t < 5.1", dt=1, end=5.5, tolerance=1e-4
    )
    np.testing.assert_allclose(result.u.local, exact, rtol=1e-4)


def check_saturating_uptake(ndim, tolerance):
    """The reaction has a pole at u = −0.001, and uses up all that reaches the centre."""
    A = laplacian_on_cube(ndim, 32 if ndim == 1 else 10, 2)
    matrix = dense.matrix(A.grid, 2)

    def rate(_time, u):
        return matrix @ (1 - u) - 10 * u / (abs(u) + 1e-3)

    exact = integrate.solve_ivp(rate, (0, 1), np.ones(len(matrix)), "Radau", rtol=1e-6, atol=1e-10)
    stepping = {"dt": 0.01, "end": 1, "tolerance": tolerance}
    result = fl.solve_reaction_diffusion(A, 1, "-10*u/(u + 1e-3)", exterior=1, **stepping)
    assert result.diagnostics["min"].min() > -1e-3
    np.testing.assert_allclose(result.u.gather().ravel(), exact.y[:, -1], atol=1e-4)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_step_does_not_jump_a_pole(tolerance):
    check_saturating_uptake(1, tolerance)


def check_extinction(ndim, reaction="-sqrt(max(u, 0))", tolerance=1e-3):
    A = laplacian_on_cube(ndim, 32 if ndim == 1 else 8, 2)
    start = "cos(pi*x/2)" if ndim == 1 else "cos(pi*x/2)*cos(pi*y/2)"
    result = fl.solve_reaction_diffusion(A, start, reaction, dt=0.01, end=2, tolerance=tolerance)
    assert result.u.norm("max") < 1e-12 and result.steps < 500


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("reaction", ["-sqrt(max(u, 0))", "-sqrt(u)"])
def test_a_root_takes_the_solution_to_zero_and_leaves_it_there(reaction, tolerance):
    check_extinction(1, reaction, tolerance)


@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_a_sink_does_take_a_positive_solution_below_zero(tolerance):
    A = laplacian_on_cube(1, 4, 1, coefficient=0)
    u = fl.solve_reaction_diffusion(A, 1, "-1 - abs(u)", dt=0.005, end=1, tolerance=tolerance).u
    assert u.max() == pytest.approx(1 - math.e / 2, abs=2e-5)


def test_negative_exterior_data_takes_a_positive_solution_below_zero():
    A, values, vectors = heat_modes(1, 8)
    exact = vectors @ (2 * np.exp(-values) * vectors.sum(axis=0)) - 1
    u = fl.solve_reaction_diffusion(A, 1, far_field="-1 + 0*x", dt=1, end=1, tolerance=1e-5).u
    np.testing.assert_allclose(u.local, exact, atol=1e-5)


def check_tiny_units(ndim):
    A = laplacian_on_cube(ndim, 16, 1.5)
    tiny, unit = (
        fl.solve_reaction_diffusion(A, 0, f"{c}*(1 - 100*u/({c} + u))", dt=0.05, end=1).u / c
        for c in (1e-12, 1)
    )
    assert (tiny - unit).norm("max") < 1e-7 * unit.max()


def test_fixed_steps_start_from_nothing_in_any_units():
    check_tiny_units(2)


def check_quick_source(ndim):
    A, values, vectors = heat_modes(ndim, 8, alpha=1)
    exact = vectors @ (1e4 / (1e4 - values) * np.exp(-values) * vectors.sum(axis=0))
    for dt in (1e-4, 0.1, 1):
        u = fl.solve_reaction_diffusion(A, 0, "1e4*exp(-1e4*t)", dt=dt, end=1, tolerance=1e-3).u
        np.testing.assert_allclose(u.gather().ravel(), exact, rtol=1e-3)


def all_in_2d():
    check_pulse(2, tolerance=1e-4)
    for tolerance in (None, 1e-3):
        check_saturating_uptake(2, tolerance)
        check_extinction(2, tolerance=tolerance)
    check_tiny_units(2)
    check_quick_source(2)


@pytest.mark.mpi
def test_the_same_holds_in_2d_on_three_ranks():
    on_ranks(3, all_in_2d)


def test_daylight_in_a_function_is_not_passed_over_by_night():
    def daylight(u, t):
        return max(0, -math.cos(2 * math.pi * t))

    A = laplacian_on_cube(1, 2, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(A, 0, daylight, dt=0.01, end=10, tolerance=1e-3)
    assert result.u.max() == pytest.approx(10 / math.pi, rel=2e-3)


def check_scanning_beam(ndim):
    """It dwells on each node for a time of 0.1, and never on the box's centre or corners."""
    A, beam = (
        laplacian_on_cube(ndim, 10, 1, coefficient=0),
        "(0.1 < x < 0.7)*(abs(t - 10*x) < 0.05)",
    )
    u = fl.solve_reaction_diffusion(A, 0, beam, dt=0.1, end=10, tolerance=1e-3).u
    assert (u - A.grid.field("0.1*(0.1 < x < 0.7)")).norm("max") < 2e-4


@pytest.mark.slow
def test_a_beam_that_scans_part_of_the_box_heats_each_node():
    check_scanning_beam(1)


@pytest.mark.mpi
def test_a_scanning_beam_in_2d_on_three_ranks():
    on_ranks(3, check_scanning_beam, 2)


def test_fixed_steps_warn_of_a_function_that_they_always_meet_in_one_phase(caplog):
    A = laplacian_on_cube(1, 4, 1, coefficient=0.01)
    fl.solve_reaction_diffusion(A, 1, lambda u, t: math.sin(math.pi * t) ** 2, dt=1, end=12)
    assert "dt = 1 is too long" in caplog.text


@pytest.mark.slow
def test_a_smooth_pulse_is_found_wherever_the_steps_happen_to_fall():
    A, random = laplacian_on_cube(1, 2, 1, coefficient=0), np.random.default_rng(0)
    for centre in [5.0, *random.uniform(2, 8, 7).round(1)]:
        pulse = f"10*exp(-((t - {centre})/0.01)^2)"
        u = fl.solve_reaction_diffusion(A, 1, pulse, dt=1, end=10, tolerance=1e-3).u
        assert u.max() == pytest.approx(1 + 0.1 * math.sqrt(math.pi), rel=2e-3)


def test_a_switch_does_not_inflate_the_estimated_error_of_fixed_steps(caplog):
    A = laplacian_on_cube(1, 12, 1.5)
    fl.solve_reaction_diffusion(A, "1 - x^2", "-u + 20*(2 < t < 2.1)", dt=0.025, end=3)
    assert not caplog.text


def test_an_argument_that_looks_like_the_time_but_gets_x_is_pointed_out(caplog):
    fl.solve_reaction_diffusion(laplacian_on_cube(1, 4, 1), 0, lambda u, tau: tau, dt=1, end=0)
    assert "name it t" in caplog.text


def test_long_fixed_steps_get_through_the_exhaustion_of_a_substrate():
    """u′ = −6·u/(c + u) with a tiny c falls linearly, and stays at 0 from t = 1/6 on."""
    A = laplacian_on_cube(2, 6, 1, coefficient=0.28, boundary_correction=True)
    result = fl.solve_reaction_diffusion(
        A, "cos(1.26*y + 0.4)^2", "-6*u/(2e-5 + u)", dt=0.094, end=0.5, damped_start=True
    )
    assert result.u.norm("max") < 1e-4


def test_fixed_steps_fill_an_empty_domain_against_the_root_of_a_reaction():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 20), 1.5, domain="abs(x - 0.5) < 0.4")
    problem = {"reaction": "-sqrt(u)", "exterior": 1, "dt": 0.01, "end": 0.2}
    fixed, adaptive = (fl.solve_reaction_diffusion(A, 0, **problem, tolerance=t) for t in (0, 1e-4))
    assert (fixed.u - adaptive.u).norm("max") < 0.01


def test_a_uniform_state_is_solved_to_the_end_beside_a_pole():
    """One secant step leaves such a state no remainder, but is far from the root."""
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 1, coefficient=0)
    u = fl.solve_reaction_diffusion(A, 0.2, "1 - 9*u/(1e-3 + u)", dt=0.2, end=0.2).u
    assert u.max() == pytest.approx(1e-3 / 8, rel=0.05)


def test_a_periodic_switch_at_the_end_counts_with_its_earlier_value():
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 4), 1, coefficient=0)
    u = fl.solve_reaction_diffusion(A, 0, "sin(2*pi*t) > 0", dt=0.1, end=0.5).u
    assert u.max() == pytest.approx(0.5)


def test_a_fixed_step_whose_iterate_leaves_the_reactions_range_still_advances():
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], 8), 1.5, coefficient=30)
    peaks = []
    keys = {"dt": 0.1, "end": 0.4, "observer": lambda step: peaks.append(step.u.max())}
    fl.solve_reaction_diffusion(A, 1, "-0.3*u^0.75", **keys)
    assert (np.diff(peaks) < 0).all() and peaks[-1] < 1e-2
