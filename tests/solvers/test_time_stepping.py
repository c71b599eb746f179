"""Fixed time steps: their order, the end time, observers, failures, and memory."""

import math

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operators import UNIT_SQUARE, laplacian_on_box
from scipy import integrate
from support import BUBBLES, on_ranks

import fraclap_mpi as fl
from fraclap_mpi.parallel.machine import peak_memory

SQUARE = [(-1, 1)] * 2


@pytest.mark.slow
@given(st.integers(1, 9), st.integers(1, 12), st.sampled_from([10, 7, 3000]), st.booleans())
def test_no_function_is_called_at_a_time_outside_the_run(stride, steps, unit, damped):
    dt, end, times = stride / unit, stride * steps / unit, []

    def timed(x, t):
        times.append(t)
        return 0 * x

    A = fl.FractionalLaplacian(fl.Grid([(0, 1)], 6), 1, domain="x < 0.7")
    options = {"exterior": timed, "exact": timed, "output": fl.Output("out", overwrite=True)}
    fl.solve_allen_cahn(A, 0, delta=9, dt=dt, end=end, damped_start=damped, far_field=0, **options)
    fl.solve_reaction_diffusion(A, 0, lambda u, t: timed(u, t), dt=dt, end=end, **options)
    assert (min(times), max(times)) == (0, end)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reaction": "sqrt(0.25 - t)"}, r"At t = 0\.3, the reaction must be finite"),
        ({"exterior": "log(0.25 - t)"}, r"At t = 0\.3, exterior must be finite"),
        ({"reaction": "u^2", "max_iterations": 1}, "Raise max_iterations"),
        ({"reaction": "u^2", "rtol": 1e-19}, "Set rtol"),
        ({"reaction": "-9*sign(u)"}, "fail too.*jumps"),
        ({"reaction": "100*u^3"}, "fail too.*blows up"),
    ],
)
@pytest.mark.slow
def test_a_smaller_dt_is_advised_only_where_it_helps(options, message):
    A = fl.FractionalLaplacian(fl.Grid(SQUARE, 16), 1, domain="x < 0.5")
    with pytest.raises(fl.ConvergenceError, match=message) as failure:
        fl.solve_reaction_diffusion(A, 1, dt=0.1, end=1, **options)
    assert "Try dt" not in str(failure.value)


@pytest.mark.parametrize("damped_start", [False, True])
def test_order_two_against_an_ode_solver(damped_start):
    """With a domain, and a reaction and exterior data that change in time."""
    A = laplacian_on_box(UNIT_SQUARE, 10, 1.2, domain="hypot(x - 0.5, y - 0.5) < 0.35")
    x, y = (axis.ravel() for axis in dense.coordinates(A.grid))
    inside, matrix = np.hypot(x - 0.5, y - 0.5) < 0.35, dense.matrix(A.grid, 1.2)

    def reaction(u, x, y, t):
        return u * (1 - u) + y * np.sin(3 * t)

    def exterior(x, y, t):
        return x * np.cos(2 * t)

    def rate(t, u):
        whole = np.where(inside, u, exterior(x, y, t))
        return inside * (reaction(u, x, y, t) - matrix @ (whole - 0.3))

    end = 0.53  # no multiple of dt
    reference = integrate.solve_ivp(rate, (0, end), x, rtol=1e-11, atol=1e-12).y[:, -1]
    reference, errors = np.where(inside, reference, exterior(x, y, end)), []
    for dt in (end / 80.5, end / 160.5):
        options = {"exterior": exterior, "far_field": 0.3, "damped_start": damped_start}
        result = fl.solve_reaction_diffusion(
            A, "x", reaction, dt=dt, end=end, rtol=1e-11, **options
        )
        assert result.time == end == result.diagnostics["time"][-1]
        errors.append(np.abs(result.u.local.ravel() - reference).max())
    assert math.log(errors[0] / errors[1], 160.5 / 80.5) == pytest.approx(2, abs=0.1)


def test_the_damped_start_stops_the_ringing():
    """Crank–Nicolson alone hardly damps the highest frequencies of noisy data."""

    def roughness(damped):
        A = laplacian_on_box(UNIT_SQUARE, 64, 1.8)
        u = fl.solve_reaction_diffusion(A, "noise(1)", dt=0.01, end=0.05, damped_start=damped).u
        return u.norm("max")

    assert roughness(True) < 0.01 and roughness(False) > 0.3


def test_an_end_on_a_step_adds_no_sliver():
    A = laplacian_on_box(UNIT_SQUARE, 4, 1)
    for dt, end, steps in ((0.1, 0.3, 3), (0.1, 0.7, 7), (0.1, 0.25, 3), (1, 1e-9, 1), (0.1, 0, 0)):
        result = fl.solve_reaction_diffusion(A, 1, dt=dt, end=end)
        assert (result.steps, result.time, result.finished) == (steps, end, True)


@pytest.mark.parametrize(
    "reaction",
    [
        2,
        "2 + 0*u",
        np.full((7, 7), 2),
        lambda u: np.add(0 * u, 2, out=u),
        lambda u: 2,
        lambda u, t: 2,
        lambda u, x, y: 2,
        lambda u, x, y, t, c=2: c,
    ],
)
def test_every_form_of_a_reaction_gives_the_same_steady_state(reaction):
    A = laplacian_on_box(UNIT_SQUARE, 8, 1)
    result = fl.solve_reaction_diffusion(A, 0, reaction, dt=1, end=60, damped_start=True)
    np.testing.assert_allclose(result.u.local, fl.solve_poisson(A, 2).u.local, atol=1e-4)


@pytest.mark.slow
def test_a_solution_may_decay_to_nothing():
    result = fl.solve_allen_cahn(
        laplacian_on_box(UNIT_SQUARE, 8, 1), -0.5, delta=0.1, dt=0.02, end=4
    )
    assert result.finished and abs(result.diagnostics["mass"][-1]) < 1e-15
    result = fl.solve_reaction_diffusion(laplacian_on_box(UNIT_SQUARE, 4, 1), 1, dt=0.2, end=200)
    assert result.finished and result.u.norm("max") < 1e-130


def test_a_failed_step_advises_a_dt_that_works():
    A = laplacian_on_box(UNIT_SQUARE, 16, 1)
    with pytest.raises(fl.ConvergenceError, match=r"Step 1, .* Try dt = ") as failure:
        fl.solve_allen_cahn(A, "0.1*noise(1)", delta=0.01, dt=1, end=1)
    dt = float(str(failure.value).split()[-1].rstrip("."))
    assert fl.solve_allen_cahn(A, "0.1*noise(1)", delta=0.01, dt=dt, end=5 * dt).finished


def test_a_reaction_that_stops_being_finite_is_named_with_its_step():
    A = laplacian_on_box(UNIT_SQUARE, 16, 1)
    with pytest.raises(fl.ConvergenceError, match=r"Step 3, .* no longer finite"):
        fl.solve_reaction_diffusion(A, 0, "sqrt(0.25 - t)", dt=0.1, end=1)


def test_a_reaction_with_its_arguments_out_of_order_is_refused():
    A = laplacian_on_box(UNIT_SQUARE, 16, 1)
    for misordered in (lambda u, x, t: u, lambda t, u: u, lambda u, x: x):
        with pytest.raises(fl.InputError, match=r"\(u, x, y, t\)"):
            fl.solve_reaction_diffusion(A, 0, misordered, dt=0.1, end=1)


def test_damped_start_must_be_a_truth_value():
    A = laplacian_on_box(UNIT_SQUARE, 16, 1)
    with pytest.raises(fl.InputError, match="True or False"):
        fl.solve_reaction_diffusion(A, 0, dt=0.1, end=1, damped_start="false")


def observer_on_ranks():
    grid, seen = fl.Grid([(0, 1)] * 2, 32), []

    def observer(step):
        seen.append((step.step, step.u.max() - step.diagnostics["max"]))
        return step.step == 3 and grid.comm.rank == 1

    A = fl.FractionalLaplacian(grid, 1.5)
    result = fl.solve_allen_cahn(A, BUBBLES, delta=0.03, dt=0.0005, end=1, observer=observer)
    assert seen == [(step, 0) for step in range(4)]
    assert (result.finished, result.steps, result.time) == (False, 3, 0.0015)


@pytest.mark.mpi
def test_an_observer_on_one_rank_stops_all():
    on_ranks(3, observer_on_ranks)


def long_run_on_ranks():
    marks = {}

    def observer(step):
        if step.step in range(300, 2001, 340):
            marks[step.step] = peak_memory()

    output = fl.Output("out", snapshot_every=50, checkpoint_every=50)
    A = laplacian_on_box(UNIT_SQUARE, 24, 1)
    fl.solve_reaction_diffusion(
        A, 0, "sin(t) - u^3", dt=0.01, end=20, observer=observer, output=output
    )
    # A leak shows in every stretch, and a library's buffer that grows once does not.
    assert np.median(np.diff(list(marks.values()))) < 2**20 / 5, marks


@pytest.mark.mpi
def test_memory_is_flat_over_2000_steps():
    on_ranks(2, long_run_on_ranks)


def test_cache_blocking_does_not_change_a_bit(monkeypatch):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 24), 1.5, planning="repeatable")
    whole = fl.solve_allen_cahn(A, "noise(1)", delta=0.1, dt=0.001, end=0.003)
    monkeypatch.setattr("fraclap_mpi.grid.mesh.CACHE_BLOCK_ITEMS", 50)
    blocked = fl.solve_allen_cahn(A, "noise(1)", delta=0.1, dt=0.001, end=0.003)
    np.testing.assert_array_equal(blocked.u.local, whole.u.local)
    np.testing.assert_array_equal(blocked.diagnostics["energy"], whole.diagnostics["energy"])
