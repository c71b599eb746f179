"""Flows and closed walls in the equations with a time."""

import math
from pathlib import Path

import dense
import dense_transport
import numpy as np
import pytest
from operators import laplacian_on_box, laplacian_on_cube
from scipy import linalg
from support import assert_same_run, fraclap, run, solution, the_error, write

import fraclap_mpi as fl

SCHEMES = {
    "fixed": {},
    "adaptive": {"tolerance": 1e-4},
    "caputo": {"caputo": 0.6},
}


@pytest.mark.slow
def test_the_cauchy_density_relaxes_as_its_closed_form():
    """For α = 1 and the velocity −x, its width is s = 1 + (s₀ − 1)·exp(−t)."""
    density = "(1 + exp(-t))/(pi*((1 + exp(-t))^2 + x^2))"
    data = {"velocity": "-x", "far_field": density, "exact": density, "dt": 0.05, "end": 0.4}
    coarse, fine = (
        fl.solve_reaction_diffusion(
            laplacian_on_cube(1, n, 1, half_width=4), "2/(pi*(4 + x^2))", **data
        ).errors["max"]
        for n in (20, 40)
    )
    assert fine < 1e-3 and coarse / fine > 3.5


@pytest.mark.parametrize(
    ("speed", "distance"),
    [
        ("3*cos(4*t)", 0.75 * np.sin(4)),
        ("2 if t < 0.437 else -1", 3 * 0.437 - 1),
        ("50*(abs(t - 0.6) < 0.005)", 0.5),
        (lambda x, t: 20 * np.exp(-(((t - 0.5) / 0.02) ** 2)) + 0 * x, 0.4 * np.pi**0.5),
    ],
)
@pytest.mark.slow
def test_a_flow_that_changes_in_time_moves_a_species_by_its_integral(speed, distance):
    A = laplacian_on_cube(1, 300, 1, half_width=3, coefficient=0)
    exact = f"exp(-4*(x - {distance})^2)"
    steps = {"dt": 0.01, "end": 1, "tolerance": 1e-4}
    result = fl.solve_reaction_diffusion(A, "exp(-4*x^2)", velocity=speed, exact=exact, **steps)
    assert result.errors["max"] < 1e-3


@pytest.mark.slow
def test_fixed_steps_keep_their_order_with_a_flow_that_changes():
    A, flow = laplacian_on_cube(1, 32, 1.2), {"drift": "2*sin(5*t) - x", "exterior": 0.5}
    u = [fl.solve_reaction_diffusion(A, 0.5, "x", dt=dt, end=1, **flow).u for dt in (0.04, 0.02)]
    exact = fl.solve_reaction_diffusion(A, 0.5, "x", dt=0.01, end=1, tolerance=1e-7, **flow).u
    assert (u[0] - exact).norm() / (u[1] - exact).norm() > 3.5


@pytest.mark.parametrize("steps", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("vessel", ["mask", "box", "stirred box"])
def test_closed_walls_keep_the_mass_however_loosely_steps_are_solved(vessel, steps):
    domain = "(hypot(x, y) < 1) & (x*y < 0.2)" if vessel == "mask" else None
    A = laplacian_on_cube(2, 16, 1.5, boundary="no-flux", domain=domain)
    velocity = ["3*y*cos(t)", "1 - x"] if vessel == "stirred box" else None
    result = fl.solve_reaction_diffusion(
        A, "1 + (x > 0.2)", velocity=velocity, dt=0.01, end=0.1, rtol=1e-4, **steps
    )
    np.testing.assert_allclose(result.diagnostics["mass"], result.u.integral(), rtol=1e-12)


@pytest.mark.slow
def test_the_mass_holds_over_a_thousand_steps_on_a_mask():
    A = laplacian_on_cube(2, 24, 1.5, boundary="no-flux", domain="abs(hypot(x, y) - 0.7) < 0.25")
    mass = fl.solve_reaction_diffusion(A, "x > 0.3", dt=1e-3, end=1).diagnostics["mass"]
    assert len(mass) == 1001 and np.ptp(mass) < 1e-10 * mass[0]


@pytest.mark.parametrize("steps", [{}, {"tolerance": 1e-7}])
def test_a_wave_and_a_phase_field_between_closed_walls(steps):
    A = laplacian_on_box([(0, 3)], 16, 1.4, boundary="no-flux")
    volumes = dense_transport.box_volumes(A.grid)
    matrix = dense_transport.regional(A.grid, dense.matrix(A.grid, 1.4), volumes)
    initial = A.grid.field("1 + 1j*cos(pi*x/3)")
    wave = fl.solve_schrodinger(A, initial, dt=0.01, end=0.5, **steps)
    np.testing.assert_allclose(wave.u, linalg.expm(-0.5j * matrix) @ initial.gather(), atol=1e-4)
    for invariant in ("mass", "energy"):
        assert np.ptp(wave.diagnostics[invariant]) < 1e-6 * wave.diagnostics[invariant][0]
    phases = fl.solve_allen_cahn(A, "0.1*(x - 1)", delta=0.5, dt=0.05, end=1, **steps)
    u = phases.u
    energy = u.dot(A @ u) / 2 + ((u**2 - 1) ** 2).integral() / (4 * 0.5**1.4)
    assert phases.diagnostics["energy"][-1] == pytest.approx(energy, rel=1e-6)


def test_species_share_a_flow_unless_they_have_their_own():
    A, steps = laplacian_on_cube(1, 32, 1.5), {"dt": 0.05, "end": 0.2}
    flows = {"a": {}, "b": {"drift": "x"}, "c": {"velocity": 0}}
    species = {name: {"initial": "1 - x^2", **flow} for name, flow in flows.items()}
    result = fl.solve_reaction_diffusion(A, species=species, velocity=2, **steps)
    for name, flow in flows.items():
        alone = fl.solve_reaction_diffusion(A, "1 - x^2", **(flow or {"velocity": 2}), **steps)
        assert (result[name] - alone.u).norm("max") < 1e-6


@pytest.mark.parametrize("steps", [{}, {"tolerance": 1e-3}])
@pytest.mark.slow
def test_a_front_that_flows_in_does_not_cross_the_root_of_its_reaction(steps):
    """Behind the front, u′ = −√u along the flow gives u = (1 − x/2)²."""
    A = laplacian_on_box([(0, 1)], 100, 2, coefficient=1e-9)
    u = fl.solve_reaction_diffusion(
        A, 0, "-sqrt(u)", velocity=1, far_field="x < 0.5", dt=0.01, end=0.6, **steps
    ).u
    assert u.min() >= 0 and u(0.2) == pytest.approx(0.81, abs=0.01)


CASE = """\
equation = "reaction-diffusion"
alpha = 1.3
grid = { box = [[-1, 1], [-1, 0.55]], n = 24 }
domain.boundary = "no-flux"
problem.velocity = ["4*y*cos(9*t)", { file = "b.npy" }]
species.u = { initial = "x > 0", reaction = "v - u" }
species.v = { initial = 0, reaction = "u - v", drift = [1, "x"], alpha = 0.6 }
time = { dt = 0.01, end = 0.2, tolerance = 1e-3 }
solver.planning = "repeatable"
output = { snapshot_every = 5, checkpoint_every = 3 }
"""


@pytest.mark.mpi
def test_a_case_with_flows_stops_and_resumes():
    np.save("b.npy", fl.Grid([[-1, 1], [-1, 0.55]], 24).field("sin(3*x)").local)
    write(CASE)
    run(to="whole")
    for folder in ("out", "ranks"):
        run("--wall-time", "0.001", to=folder, code=75)
    assert "velocity (along x)" in the_error(run("--set", 'problem.velocity=["y", 0]', code=2))
    Path("b.npy").unlink()
    fraclap("resume", "out", "--no-plot")
    assert_same_run("out", "whole")
    fraclap("resume", "ranks", "--no-plot", ranks=3)
    np.testing.assert_allclose(solution("ranks"), solution("whole"), atol=1e-3)


def test_a_cellular_flow_leaves_a_uniform_density_alone_if_a_wall_is_near_its_nodes():
    A = laplacian_on_box([(0, 1), (0, 0.7)], 23, 1.5, boundary="no-flux", coefficient=1e-3)
    cells = ["sin(pi*x)*cos(pi*y/0.7)", "-0.7*cos(pi*x)*sin(pi*y/0.7)"]
    u = fl.solve_reaction_diffusion(A, 1, velocity=cells, dt=0.1, end=1).u
    assert (u - 1).norm("max") < 0.02


@pytest.mark.parametrize("b", ["noise(1)", "1 if x < 0.02 else -0.1"])
def test_a_rough_flow_keeps_a_density_within_its_bounds(b):
    A = laplacian_on_cube(1, 40, 0.5, coefficient=0.01, boundary="no-flux")
    u = fl.solve_reaction_diffusion(A, 1, velocity=b, dt=0.25, end=10).u
    assert u.min() > -0.01 * u.max()


@pytest.mark.parametrize("alpha", [1.5, 2])
def test_the_mass_holds_over_very_long_adaptive_steps(alpha):
    A = laplacian_on_cube(1, 40, alpha, boundary="no-flux")
    mass = fl.solve_reaction_diffusion(A, "x > 0.5", dt=1e-3, end=1e9, tolerance=1e-2).diagnostics[
        "mass"
    ]
    assert np.ptp(mass) < 1e-12


@pytest.mark.slow
def test_slow_hopping_between_wells_follows_the_dense_matrix():
    A = laplacian_on_cube(1, 120, 2, half_width=1.6, boundary="no-flux", coefficient=0.014)
    grid, volumes = A.grid, dense_transport.box_volumes(A.grid)
    b, initial = grid.field("x - x^3"), grid.field("exp(-(x - 1)^2/0.02)")
    matrix = dense_transport.regional(grid, 0.014 * dense.matrix(grid, 2), volumes)
    matrix += dense_transport.flow(grid, volumes > 0, [b.local], 0.014 / grid.h**2, True, volumes)
    rate = np.sort(np.linalg.eigvals(matrix).real)[1]
    u = fl.solve_reaction_diffusion(A, initial, velocity=b, dt=0.01, end=1 / rate, tolerance=1e-3).u
    share = (u * grid.field("x < 0")).integral() / u.integral()
    assert rate < 1e-7 and share == pytest.approx((1 - np.exp(-1)) / 2, abs=2e-3)


@pytest.mark.slow
def test_stiff_kinetics_between_closed_walls_take_long_steps():
    """The loser of a competition decays like t^(−β), which needs ever fewer steps."""
    species = {
        "a": {"initial": 0.01, "reaction": "3*a*(1 - a - 2*b)"},
        "b": {"initial": 0.05, "reaction": "b*(1 - b - 2*a)"},
    }
    A, steps = (
        laplacian_on_cube(1, 4, 1, boundary="no-flux"),
        {"dt": 0.01, "end": 1e6, "tolerance": 1e-3},
    )
    result = fl.solve_reaction_diffusion(
        A, species=species, caputo=0.8, **steps, observer=lambda s: s.step > 400
    )
    assert result["b"].max() == pytest.approx(0.05 * 1e6**-0.8 / math.gamma(0.2), rel=0.01)
