"""Steps that follow a tolerance, and steps that end on given times."""

import math

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operators import laplacian_on_cube
from scipy import integrate
from support import TIME_CASE, column, fraclap, overrides, run, summary, the_error, write

import fraclap_mpi as fl


@pytest.mark.slow
@pytest.mark.parametrize("damped_start", [False, True])
def test_the_error_falls_in_proportion_to_the_tolerance(damped_start):
    A = laplacian_on_cube(1, 16, 1.5, coefficient=0.1)
    start, matrix = A.grid.field("0.3*noise(1)"), 0.1 * dense.matrix(A.grid, 1.5)

    def rate(t, u):
        return 5 * (u - u**3) + math.sin(3 * t) - matrix @ u

    reference = integrate.solve_ivp(rate, (0, 2), start.local, rtol=1e-11, atol=1e-12).y[:, -1]
    errors = []
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        steps = {"dt": 1, "end": 2, "tolerance": tolerance, "damped_start": damped_start}
        u = fl.solve_reaction_diffusion(A, start, "5*(u - u^3) + sin(3*t)", **steps).u
        errors.append(np.abs(u.local - reference).max())
    assert (np.diff(errors) < 0).all() and errors[-1] < 1e-5
    assert math.log10(errors[1] / errors[3]) / 2 == pytest.approx(1, abs=0.1)


def test_the_errors_of_all_steps_add_up_to_about_the_tolerance():
    """For u' = −u², the exact step from u over a time τ ends at 1/(1/u + τ)."""
    A, states = laplacian_on_cube(1, 16, 1.5, coefficient=0), []
    fl.solve_reaction_diffusion(
        A,
        2,
        "-u^2",
        dt=1,
        end=50,
        tolerance=1e-5,
        observer=lambda s: states.append((s.time, s.u.max())),
    )
    times, values = np.transpose(states)
    errors = np.abs(values[1:] - 1 / (1 / values[:-1] + np.diff(times))) / values[:-1]
    assert 3e-6 < errors.sum() < 3e-5 and errors.max() < 1e-6


def test_a_step_that_fails_is_tried_again_shorter():
    """With dt = 1, Newton's method fails on this problem."""
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 16), 1)
    result = fl.solve_allen_cahn(
        A, "0.1*noise(1)", delta=0.01, dt=1, end=1, tolerance=0.01, output="out"
    )
    assert result.finished and summary()["rejected_steps"] > 0 and A.applications < 800
    assert (np.diff(result.diagnostics["energy"]) < 1e-6).all()


def test_a_source_that_switches_on_is_integrated_accurately():
    result = fl.solve_reaction_diffusion(
        laplacian_on_cube(1, 16, 1.5, coefficient=0), 0, "t > 0.7", dt=0.1, end=2, tolerance=1e-6
    )
    assert result.u.max() == pytest.approx(1.3, abs=1e-5)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ("u^2", r"from t = (0\.99|1\.00).* blows up"),
        ("sqrt(0.25 - t)", "from t = 0.25, .* must be finite"),
        ("exp(u)", r"from t = 0\.36.* blows up"),
        ("1 + sqrt(1.5 - u)", r"from t = 0\.34.* leaves the range where the reaction is defined"),
        pytest.param("1/(2 - u)", r"from t = 0\.(49|5).* has a pole", marks=pytest.mark.slow),
    ],
)
def test_a_run_that_cannot_go_on_says_when_and_why(reaction, message):
    with pytest.raises(fl.ConvergenceError, match=message):
        fl.solve_reaction_diffusion(
            laplacian_on_cube(1, 4, 1.5, coefficient=0), 1, reaction, dt=0.1, end=2, tolerance=1e-3
        )


@pytest.mark.slow
@given(
    st.lists(st.floats(0, 1).map(lambda t: round(t, 9)), max_size=4), st.sampled_from([None, 1e-3])
)
def test_snapshot_times_are_hit_exactly(times, tolerance):
    """The solution is u = t, so each snapshot shows when it was taken."""
    times = [*times, 0.1 + 0.2]
    output = fl.Output("out", snapshot_times=times, overwrite=True)
    fl.solve_reaction_diffusion(
        laplacian_on_cube(1, 4, 1.5, coefficient=0),
        0,
        1,
        dt=0.25,
        end=1,
        tolerance=tolerance,
        output=output,
    )
    snapshots = fl.load("out").snapshots
    assert [snapshot.time for snapshot in snapshots] == pytest.approx(
        sorted({round(t, 12) for t in times}), rel=1e-12, abs=0
    )
    assert set(times) >= {snapshot.time for snapshot in snapshots}
    assert all(snapshot.u.max() == pytest.approx(snapshot.time, abs=1e-9) for snapshot in snapshots)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time.tolerance": -1}, "tolerance = -1 is out of range"),
        ({"time.absolute_tolerance": 1e-6}, "Give a relative tolerance too"),
        ({"time.absolute_tolerance": -1, "time.tolerance": 0.1}, "cannot be negative"),
        ({"time.max_dt": 0}, "max_dt must be greater than 0"),
        ({"output.snapshot_times": [-1]}, "runs start at t = 0"),
        ({"output.snapshot_times": 0.5}, "must be a list"),
    ],
)
def test_bad_tolerances_and_snapshot_times_are_refused(keys, message):
    with pytest.raises(fl.InputError, match=message):
        fl.run_case(write(TIME_CASE), overrides=keys)


def test_a_stationary_problem_takes_no_snapshot_times():
    with pytest.raises(fl.InputError, match="has no time"):
        fl.solve_poisson(
            laplacian_on_cube(1, 16, 1.5), 1, output=fl.Output("out", snapshot_times=[1])
        )


@pytest.mark.mpi
def test_a_run_may_change_between_fixed_and_adaptive_steps():
    write(TIME_CASE)
    run("--set", "time.end=0.002")
    assert "time.tolerance" in the_error(run("--set", "time.tolerance=1e-3", code=2))
    for tolerance, end in ((1e-3, 0.02), (0, 0.021)):
        settings = overrides(f"time.tolerance={tolerance}", f"time.end={end}")
        fraclap("resume", "out", "--no-plot", *settings, ranks=2)
    lengths = np.diff(column("time"))
    assert lengths[[0, -1]] == pytest.approx(0.0005) and lengths.max() > 0.001
    fixed = fl.run_case("case.toml", overrides={"time.end": 0.021})
    assert column("mass")[-1] == pytest.approx(fixed.diagnostics["mass"][-1], rel=0.01)


@pytest.mark.parametrize("first_dt", [1e-4, 0.1, 1])
def test_a_quick_source_gives_the_same_for_any_first_step(first_dt):
    A = laplacian_on_cube(1, 32, 1)
    values, vectors = np.linalg.eigh(dense.matrix(A.grid, 1))
    exact = vectors @ (1e4 / (1e4 - values) * np.exp(-values) * vectors.sum(axis=0))
    result = fl.solve_reaction_diffusion(
        A, 0, "1e4*exp(-1e4*t)", dt=first_dt, end=1, tolerance=1e-3
    )
    np.testing.assert_allclose(result.u.local, exact, rtol=1e-3)


@given(st.integers(-12, 12), st.integers(-12, 12))
@settings(max_examples=6)
def test_the_result_does_not_depend_on_the_units(amplitude_exponent, time_exponent):
    def in_units(c, s):
        A = laplacian_on_cube(1, 8, 1.5, coefficient=1 / s)
        reaction = f"{c / s}*((t/{s})^2 - 100*u/({c} + u))"
        return fl.solve_reaction_diffusion(A, 0, reaction, dt=s, end=3 * s, tolerance=1e-5).u / c

    scaled = in_units(10.0**amplitude_exponent, 10.0**time_exponent)
    np.testing.assert_allclose(scaled.local, in_units(1, 1).local, rtol=1e-5)


def test_no_step_is_longer_than_max_dt():
    def pulse(u, t):
        return np.exp(-(((t - 7) / 0.1) ** 2))

    A = laplacian_on_cube(1, 4, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(A, 1, pulse, dt=1, end=20, tolerance=1e-5, max_dt=0.2)
    assert np.diff(result.diagnostics["time"]).max() <= 0.2 * (1 + 1e-9)
    assert result.u.max() == pytest.approx(1 + 0.1 * math.sqrt(math.pi), rel=1e-5)


def test_an_absolute_tolerance_spares_the_steps_of_a_species_that_has_died_out():
    def decay(**keys):
        species = {"u": {"initial": 1}, "v": {"initial": 1, "reaction": "-v", **keys}}
        A = laplacian_on_cube(1, 4, 1, coefficient=0)
        return fl.solve_reaction_diffusion(A, species=species, dt=1, end=25, tolerance=1e-4)

    relative, absolute = decay(), decay(absolute_tolerance=1e-5)
    assert relative["v"].max() == pytest.approx(math.exp(-25), rel=1e-3)
    assert absolute["v"].max() < 1e-5 and absolute.steps < relative.steps / 2


def test_a_species_that_is_only_round_off_does_not_hold_up_the_others():
    species = {
        "a": {"initial": 1, "reaction": "-a/3"},
        "b": {"initial": 0.1, "reaction": "-b/3"},
        "c": {"initial": 0, "reaction": "a/10 - b"},
    }
    A = laplacian_on_cube(1, 4, 1, coefficient=0)
    result = fl.solve_reaction_diffusion(A, species=species, dt=0.1, end=3, tolerance=1e-4)
    assert result.steps < 150 and result["c"].norm("max") < 1e-6


@pytest.mark.parametrize("corrected", [False, True])
def test_the_energy_is_that_of_the_accepted_state(corrected):
    A = laplacian_on_cube(2, 24, 1.5, domain=fl.Ball((0, 0), 0.9), boundary_correction=corrected)
    result = fl.solve_allen_cahn(A, "cos(3*x) - y", delta=0.2, dt=1, end=0.1, tolerance=1e-3)
    v, density = result.u + 1, (result.u**2 - 1) ** 2 / (4 * 0.2**1.5)
    energy = v.dot(A @ v) / 2 + density.integral()
    assert result.diagnostics["energy"][-1] == pytest.approx(energy, rel=1e-7)
