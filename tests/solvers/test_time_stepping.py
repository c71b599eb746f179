import math

import dense
import numpy as np
import pytest
from scipy import integrate, ndimage
from support import BUBBLES, on_ranks

import fraclap_mpi as fl
from fraclap_mpi.parallel.machine import peak_memory


def unit_square(n, alpha, **options):
    return fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, n), alpha, planning="repeatable", **options)


def bubbles(n, alpha, end=0.015, **options):
    return fl.solve_allen_cahn(
        unit_square(n, alpha), BUBBLES, delta=0.03, dt=0.0005, end=end, **options
    )


@pytest.mark.parametrize("damped_start", [False, True])
def test_order_two_against_an_ode_solver(damped_start):
    """With a domain, and a reaction and exterior data that change in time."""
    A = unit_square(10, 1.2, domain="hypot(x - 0.5, y - 0.5) < 0.35")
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


def test_allen_cahn_in_3d_against_an_ode_solver():
    grid = fl.Grid([(0, 1), (0, 1), (0, 0.8)], 7)
    start, matrix = grid.field("cos(3*x) * y - z"), dense.matrix(grid, 0.8)

    def rate(_, u):
        return -matrix @ (u + 1) - u * (u**2 - 1) / 0.2**0.8

    u = integrate.solve_ivp(rate, (0, 0.1), start.local.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    result = fl.solve_allen_cahn(
        fl.FractionalLaplacian(grid, 0.8), start, delta=0.2, dt=1e-3, end=0.1
    )
    np.testing.assert_allclose(result.u.local.ravel(), u, atol=1e-5)
    energy = (u + 1) @ matrix @ (u + 1) / 2 + np.sum((u**2 - 1) ** 2) / (4 * 0.2**0.8)
    assert result.diagnostics["energy"][-1] == pytest.approx(energy * grid.h**3, rel=1e-5)


@pytest.mark.parametrize(
    ("alpha", "mass"), [(1.9, 0.021724), (1.5, 0.133839), (1.0, 0.178099), (0.7, 0.183829)]
)
def test_the_bubbles_lose_energy_and_keep_the_reference_mass(alpha, mass):
    diagnostics = bubbles(256, alpha).diagnostics
    assert diagnostics["mass"][-1] == pytest.approx(mass, abs=1e-6)
    assert (np.diff(diagnostics["energy"]) < 0).all()
    assert diagnostics["operator_applications"][1:].mean() <= 13


@pytest.mark.parametrize(("alpha", "merge"), [(1.9, True), (1.5, True), (0.7, False)])
def test_which_bubbles_merge(alpha, merge):
    """Followed until both have vanished."""
    centres = []

    def watch(step):
        centres.append(step.u.local[63, 63])
        return ndimage.label(step.u.local > 0)[1] == 0

    dt = 0.0005 if merge else 0.005
    result = fl.solve_allen_cahn(
        unit_square(128, alpha), BUBBLES, delta=0.03, dt=dt, end=9, observer=watch
    )
    assert not result.finished and (max(centres) > 0) == merge


def test_the_damped_start_stops_the_ringing():
    def roughness(damped):
        A = unit_square(64, 1.8)
        u = fl.solve_reaction_diffusion(A, "noise(1)", dt=0.01, end=0.05, damped_start=damped).u
        return u.norm("max")

    assert roughness(True) < 0.01 and roughness(False) > 0.3


def test_an_end_on_a_step_adds_no_sliver():
    A = unit_square(4, 1)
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
def test_forms_of_the_reaction(reaction):
    A = unit_square(8, 1)
    result = fl.solve_reaction_diffusion(A, 0, reaction, dt=1, end=60, damped_start=True)
    np.testing.assert_allclose(result.u.local, fl.solve_poisson(A, 2).u.local, atol=1e-4)


def test_a_solution_may_decay_to_nothing():
    result = fl.solve_allen_cahn(unit_square(8, 1), -0.5, delta=0.1, dt=0.02, end=4)
    assert result.finished and abs(result.diagnostics["mass"][-1]) < 1e-15
    result = fl.solve_reaction_diffusion(unit_square(4, 1), 1, dt=0.2, end=200)
    assert result.finished and result.u.norm("max") < 1e-130


def test_failures_name_the_cause_and_a_step_that_works():
    A = unit_square(16, 1)
    with pytest.raises(fl.ConvergenceError, match=r"Step 1, .* Try dt = ") as failure:
        fl.solve_allen_cahn(A, "0.1*noise(1)", delta=0.01, dt=1, end=1)
    dt = float(str(failure.value).split()[-1].rstrip("."))
    assert fl.solve_allen_cahn(A, "0.1*noise(1)", delta=0.01, dt=dt, end=5 * dt).finished
    with pytest.raises(fl.ConvergenceError, match=r"Step 3, .* no longer finite"):
        fl.solve_reaction_diffusion(A, 0, "sqrt(0.25 - t)", dt=0.1, end=1)
    for misordered in (lambda u, x, t: u, lambda t, u: u, lambda u, x: x):
        with pytest.raises(fl.InputError, match=r"\(u, x, y, t\)"):
            fl.solve_reaction_diffusion(A, 0, misordered, dt=0.1, end=1)
    with pytest.raises(fl.InputError, match="True or False"):
        fl.solve_reaction_diffusion(A, 0, dt=0.1, end=1, damped_start="false")


def observer_on_ranks():
    grid, seen = fl.Grid([(0, 1)] * 2, 32), []

    def watch(step):
        seen.append((step.step, step.u.max() - step.diagnostics["max"]))
        return step.step == 3 and grid.comm.rank == 1

    A = fl.FractionalLaplacian(grid, 1.5)
    result = fl.solve_allen_cahn(A, BUBBLES, delta=0.03, dt=0.0005, end=1, observer=watch)
    assert seen == [(step, 0) for step in range(4)]
    assert (result.finished, result.steps, result.time) == (False, 3, 0.0015)


def test_an_observer_on_one_rank_stops_all():
    on_ranks(3, observer_on_ranks)


def long_run_on_ranks():
    marks = {}

    def watch(step):
        if step.step in (300, 2000):
            marks[step.step] = peak_memory()

    output = fl.Output("out", snapshot_every=50, checkpoint_every=50)
    A = unit_square(24, 1)
    fl.solve_reaction_diffusion(
        A, 0, "sin(t) - u^3", dt=0.01, end=20, observer=watch, output=output
    )
    assert marks[2000] - marks[300] < 2**20, marks


def test_memory_is_flat_over_2000_steps():
    on_ranks(2, long_run_on_ranks)


def test_passes_in_pieces_give_the_same_bits(monkeypatch):
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, 24), 1.5, planning="repeatable")
    whole = fl.solve_allen_cahn(A, "noise(1)", delta=0.1, dt=0.001, end=0.003)
    monkeypatch.setattr("fraclap_mpi.grid.mesh.CACHE_BLOCK_ITEMS", 50)
    cut = fl.solve_allen_cahn(A, "noise(1)", delta=0.1, dt=0.001, end=0.003)
    np.testing.assert_array_equal(cut.u.local, whole.u.local)
    np.testing.assert_array_equal(cut.diagnostics["energy"], whole.diagnostics["energy"])
