"""The estimate of the error in time that a run with fixed steps reports."""

import re

import pytest
from operators import laplacian_on_cube
from support import summary

import fraclap_mpi as fl

PROBLEMS = {
    "decay": ("cos(pi*x/2)", 0, 0.5),
    "growth": ("0.01*cos(pi*x/2)", "8*u*(1 - u)", 0.7),
    "exponential": ("cos(pi*x/2)", "8*u", 1),
    "forced": (0, "sin(6*t)^3*cos(pi*x/2)", 1),
}


def solve(name, **stepping):
    initial, reaction, end = PROBLEMS[name]
    A = laplacian_on_cube(1, 16, 2)
    return fl.solve_reaction_diffusion(A, initial, reaction, end=end, **stepping)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimate_lies_between_the_final_and_the_largest_error(name, caplog):
    """Each within a factor of three. Steps of a sixteenth of the length serve as the reference."""
    coarse, fine = [], []
    solve(name, dt=0.01, observer=lambda step: coarse.append(step.u), output="out")
    solve(name, dt=0.01 / 16, observer=lambda step: fine.append(step.u))
    errors = [(u - exact).norm() for u, exact in zip(coarse, fine[::16], strict=True)]
    estimate = summary()["estimated_time_error"] * max(u.norm() for u in fine)
    assert errors[-1] / 3 < estimate < 3 * max(errors)
    assert not caplog.records


def test_one_warning_names_a_dt_and_a_tolerance_that_do(caplog):
    exact = solve("exponential", dt=0.01, tolerance=1e-8).u
    assert (solve("exponential", dt=0.05).u - exact).norm() > 0.01 * exact.norm()
    (warning,) = caplog.messages
    tolerance, dt = map(float, re.search(r"tolerance = (\S+), or dt = (\S+)\.$", warning).groups())
    for stepping in ({"dt": dt}, {"dt": 0.05, "tolerance": tolerance}):
        assert (solve("exponential", **stepping).u - exact).norm() < 0.003 * exact.norm()
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("initial", "reaction", "dt", "remedy"),
    [
        ("noise(1)", 0, 0.05, "damped_start"),
        (0, "exp(-((t - 0.525)/0.001)^2)", 0.05, "tolerance"),
        ("cos(pi*x/2)", 0, 1, "tolerance"),
    ],
    ids=["ringing", "a pulse between two steps", "a single step"],
)
def test_errors_that_third_differences_miss_are_warned_of(initial, reaction, dt, remedy, caplog):
    fl.solve_reaction_diffusion(laplacian_on_cube(1, 32, 2), initial, reaction, dt=dt, end=1)
    (warning,) = caplog.messages
    assert "too long" in warning and remedy in warning
