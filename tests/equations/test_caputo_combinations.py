"""Each row of the manual's table of what goes with Caputo's derivative, and its checkpoints."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from mittag_leffler import decay, propagated
from support import ROOT, assert_same_run, on_ranks, solution

import fraclap_mpi as fl
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.execute import execute
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.solvers.timestepping.caputo import base

ORDER = 0.6
# On a grid with h = ½ and for α = 2, cos(πx/2) is an eigenfunction with this eigenvalue.
RATE = (4 * math.sin(math.pi / 8)) ** 2
CASE = {
    "equation": "reaction-diffusion",
    "alpha": 2,
    "grid": {"box": [[-1, 1]], "n": 4},
    "problem": {"initial": "cos(pi*x/2)"},
    "time": {"caputo": ORDER, "dt": 0.05, "end": 1},
    "solver": {"planning": "repeatable"},
}
ADAPTIVE = {"time.tolerance": 1e-3}


def run(keys, output=None, **tables):
    case = {name: table for name, table in (CASE | tables).items() if table is not None}
    return fl.run_case(case, output, overrides=keys)


def assert_decayed(u, time):
    assert u.max() == pytest.approx(decay(RATE, ORDER, time), rel=1e-3)


def absolute_tolerance_and_max_dt(steps):
    result = run(steps | {"time.absolute_tolerance": 1e-4, "time.max_dt": 0.04})
    assert np.diff(result.diagnostics["time"]).max() < 0.0401
    assert_decayed(result.u, 1)


def snapshots(steps):
    run(steps | {"output.snapshot_times": [0.613, 0.62]}, "out")
    for shot, time in zip(fl.load("out").snapshots, (0.613, 0.62), strict=True):
        assert_decayed(shot.u, time)


def switches(steps):
    u = run(steps | {"problem.reaction": "cos(pi*x/2)*(0.13 < t < 0.42)"}).u
    pulse = (decay(RATE, ORDER, 0.58) - decay(RATE, ORDER, 0.87)) / RATE
    assert u.max() == pytest.approx(decay(RATE, ORDER, 1) + pulse, rel=1e-3)


def exterior_data(steps):
    """The solution is t, in the domain and outside it."""
    source = f"t^{1 - ORDER}/{math.gamma(2 - ORDER)}"
    keys = {"domain.far_field": "t", "problem.initial": 0, "problem.reaction": source}
    np.testing.assert_allclose(run(steps | keys).u.gather(), 1, rtol=1e-3)


def damped_start(steps):
    keys = {"time.damped_start": True, "problem.reaction": "-1000*u", "time.dt": 0.025}
    result = run(steps | keys)
    assert result.diagnostics["min"].min() > 0
    assert result.u.max() == pytest.approx(decay(RATE + 1000, ORDER, 1), rel=1e-3)


def immobile_species(steps):
    species = {
        "p": {"initial": "cos(pi*x/2)", "reaction": "q - 2*p"},
        "q": {"initial": 0, "reaction": "2*p - q", "coefficient": 0},
    }
    result = run(steps, problem=None, species=species)
    exact = propagated([[RATE + 2, -1], [-2, 1]], [1, 0], ORDER, 1)
    np.testing.assert_allclose([result["p"].max(), result["q"].max()], exact, rtol=1e-3)


def energy(steps):
    result = run(steps | {"equation": "allen-cahn", "problem.delta": 1})
    u, energies = result.u.gather(), result.diagnostics["energy"]
    gradient = np.diff(np.r_[-1, u, -1]) / 0.5
    assert energies[-1] == pytest.approx(0.5 * (gradient @ gradient / 2 + sum((u**2 - 1) ** 2) / 4))
    assert energies[1:].max() < energies[0]


def resumed(steps, changes):
    """Stop a run after a few steps, and go on with other keys."""
    for _ in range(3):
        with pytest.raises(fl.Interrupted):
            run(steps | {"output.wall_seconds": 1e-6}, "out")
    request = RunRequest(fl.Output("out"), may_change_stepping=True)  # as `fraclap resume` asks
    return execute(Case(CASE, steps | changes), request, MPI.COMM_WORLD)


def extended(steps, first_end, stops):
    keys = steps | {"output.snapshot_times": stops}
    run(keys | {"time.end": first_end}, "out")
    assert_decayed(run(keys | {"time.end": 2}, "out").u, 2)


def other_kind_of_steps(steps):
    assert_decayed(resumed(steps, {"time.tolerance": 0 if steps else 1e-3}).u, 1)


ROWS = {
    "`time.tolerance` from 1e-6": lambda steps: assert_decayed(run(steps).u, 1),
    "a smaller `time.tolerance`": lambda steps: run({"time.tolerance": 1e-7}),
    "`time.absolute_tolerance`, `time.max_dt`": absolute_tolerance_and_max_dt,
    "`time.damped_start`": damped_start,
    "an `end` that is no multiple of `dt`": lambda steps: assert_decayed(
        run(steps | {"time.end": 0.987}).u, 0.987
    ),
    "`snapshot_times` that are no multiples of `dt`": snapshots,
    "`snapshot_times` before `end`/2.5e9": lambda steps: run(
        steps | {"output.snapshot_times": [1e-10]}, "out"
    ),
    "switches in $t$": switches,
    "exterior data that depends on $t$": exterior_data,
    "systems, also with immobile species": immobile_species,
    "the energy of `allen-cahn`": energy,
    "`schrodinger`": lambda steps: run(steps | {"equation": "schrodinger"}),
    "resuming with a later `end`": lambda steps: extended(steps, 0.53, []),
    "resuming with an `end` beyond the span": lambda steps: extended(
        steps,
        0.22,
        [1e-9],  # this snapshot lets the span end at t = 0.25
    ),
    "resuming with another `dt`": lambda steps: assert_decayed(
        resumed(steps, {"time.dt": 0.03}).u, 1
    ),
    "resuming with a `dt` below the span": lambda steps: resumed(steps, {"time.dt": 1e-5}),
    "resuming with the other kind of steps": other_kind_of_steps,
    "resuming with another `caputo`": lambda steps: resumed(steps, {"time.caputo": 1}),
}


def cells():
    """Each row of the manual's table, with each kind of steps for which it says yes or no."""
    page = (ROOT / "docs/explanation/caputo.md").read_text().split("## What goes with it")[1]
    rows = re.findall(r"(?m)^\| (.+?) \| (yes|no|) ?\| (yes|no|) ?\|", page)
    assert [row[0] for row in rows] == list(ROWS)
    for name, *answers in rows:
        for steps, answer in zip(({}, ADAPTIVE), answers, strict=True):
            if answer:
                yield pytest.param(name, steps, answer, id=f"{name}, {steps or 'fixed'}")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps", "answer"), list(cells()))
def test_the_manuals_table(name, steps, answer):
    if answer == "yes":
        ROWS[name](steps)
    else:
        with pytest.raises(fl.InputError, match="caputo"):
            ROWS[name](steps)


def test_a_refused_step_leaves_the_run_alone():
    with pytest.raises(fl.InputError, match="cannot go on with dt"):
        resumed({}, {"time.dt": 1e-5})
    assert fl.load("out").summary["status"] == "stopped"


def test_the_order_one_is_no_part_of_the_identity():
    run({}, "out", time={"dt": 0.05, "end": 0.1})
    assert run({"time.caputo": 1, "time.end": 0.2}, "out").steps == 4


def test_a_history_of_a_newer_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(base, "HISTORY_VERSION", 2)
        run({"time.end": 0.1}, "out")
    with pytest.raises(fl.StorageError, match="version 2"):
        run({}, "out")


def solve_on_a_disc(output, tolerance, stop_at=None):
    grid = fl.Grid([(-1, 1), (-1, 1)], n=10)
    options = {"domain": fl.Ball((0, 0), 0.9), "boundary_correction": True}
    species = {
        "p": {"initial": "where(x > 0.1, 1, 0)", "reaction": "-p*q + (t > 0.12)"},
        "q": {"initial": 0, "reaction": "p", "alpha": 0.8},
    }
    fl.solve_reaction_diffusion(
        fl.FractionalLaplacian(grid, 1.5, planning="repeatable", **options),
        species=species,
        caputo=0.9,
        dt=0.05,
        end=0.3,
        tolerance=tolerance,
        observer=lambda step: step.step == stop_at,
        output=fl.Output(f"{output}-{tolerance}", snapshot_every=100),
    )


def resume_on_these_ranks():
    for tolerance in (0, 0.03):
        solve_on_a_disc("whole", tolerance)
        solve_on_a_disc("stopped", tolerance, stop_at=4)
        solve_on_a_disc("stopped", tolerance)
        solve_on_a_disc("from-one", tolerance)


@pytest.mark.mpi
def test_a_resumed_run_is_the_same_bit_for_bit_and_on_other_ranks_to_round_off():
    for tolerance in (0, 0.03):
        solve_on_a_disc("from-one", tolerance, stop_at=4)
    on_ranks(2, resume_on_these_ranks)
    for tolerance, error in ((0, 1e-7), (0.03, 1e-4)):
        assert_same_run(f"stopped-{tolerance}", f"whole-{tolerance}", "q")
        assert (
            Path(f"from-one-{tolerance}/run.log").read_text().count("from the checkpoint of step 4")
            == 1
        )
        found, expected = (solution(f"{name}-{tolerance}", "q") for name in ("from-one", "whole"))
        np.testing.assert_allclose(found, expected, atol=error)
