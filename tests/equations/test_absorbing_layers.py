"""A complex potential in the Schrödinger equation, with both time schemes."""

import contextlib
import math

import dense
import numpy as np
import pytest
from operators import laplacian_on_cube
from scipy import integrate
from support import assert_same_run, write

import fraclap_mpi as fl
from fraclap_mpi.cli.example import bundled_cases

SCHEMES = pytest.mark.parametrize("tolerance", [None, 1e-6])


def line(n=16, alpha=1.3, half_width=2, **options):
    return laplacian_on_cube(1, n, alpha, half_width=half_width, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "steps"), [(64, {"time.tolerance": 0, "time.dt": 0.1}), (96, {})])
def test_the_examples_packet_leaves(n, steps):
    result = fl.run_case(
        write(bundled_cases()["absorbing-layer"]), overrides={"grid.n": n, **steps}
    )
    mass = result.diagnostics["mass"]
    assert mass[0] == pytest.approx(1) and (np.diff(mass) < 1e-9).all() and mass[-1] < 1e-4


def test_both_schemes_follow_an_ode_solver():
    A = line()
    x, matrix = A.grid.axis(0), dense.matrix(A.grid, 1.3)

    def rate(t, u):
        return -1j * (matrix @ u + (x - 2j * x**2 * (1 + math.sin(3 * t)) - abs(u) ** 2) * u)

    start = np.exp(-(x**2) + 1j * x)
    expected = integrate.solve_ivp(rate, (0, 0.4), start, rtol=1e-11, atol=1e-12).y[:, -1]
    keys = {"potential": "x - 2j*x^2*(1 + sin(3*t))", "interaction": -1, "end": 0.4}
    runs = [
        fl.solve_schrodinger(A, start, **keys, **steps)
        for steps in ({"dt": 0.04}, {"dt": 0.02}, {"dt": 0.1, "tolerance": 1e-7})
    ]
    coarse, fine, adaptive = (abs(run.u.local - expected).max() for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.05) and adaptive < 1e-7
    density = abs(start) ** 2
    energy = np.vdot(start, matrix @ start).real + np.sum(x * density - density**2 / 2)
    assert runs[0].diagnostics["energy"][0] == pytest.approx(energy * A.grid.h)


@pytest.mark.slow
def test_a_wave_that_dies_out_keeps_its_digits():
    A = line()
    x, matrix = A.grid.axis(0), dense.matrix(A.grid, 1.3) - 30j * np.eye(15)
    values, vectors = np.linalg.eig(matrix)
    step = (2 - 0.04j * values) / (2 + 0.04j * values)
    for tolerance, factors in ((None, step**50), (1e-6, np.exp(-2j * values))):
        run = fl.solve_schrodinger(
            A, np.cos(x), potential=-30j, dt=0.04, end=2, tolerance=tolerance
        )
        expected = vectors @ (factors * np.linalg.solve(vectors, np.cos(x)))
        assert abs(expected).max() < 1e-15
        assert abs(run.u.local - expected).max() < (tolerance or 1e-10) * abs(expected).max()
    keys = {"potential": -900j, "dt": 0.1, "end": 1, "tolerance": 1e-2}
    assert fl.solve_schrodinger(A, 1, **keys).u.norm("max") < 1e-270


def test_adaptive_steps_find_a_short_pulse_of_absorption():
    pulse = "-100j*exp(-((t - 1)/0.01)^2)"
    mass = fl.solve_schrodinger(
        line(8), 1, potential=pulse, dt=0.1, end=2, tolerance=1e-5
    ).diagnostics["mass"]
    assert mass[-1] / mass[0] == pytest.approx(math.exp(-2 * math.sqrt(math.pi)), rel=1e-5)


def test_a_stiff_absorber_costs_no_iterations_and_its_ringing_is_announced(caplog):
    A, keys = line(64, half_width=8), {"dt": 0.01, "end": 0.05}
    free = fl.solve_schrodinger(A, "exp(-x^2)", **keys)
    walled = fl.solve_schrodinger(A, "exp(-x^2)", potential="-1e7j*(abs(x) > 6)", **keys)
    assert walled.iterations < 2 * free.iterations and not caplog.text
    fl.solve_schrodinger(A, "exp(-x^2)", potential="-1e7j*(x > 0.5)", **keys)
    assert caplog.text.count("too long for an absorber") == 1


def test_explicit_steps_announce_a_stiff_absorber(caplog):
    keys = {"dt": 0.1, "end": 1, "tolerance": 1e-3, "observer": lambda step: True}
    fl.solve_schrodinger(line(), "exp(-x^2)", potential="-1e7j*(x > 0)", **keys)
    assert "is stiff" in caplog.text


@SCHEMES
def test_gain_amplifies_with_one_warning(tolerance, caplog):
    keys = {"potential": "1j*(t > 0.02)", "dt": 0.01, "end": 0.05, "tolerance": tolerance}
    mass = fl.solve_schrodinger(line(), "exp(-x^2)", **keys).diagnostics["mass"]
    assert mass[-1] / mass[0] == pytest.approx(math.exp(0.06), rel=1e-4)
    assert caplog.text.count("amplifies the wave") == 1


@pytest.mark.slow
@SCHEMES
def test_a_layer_from_a_file_resumes_and_must_stay_the_same(tolerance):
    grid = fl.Grid([(-2, 2)], 16)
    grid.field("x^2 - 3j*(x > 1)").save("layer.npy")
    case = {
        "equation": "schrodinger",
        "alpha": 1.3,
        "grid": {"box": [[-2, 2]], "n": 16},
        "problem": {"initial": "exp(-x^2)", "potential": {"file": "layer.npy"}},
        "time": {"dt": 0.02, "end": 0.2, "tolerance": tolerance or 0},
        "solver": {"planning": "repeatable"},
        "output": {"snapshot_times": [0.1]},
    }
    whole = fl.run_case(case, "whole")
    formula = fl.run_case(case, overrides={"problem.potential": "x^2 - 3j*(x > 1)"})
    assert (whole.u - formula.u).norm("max") < 1e-6
    with contextlib.suppress(fl.Interrupted):
        fl.run_case(case, "out", overrides={"output.wall_seconds": 1e-9})
    for other in ("x^2", "x^2 + 3j*(x > 1)"):
        with pytest.raises(fl.InputError, match=r"problem\.potential has other values"):
            fl.run_case(case, "out", overrides={"problem.potential": other})
    fl.run_case(case, "out")
    assert_same_run("out", "whole")


@pytest.mark.parametrize("equation", ["poisson", "eigen", "ground-state"])
@pytest.mark.parametrize("potential", ["-1j*x^2", -1j, {"file": "layer.npy"}])
def test_other_equations_refuse_it_without_advising_the_real_part(equation, potential):
    if equation == "eigen":
        pytest.importorskip("slepc4py")
    np.save("layer.npy", np.full(15, -1j))
    case = {"equation": equation, "alpha": 1, "grid": {"box": [[-1, 1]], "n": 16}}
    case["problem"] = {"potential": potential} | ({"f": 1} if equation == "poisson" else {})
    with pytest.raises(fl.InputError, match="Only 'schrodinger' takes a complex") as refusal:
        fl.run_case(case)
    assert "real part" not in str(refusal.value)
