"""Reaction–diffusion systems."""

import math
from pathlib import Path

import dense
import numpy as np
import pytest
from mpi4py import MPI
from operators import laplacian_on_cube
from scipy import integrate
from support import (
    assert_same_run,
    column,
    fraclap,
    on_ranks,
    overrides,
    run,
    solution,
    the_error,
    write,
)

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cli.example import bundled_cases

CASE = """
equation = "reaction-diffusion"
grid = { box = [[-1, 1], [-1, 0.5]], n = 24 }
time = { dt = 0.05, end = 1, tolerance = 1e-3 }
domain = { shape = "ball", radius = 0.7, boundary_correction = true }
solver.planning = "repeatable"
output = { snapshot_times = [0, 0.33, 1], checkpoint_every = 4 }

[species.Prey]
alpha = 1.5
coefficient = 0.1
exterior = 1
initial = "1 - x^2"
reaction = "Prey*(alpha - v)"

[species.v]
alpha = 0.7
initial = "0.5 + y^2"
reaction = "v*(prey - 1)"
"""


@pytest.mark.parametrize(("ndim", "n"), [(1, 12), (2, 8), (3, 5)])
def test_order_two_against_an_ode_solver(ndim, n):
    """Three species, of which one stays put, and one has exterior data that changes in time."""
    grid = fl.Grid([(0, 1)] * ndim, n)
    x = dense.coordinates(grid)[0].ravel()
    inside, first, second = x < 0.7, dense.matrix(grid, 1.2), dense.matrix(grid, 0.6)
    species = {
        "a": {"initial": "1 - x", "reaction": lambda a, b, c: c - a * b**2, "exterior": 1},
        "b": {"initial": "x", "reaction": "a*b^2 - b + sin(3*t)", "alpha": 0.6, "coefficient": 0.5},
        "c": {"initial": 0, "reaction": lambda t, b: t * b, "coefficient": 0},
    }

    def rate(t, state):
        a, b, c = state.reshape(3, -1)
        rates = (
            c - a * b**2 - 0.2 * first @ (inside * (a - 1)),
            a * b**2 - b + math.sin(3 * t) - 0.5 * second @ (np.where(inside, b, x * t) - 0.3),
            t * b,
        )
        return (inside * rates).ravel()

    start = np.r_[1 - x, x, 0 * x]
    reference = integrate.solve_ivp(rate, (0, 0.5), start, rtol=1e-11, atol=1e-12).y[:, -1]
    A, errors = fl.FractionalLaplacian(grid, 1.2, domain="x < 0.7", coefficient=0.2), []
    for dt in (0.02, 0.01):
        result = fl.solve_reaction_diffusion(
            A, species=species, dt=dt, end=0.5, exterior="x*t", far_field=0.3, rtol=1e-11
        )
        computed = np.array([result[name].local.ravel() for name in "abc"])
        errors.append(np.abs(computed - reference.reshape(3, -1))[:, inside].max(axis=1))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.05)
    assert result.u is result["a"] and result["a"].far_field == 1


@pytest.mark.parametrize("tolerance", [None, 1e-4])
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_each_species_is_solved_relative_to_its_own_size(size, tolerance):
    def solved(unit):
        species = {
            "u": {"initial": 1, "reaction": f"-0.01*u*v/{unit}", "coefficient": 0},
            "v": {"initial": f"{unit}*cos(x)", "reaction": f"9*v*(u - v/{unit})"},
        }
        return (
            fl.solve_reaction_diffusion(
                laplacian_on_cube(2, 16, 1.5),
                species=species,
                dt=0.05,
                end=0.5,
                tolerance=tolerance,
            )["v"]
            / unit
        )

    assert (solved(size) - solved(1)).norm("max") < 1e-7


def test_species_that_start_from_zero_are_accurate_in_few_steps():
    """Each species feeds the next, and so follows Poisson's distribution."""
    species = {"a": {"initial": 1, "reaction": "-a"}}
    species |= {
        b: {"initial": 0, "reaction": f"{a} - {b}"} for a, b in zip("abc", "bcd", strict=True)
    }
    result = fl.solve_reaction_diffusion(
        laplacian_on_cube(2, 4, 1.5, coefficient=0), species=species, dt=0.5, end=2, tolerance=1e-5
    )
    assert result["d"].max() == pytest.approx(8 / 6 * math.exp(-2), rel=5e-4) and result.steps < 300


def test_a_fast_exchange_is_taken_implicitly():
    """In the limit, both species diffuse together, with the mean of their coefficients."""
    species = {
        "a": {"initial": "cos(x)", "reaction": "1e6*(b - a)", "coefficient": 0.3},
        "b": {"initial": "cos(x)", "reaction": "1e6*(a - b)", "coefficient": 0.1},
    }
    steps = {"dt": 0.02, "end": 0.2, "damped_start": True}
    computed = fl.solve_reaction_diffusion(laplacian_on_cube(2, 32, 1.5), species=species, **steps)
    mixed = fl.solve_reaction_diffusion(
        laplacian_on_cube(2, 32, 1.5, coefficient=0.2), "cos(x)", **steps
    )
    assert (computed["b"] - mixed.u).norm(
        "max"
    ) < 1e-4 and computed.iterations < 40 * computed.steps


@pytest.mark.slow
def test_the_gray_scott_example_needs_few_products_on_any_grid():
    for n in (128, 256):
        result = fl.run_case(
            write(bundled_cases()["gray-scott"]), overrides={"grid.n": n, "time.end": 600}
        )
        assert result.diagnostics["operator_applications"][1:].mean() / 2 <= 12
        assert result["v"].max() > 0.3 > 5 * result["v"](0, 0)  # the seed has split


def same_steps_on_ranks():
    def solved(comm):
        return fl.run_case("case.toml", comm=comm)

    computed, alone = solved(MPI.COMM_WORLD), solved(MPI.COMM_SELF)
    np.testing.assert_array_equal(computed.diagnostics["time"], alone.diagnostics["time"])
    np.testing.assert_allclose(computed["v"].gather(), alone["v"].local, atol=1e-8)


def mean_in_a_reaction_on_ranks():
    species = {"a": {"initial": "x", "reaction": lambda a, b: b.mean() - a}, "b": {"initial": 1}}
    with pytest.raises(fl.InputError, match=r"species.a.reaction does not work node by node"):
        fl.solve_reaction_diffusion(laplacian_on_cube(2, 16, 1.5), species=species, dt=1, end=1)


@pytest.mark.mpi
def test_any_rank_count_takes_the_same_steps():
    write(CASE)
    on_ranks(3, same_steps_on_ranks)


@pytest.mark.mpi
def test_a_reaction_that_is_not_pointwise_is_named_by_its_species():
    on_ranks(3, mean_in_a_reaction_on_ranks)


@pytest.mark.mpi
def test_a_run_resumes_bit_for_bit_and_names_its_species():
    write(CASE)
    run(to="whole", ranks=2)
    for _ in range(2):
        run("--wall-time", "0.001", ranks=2, code=75)
    assert "species.v.reaction" in the_error(run("--set", "species.v.reaction=v*prey", code=2))
    fraclap("resume", "out", ranks=2)
    assert_same_run("out", "whole", "Prey")
    stored = fl.load("out")
    assert [snapshot.time for snapshot in stored.snapshots] == [0, 0.33, 1]
    np.testing.assert_array_equal(stored["v"], solution("whole", "v"))
    assert (stored.u.far_field, stored["v"].far_field) == (1, 0)
    assert column("max_Prey")[-1] == stored["Prey"][stored["v"] != 0].max()
    assert Path("out/snapshots.xdmf").read_text().count('Attribute Name="Prey"') == 3
    grid = fl.Grid([(-2, 2), (-2, 2)], 16)
    assert grid.field(fl.FieldFile("out", "Prey"))(1.5, 1.5) == 1
    with pytest.raises(fl.InputError, match=r"It holds Prey, v. Name one"):
        grid.field(fl.FieldFile("out"))
    assert "snapshots.png" in fraclap("plot", "out", "--field", "v").out
    assert "no field 'w'" in the_error(fraclap("plot", "out", "--field", "w", code=2))


@pytest.mark.slow
def test_a_convergence_study_takes_fixed_steps():
    settings = overrides("time.end=0.2", "time.damped_start=true")
    job = fraclap("convergence", write(CASE), "--dt", 0.01, 0.005, 0.0025, *settings)
    order = float(Path("results/convergence/convergence.csv").read_text().split(",")[-1])
    assert order == pytest.approx(2, abs=0.15) and "tolerance is left out" in job.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[species.v]", "[species.x]", "would hide the 'x'"),
        ("[species.v]", "[species.PREY]", "set twice"),
        ("[species.v]", '[species."2v"]', "is no name"),
        ("[species.v]", "[species.w]", "line 14: .*'v' is not known. Use prey, w, x"),
        ("[species.v]", "[species.w]\n[species.v]", r"\[species.w\] is empty"),
        ("[species.v]", "[species]", "Did you mean 'species.NAME.alpha'"),
        ("alpha = 0.7", "alpha = 2.7", "line 17: species.v.alpha = 2.7 is out of range"),
        ("alpha = 0.7", "", "lacks alpha"),
        ("alpha = 0.7", "alfa = 0.7", "Did you mean 'species.v.alpha'"),
        (
            "coefficient = 0.1",
            "coefficient = -0.1",
            "line 11: species.prey.coefficient = -0.1 is negative",
        ),
        ('initial = "0.5 + y^2"', "", r"lacks species.v.initial.* under \[species.v\]"),
        ("solver.planning", "problem.initial = 1\nsolver.planning", "does not go with species"),
        ("solver.planning", "parameters.v = 1\nsolver.planning", "name of a species"),
        ("reaction-diffusion", "poisson", "has no species"),
    ],
)
def test_mistakes_in_a_case_are_refused(old, new, message):
    with pytest.raises(fl.InputError, match=message):
        Case.read(write(CASE.replace(old, new)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either initial"),
        ({"initial": 1, "species": {"u": {"initial": 1}}}, "either initial"),
        ({"species": {"u": 1}}, "must map each name"),
        ({"species": {"u": {"reaction": 1}}}, "lacks initial"),
        ({"species": {"u": {"initial": 1, "kappa": 1}}}, "no key 'kappa'"),
        ({"species": {"u": {"initial": 1, "reaction": lambda y, x, w: x}}}, r"of \(u, x, y\)"),
        (
            {"species": {"u": {"initial": 0, "reaction": "1/u"}}},
            "initial state for u must be finite",
        ),
    ],
)
def test_mistakes_in_a_script_are_refused(keys, message):
    with pytest.raises(fl.InputError, match=message):
        fl.solve_reaction_diffusion(laplacian_on_cube(2, 8, 1.5), dt=1, end=1, **keys)
