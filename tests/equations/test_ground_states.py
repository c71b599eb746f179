"""Ground states: known values, the least among several minima, collapse, and runs on disk."""

import contextlib
import math

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operators import laplacian_on_box, laplacian_on_cube
from scipy import fft, optimize
from support import on_ranks, summary, write

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cli.example import bundled_cases
from fraclap_mpi.studies.convergence import convergence_study
from fraclap_mpi.studies.plan import plan

SPECTRAL, CLOSED = {"stencil": "spectral"}, {"boundary": "no-flux"}
DOUBLE_WELL = {"potential": "(x^2 - 4)^2/4 + y^2", "interaction": -1, "power": 0.5, "mass": 9}


def centre(state):
    return (state.u**2 * state.u.grid.field("x")).integral() / state.u.norm() ** 2


def dense_minimum(A, potential, g, p, mass, start):
    """The energy at which SciPy's BFGS ends from a start, with the dense matrix in 1D."""
    matrix, h = dense.matrix(A.grid, A.alpha) + np.diag(potential), A.grid.h

    def energy(v):
        factor = math.sqrt(mass / h / (v @ v))
        u = factor * v
        linear, nonlinear = matrix @ u, g * abs(u) ** (2 * p) * u
        gradient = 2 * h * (linear + nonlinear)
        tangent = gradient - (gradient @ u) / (u @ u) * u
        return h * u @ (linear + nonlinear / (p + 1)), factor * tangent

    return optimize.minimize(energy, start, jac=True, method="BFGS", tol=1e-9).fun


def radial_state(alpha, g):
    """The energy and μ in 3D for V = r²/2 and the mass 1, by a sine series for w = r·u.

    On radial functions in 3D, the operator is that of 1D acting on the odd function r·u.
    """
    count, radius = 511, 32
    h = radius / (count + 1)
    r, k = h * np.arange(1, count + 1), np.pi / radius * np.arange(1, count + 1)
    sine = fft.dst(np.eye(count), 1, norm="ortho")
    linear = (sine * k**alpha) @ sine + np.diag(r**2 / 2)
    w = r * np.exp(-(r**2) / 4)
    for _ in range(60):  # a gradient flow with linearly implicit steps
        w /= math.sqrt(4 * np.pi * h * w @ w)
        density = (w / r) ** 2
        residual = linear @ w + g * density * w
        mu = 4 * np.pi * h * w @ residual
        w -= np.linalg.solve(linear + np.diag(3 * g * density), residual - mu * w)
    assert np.linalg.norm(residual - mu * w) < 1e-8
    return mu - 2 * np.pi * h * g * density @ w**2, mu


@pytest.mark.parametrize("n", [512, 4096])
def test_the_condensate_in_a_trap_takes_few_steps_on_any_grid(n):
    A = laplacian_on_cube(1, n, 2, half_width=16, coefficient=0.5)
    state = fl.solve_ground_state(A, potential="x^2/2", interaction=400)
    assert [state.energy, state.chemical_potential] == pytest.approx([21.36007, 35.57746], abs=1e-5)
    assert state.iterations <= 15 and state.u.min() >= 0 and state.u.norm() == pytest.approx(1)


@pytest.mark.parametrize("n", [2047, 4096])
def test_the_free_soliton_lies_in_the_middle(n):
    A = laplacian_on_cube(1, n, 1, half_width=200, **SPECTRAL)
    keys = {"interaction": -1, "power": 0.5, "mass": 2 * math.pi, "exact": "2/(1 + x^2)"}
    state = fl.solve_ground_state(A, **keys)
    assert [state.energy, state.chemical_potential] == pytest.approx([-math.pi, -1], abs=1e-6)
    assert state.errors["max"] < 1e-4 and state.iterations <= 15


@pytest.mark.slow
def test_a_state_in_3d_matches_a_radial_solver():
    expected = radial_state(1.5, 50)
    for n in (24, 48):
        A = laplacian_on_cube(3, n, 1.5, half_width=6, **SPECTRAL)
        state = fl.solve_ground_state(A, potential="(x^2 + y^2 + z^2)/2", interaction=50)
        assert [state.energy, state.chemical_potential] == pytest.approx(expected, abs=1e-5)
        assert state.iterations <= 8


@settings(max_examples=12)
@given(
    st.sampled_from([0.01, 0.7, 1.4, 2]), st.floats(0, 50), st.floats(0.2, 3), st.integers(0, 99)
)
def test_a_rough_potential_gives_the_dense_minimum(alpha, g, p, seed):
    A = laplacian_on_cube(1, 24, alpha, half_width=3)
    potential = np.random.default_rng(seed).uniform(-5, 5, 23)
    state = fl.solve_ground_state(A, potential=potential, interaction=g, power=p, mass=2)
    expected = dense_minimum(A, potential, g, p, 2, np.ones(23))
    assert state.energy == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("potential", "g", "place"),
    [
        ("(x^2 - 4)^2/4", -0.05, 0),  # too weak to break the symmetry
        ("(x^2 - 4)^2/4", -1, 1.8),
        ("-2*exp(-(x + 2)^2/4) - 3.5*exp(-4*(x - 3)^2)", -4, 3),  # the linear state is at −2
    ],
)
def test_the_least_of_several_minima_is_found(potential, g, place):
    A = laplacian_on_cube(1, 96, 2, half_width=5)
    state, x = fl.solve_ground_state(A, potential=potential, interaction=g), A.grid.axis(0)
    values = A.grid.field(potential).local
    ends = [dense_minimum(A, values, g, 1, 1, np.exp(-((x - at) ** 2))) for at in (-2, 0, 3)]
    assert state.energy == pytest.approx(min(ends), abs=1e-9)
    assert abs(centre(state)) == pytest.approx(place, abs=0.25)


def test_a_shallow_well_near_a_wall_is_found():
    A, well = laplacian_on_cube(1, 83, 1.5, half_width=10), "-0.165*exp(-((x + 7.6)/0.42)^2)"
    state = fl.solve_ground_state(A, potential=well, interaction=-3.2, power=0.88)
    assert centre(state) == pytest.approx(-7.6, abs=0.2)


def test_a_guess_chooses_among_equal_states_but_not_a_higher_one(caplog):
    A, keys = laplacian_on_cube(1, 128, 2, half_width=6), {"interaction": -4}
    for side in (-2, 2):
        state = fl.solve_ground_state(A, f"exp(-(x - {side})^2)", potential="(x^2 - 4)^2", **keys)
        assert centre(state) == pytest.approx(side, abs=0.2) and not caplog.text
    state = fl.solve_ground_state(A, "exp(-(x - 2)^2)", potential="(x^2 - 4)^2 + x/9", **keys)
    assert centre(state) < 0 and "not the least" in caplog.text


def test_a_guess_in_the_wrong_room_does_not_keep_the_state_there():
    A = laplacian_on_cube(1, 120, 2, half_width=3, domain="abs(x - 0.1) > 0.2")
    assert centre(fl.solve_ground_state(A, "x > 0.5", rtol=1e-4)) < -1


def test_a_weak_force_moves_a_soliton_all_the_way():
    A = laplacian_on_cube(1, 512, 2, half_width=40, **SPECTRAL)
    keys = {"potential": "1e-5*(x - 10)^2", "interaction": -1, "mass": 4}
    state = fl.solve_ground_state(A, "exp(-x^2)", **keys)
    assert centre(state) == pytest.approx(10, abs=1e-2)
    assert state.energy == pytest.approx(-4 / 3 + 1e-5 * math.pi**2 / 3, abs=1e-8)


def test_a_closed_wall_holds_half_a_soliton():
    """The whole one is √2·sech(x), with the mass 4, the energy −4/3 and μ = −1."""
    A = laplacian_on_box([(0, 16)], 1024, 2, **CLOSED)
    state = fl.solve_ground_state(A, interaction=-1, mass=2)
    assert [state.energy, state.chemical_potential] == pytest.approx([-2 / 3, -1], rel=2e-4)
    flat = fl.solve_ground_state(A, interaction=3, mass=2)
    assert flat.chemical_potential == pytest.approx(3 * 2 / 16, rel=1e-12)


@pytest.mark.parametrize(
    ("length", "rate", "amplitude"), [(1e12, 1e-12, 1), (1e-12, 1e12, 1e12), (1, 1, 1e-12)]
)
def test_the_units_do_not_matter(length, rate, amplitude):
    def in_units(length, rate, amplitude):
        A = laplacian_on_cube(1, 64, 1.5, half_width=4 * length, coefficient=rate * length**1.5)
        wall = f"{rate}*((x/{length})^2 + 1e12*(x > 2.1*{length}))"
        mass = amplitude**2 * length
        state = fl.solve_ground_state(
            A, potential=wall, interaction=-rate / amplitude**2, mass=mass
        )
        return state.energy / (rate * mass), state.chemical_potential / rate

    assert in_units(length, rate, amplitude) == pytest.approx(in_units(1, 1, 1), rel=1e-8)


@pytest.mark.parametrize(
    ("options", "critical"),
    [({}, math.sqrt(3) * math.pi / 2), (CLOSED, math.sqrt(3) * math.pi / 4)],
)
def test_the_critical_mass_is_that_of_the_soliton_or_of_its_half(options, critical, caplog):
    A, keys = laplacian_on_cube(1, 256, 2, **options), {"interaction": -1, "power": 2}
    assert fl.solve_ground_state(A, mass=0.98 * critical, **keys).u.max() < 4 and not caplog.text
    for factor, message in ((1.02, "this grid can find"), (1.1, "which is below")):
        with pytest.raises(fl.InputError, match=f"no minimum.*{message}"):
            fl.solve_ground_state(A, mass=factor * critical, **keys)


@pytest.mark.slow
def test_a_guess_finds_the_metastable_condensate_below_its_known_limit(caplog):
    """In the trap r², an attractive condensate collapses beyond g = −8π·0.575 = −14.45."""
    A, trap = laplacian_on_cube(3, 24, 2, half_width=5, **SPECTRAL), "x^2 + y^2 + z^2"
    state = fl.solve_ground_state(A, 1, potential=trap, interaction=-14, output="out")
    assert 1 < state.chemical_potential < 3 and "local minimum only" in caplog.text
    assert summary()["metastable"]
    with pytest.raises(fl.InputError, match="Nor is there a local minimum"):
        fl.solve_ground_state(A, 1, potential=trap, interaction=-15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interaction": -1e-3, "power": 2}, "no minimum.*above the critical alpha/d = 1.5"),
        ({"interaction": -100}, "too narrow for this grid"),
        ({"mass": 0}, "mass must be greater than 0"),
        ({"power": -1}, "power must be greater than 0"),
        ({"interaction": 1j}, "interaction must be a finite number"),
        ({"interaction": 1, "mass": 1e200, "power": 3}, "out of all proportion"),
        ({"initial": 0}, "initial is zero"),
        ({"potential": "1/x"}, "potential must be finite"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(fl.InputError, match=message):
        fl.solve_ground_state(laplacian_on_cube(1, 32, 1.5, half_width=4), **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"rtol": 1e-18}, "Round-off allows no less"), ({"max_iterations": 1}, "max_iterations")],
)
def test_a_failure_names_its_remedy(keys, message):
    with pytest.raises(fl.ConvergenceError, match=message):
        fl.solve_ground_state(laplacian_on_cube(1, 64, 2), interaction=9, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [{}, CLOSED, {"inside": "x < 3", "boundary_correction": True}])
def test_a_stored_state_only_turns_its_phase_in_time(domain):
    case = {"alpha": 1.6, "grid": {"box": [[-4, 4], [-2, 2]], "n": 32}, "domain": domain}
    state = fl.run_case({**case, "equation": "ground-state", "problem": DOUBLE_WELL}, "out")
    problem = {**DOUBLE_WELL, "initial": {"file": "out"}}
    del problem["mass"]
    time = {"dt": 0.1, "end": 0.5, "tolerance": 1e-8}
    run = fl.run_case({**case, "equation": "schrodinger", "problem": problem, "time": time})
    assert run.diagnostics["mass"][0] == pytest.approx(9, rel=1e-12)
    assert run.diagnostics["energy"][0] == pytest.approx(state.energy, rel=1e-12)
    assert (run.u - np.exp(-0.5j * state.chemical_potential) * state.u).norm("max") < 1e-7


@pytest.mark.slow
def test_a_run_that_stops_after_every_step_ends_as_a_whole_one():
    A = laplacian_on_box([(-4, 4), (-2, 2)], 32, 1.6)
    whole, state, launches = fl.solve_ground_state(A, **DOUBLE_WELL), None, 0
    while state is None:
        with contextlib.suppress(fl.Interrupted):
            launches += 1
            output = fl.Output("out", wall_seconds=1e-9)
            state = fl.solve_ground_state(A, **DOUBLE_WELL, output=output)
    assert launches > whole.iterations == state.iterations and summary()["starts"] > 2
    np.testing.assert_array_equal(fl.load("out").u.local, whole.u.local)
    stored = fl.solve_ground_state(A, **DOUBLE_WELL, output="out")
    assert (stored.energy, stored.chemical_potential) == (whole.energy, whole.chemical_potential)
    assert fl.solve_ground_state(A, **DOUBLE_WELL, rtol=1e-12, output="out").residual <= 1e-12
    with pytest.raises(fl.InputError, match=r"problem\.mass"):
        fl.solve_ground_state(A, **DOUBLE_WELL | {"mass": 8}, output="out")


@pytest.mark.slow
def test_the_example_has_a_plan_and_converges_with_order_two(tmp_path):
    path = write(bundled_cases()["condensate"])
    assert plan(Case.read(path), 2)["checkpoint_bytes"] == 4 * 8 * 191**2
    rows = convergence_study(
        lambda keys: Case.read(path, {"stencil": "duo-zhang", **keys}),
        "grid.n",
        [64, 128, 256],
        tmp_path,
    )
    orders = [rows[-1][f"{name}_order"] for name in ("max", "energy", "mu")]
    assert orders == pytest.approx([2, 2, 2], abs=0.2)


def waves_are_as_on_one_rank():
    from mpi4py import MPI

    for options in ({}, CLOSED, {"domain": "(x < 1) | (y < 0)"}):
        states, runs = [], []
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
            A = laplacian_on_box([(-4, 4), (-2, 2)], 32, 1.6, comm=comm, **options)
            states.append(fl.solve_ground_state(A, **DOUBLE_WELL))
            # The layer lies on one rank only, and its function is real on the others.
            layer = np.vectorize(lambda x, y, t: -9j * t if x < -2 else 0)
            for tolerance in (None, 1e-6):
                keys = {"potential": layer, "dt": 0.05, "end": 0.1, "tolerance": tolerance}
                runs.append(fl.solve_schrodinger(A, states[-1].u, **keys))
        for shared, alone in (states, runs[::2], runs[1::2]):
            np.testing.assert_allclose(shared.u.gather(), alone.u.gather(), atol=1e-6)


@pytest.mark.mpi
def test_states_and_their_absorption_are_the_same_on_three_ranks():
    on_ranks(3, waves_are_as_on_one_rank)
