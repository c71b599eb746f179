"""Checks of each operator and each equation against a solution in closed form."""

from __future__ import annotations

import cmath
import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Region
from fraclap_mpi.equations.eigen import solve_eigen
from fraclap_mpi.equations.poisson import solve_poisson
from fraclap_mpi.equations.reaction_diffusion import solve_reaction_diffusion
from fraclap_mpi.equations.schrodinger import solve_schrodinger
from fraclap_mpi.equations.steady import solve_steady
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.geometry.shapes import Ball
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.laplacian import FractionalLaplacian
from fraclap_mpi.studies import exact_solutions
from fraclap_mpi.studies.checks import Check, CubeGrids, run_on_cube_grids

_ALPHA = 1.5
# u = exp(−r²) and (−Δ)^(α/2) u.
_GAUSSIAN, _GAUSSIAN_IMAGE = exact_solutions.gaussian(_ALPHA)
# The unit disc's smallest eigenvalue for α = 1.5, by the Rayleigh–Ritz method in the basis of Dyda,
# Kuznetsov and Kwaśnicki.
_DISC_EIGENVALUE = 3.2759375
# The smallest eigenvalue of (−Δ)^(1/2) + x² in 1D, which is minus the first zero of Airy's Ai′.
_OSCILLATOR_LEVEL = 1.0187930


def checks() -> Iterator[Check]:
    """Run all the checks, and yield each as it ends. Collective."""
    for ndim, n in ((2, 96), (3, 48)):
        yield from run_on_cube_grids(ndim, n, partial(_check_gaussian, n), half_width=6.0)
    yield run_on_cube_grids(2, 128, partial(_check_disc, "a Ball", Ball((0, 0), 1)))
    yield run_on_cube_grids(2, 128, partial(_check_disc, "a formula", "x^2 + y^2 < 1"))
    yield run_on_cube_grids(2, 32, _check_far_field, half_width=1.5)
    yield run_on_cube_grids(2, 48, _check_spectral, half_width=6.0)
    yield run_on_cube_grids(2, 48, _check_time_order, half_width=6.0)
    yield from run_on_cube_grids(2, 80, _check_other_operators, half_width=4.5)
    yield run_on_cube_grids(2, 48, _check_potential, half_width=6.0)
    yield run_on_cube_grids(2, 16, _check_system)
    yield run_on_cube_grids(2, 16, _check_adaptive_steps)
    yield run_on_cube_grids(2, 16, _check_caputo)
    yield run_on_cube_grids(1, 2048, _check_steady_soliton, half_width=128.0)
    yield run_on_cube_grids(2, 48, _check_wave, half_width=6.0)
    yield run_on_cube_grids(2, 32, _check_adaptive_wave, half_width=6.0)
    if importlib.util.find_spec("slepc4py"):
        yield run_on_cube_grids(2, 128, _check_eigenvalue)
        yield run_on_cube_grids(1, 256, _check_oscillator, half_width=24.0)


def _sampled(grid: Grid, function: exact_solutions.Function) -> Field:
    """Evaluate a function once on the nodes, without the probing calls that `Grid.field` makes."""
    return Field(grid, function(*grid.coordinates))


def _check_gaussian(n: int, cube: CubeGrids) -> list[Check]:
    """Check the operator on a Gaussian: its Richardson-extrapolated peak, and its order in h."""
    errors, centres = [], []
    for grid in (cube(n), cube(2 * n)):
        computed = FractionalLaplacian(grid, _ALPHA, planning="repeatable") @ grid.field(_GAUSSIAN)
        expected = _sampled(grid, _GAUSSIAN_IMAGE)
        errors.append((computed - expected).norm("max"))
        centres.append(computed.max())
    name = f"Gaussian in {grid.ndim}D"
    extrapolated = (4 * centres[1] - centres[0]) / 3
    return [
        Check(f"{name}: centre, extrapolated to h = 0", extrapolated, expected.max(), 1e-3),
        Check(f"{name}: order in h", math.log2(errors[0] / errors[1]), 2, 0.05),
    ]


def _check_disc(kind: str, domain: Region, cube: CubeGrids) -> Check:
    """Check the boundary-corrected Poisson solution on the unit disc, given as `domain`."""
    A = FractionalLaplacian(cube(128), _ALPHA, domain=domain, boundary_correction=True)
    u, f = exact_solutions.on_unit_ball(_ALPHA)
    computed, expected = solve_poisson(A, f).u.norm(), A.grid.field(u).norm()
    return Check(f"Corrected disc as {kind}: 2-norm of u", computed, expected, 5e-4)


def _check_far_field(cube: CubeGrids) -> Check:
    """Check the order in h of a Poisson problem whose data fills all of space."""
    u, f = exact_solutions.slowly_decaying(_ALPHA)
    operators = (FractionalLaplacian(cube(n), _ALPHA) for n in (32, 64))
    solutions = (solve_poisson(A, f, far_field=u) for A in operators)
    coarse, fine = ((s.u - s.u.grid.field(u)).norm("max") for s in solutions)
    return Check("Data in all of space: order in h", math.log2(coarse / fine), 2, 0.05)


def _check_spectral(cube: CubeGrids) -> Check:
    """Check that the spectral stencil is exact on a Gaussian, but for round-off."""
    A = FractionalLaplacian(cube(48), _ALPHA, stencil="spectral")
    computed = (A @ A.grid.field(_GAUSSIAN)).max()
    expected = _sampled(A.grid, _GAUSSIAN_IMAGE).max()
    return Check("Spectral stencil: the Gaussian's centre", computed, expected, 1e-11)


def _check_eigenvalue(cube: CubeGrids) -> Check:
    """Check the smallest eigenvalue of the unit disc."""
    A = FractionalLaplacian(cube(128), _ALPHA, domain=Ball((0, 0), 1), boundary_correction=True)
    value = float(solve_eigen(A, 1, rtol=1e-6).values[0])
    return Check("Smallest eigenvalue of the disc", value, _DISC_EIGENVALUE, 2e-4)


def _check_time_order(cube: CubeGrids) -> Check:
    """Check the order of Crank–Nicolson on the manufactured solution u = cos(t)·exp(−r²).

    The source is built from the discrete operator, so that there is no error in space.
    """
    A = FractionalLaplacian(cube(48), _ALPHA)
    shape = A.grid.field(_GAUSSIAN)
    image = A @ shape

    def reaction(u: Array, t: float) -> Array:
        """Return −u² plus the source that makes the manufactured solution exact."""
        source = math.cos(t) * image.local - math.sin(t) * shape.local
        return source + (math.cos(t) * shape.local) ** 2 - u**2

    def error(dt: float) -> float:
        """Return the largest error at t = 1 with this time step."""
        u = solve_reaction_diffusion(A, shape, reaction, dt=dt, end=1.0, rtol=1e-10).u
        return (u - math.cos(1.0) * shape).norm("max")

    return Check("Crank-Nicolson: order in dt", math.log2(error(0.1) / error(0.05)), 2, 0.02)


def _check_other_operators(cube: CubeGrids) -> list[Check]:
    """Check the order in h with tempering, a horizon, a varying coefficient and a varying α."""

    def varying_alpha(*x: Array) -> Array:
        return np.asarray(1.1 + 0.6 * np.tanh(x[0]))

    lens, image_in_lens = exact_solutions.gaussian_in_a_lens(_ALPHA, height=2)
    tempered = exact_solutions.short_range_gaussian(_ALPHA, 1.5, math.inf)
    truncated = exact_solutions.short_range_gaussian(_ALPHA, 0, 1.3)
    cases: dict[str, tuple[dict[str, Any], exact_solutions.Function]] = {
        "Tempered kernel": ({"tempering": 1.5}, tempered),
        "Truncated kernel": ({"horizon": 1.3}, truncated),
        "Variable coefficient": ({"coefficient": lens}, image_in_lens),
        "Variable order": ({"alpha": varying_alpha}, exact_solutions.gaussian(varying_alpha)[1]),
    }

    def error(grid: Grid, options: dict[str, Any], image: exact_solutions.Function) -> float:
        """Return the largest error of the operator with these options on the Gaussian."""
        A = FractionalLaplacian(grid, **{"alpha": _ALPHA, **options}, planning="repeatable")
        return float((A @ grid.field(_GAUSSIAN) - _sampled(grid, image)).norm("max"))

    coarse, fine = cube(80), cube(160)
    ratios = {name: error(coarse, *case) / error(fine, *case) for name, case in cases.items()}
    return [Check(f"{name}: order in h", math.log2(r), 2, 0.05) for name, r in ratios.items()]


def _check_potential(cube: CubeGrids) -> Check:
    """Check a Poisson problem whose potential makes it indefinite, with a Gaussian solution."""
    A = FractionalLaplacian(cube(48), _ALPHA, stencil="spectral")
    potential, expected = A.grid.field("x^2 + y^2 - 4"), A.grid.field(_GAUSSIAN)
    f = _sampled(A.grid, _GAUSSIAN_IMAGE) + potential * expected
    computed = solve_poisson(A, f, potential=potential).u
    return Check("Indefinite potential: 2-norm of u", computed.norm(), expected.norm(), 1e-6)


def _check_system(cube: CubeGrids) -> Check:
    """Check two coupled species at α = 2, where a product of cosines is an eigenfunction.

    The mode decays, while the reaction rotates it from u into v.
    """
    n = 16
    A = FractionalLaplacian(cube(n), 2, coefficient=0.1)
    species: dict[str, Any] = {
        "u": {"initial": "cos(pi*x/2) * cos(pi*y/2)", "reaction": "-v"},
        "v": {"initial": 0, "reaction": "u"},
    }
    computed = solve_reaction_diffusion(A, species=species, dt=0.01, end=1)["v"].max()
    decay = 0.2 * (n * math.sin(math.pi / (2 * n))) ** 2  # the five-point stencil's eigenvalue
    expected = math.exp(-decay) * math.sin(1)
    return Check("System: a mode that turns and decays", computed, expected, 1e-4)


def _check_adaptive_steps(cube: CubeGrids) -> Check:
    """Check adaptive time steps without diffusion, where each node follows the logistic curve."""
    A = FractionalLaplacian(cube(16), _ALPHA, coefficient=0)
    u = solve_reaction_diffusion(A, 0.01, "u*(1 - u)", dt=1, end=5, tolerance=1e-6).u
    return Check("Adaptive steps: the logistic curve", u.max(), 1 / (1 + 99 * math.exp(-5)), 1e-4)


def _check_caputo(cube: CubeGrids) -> Check:
    """Check Caputo's derivative of order ½, under which an eigenfunction decays as erfcx(λ·√t)."""
    n = 16
    A = FractionalLaplacian(cube(n), 2)
    u = solve_reaction_diffusion(A, "cos(pi*x/2) * cos(pi*y/2)", caputo=0.5, dt=0.02, end=1).u
    rate = 2 * (n * math.sin(math.pi / (2 * n))) ** 2  # the five-point stencil's eigenvalue
    expected = math.exp(rate**2) * math.erfc(rate)
    return Check("Caputo: the Mittag-Leffler decay of a mode", u.max(), expected, 5e-5)


def _check_steady_soliton(cube: CubeGrids) -> Check:
    """Check the steady solver on the Benjamin–Ono soliton 2/(1 + x²)."""
    A = FractionalLaplacian(cube(2048), 1, stencil="spectral")
    peak = solve_steady(A, "2*exp(-x^2)", "u^2 - u").u.max()
    return Check("Steady state: the peak of 2/(1 + x^2)", peak, 2, 1e-5)


def _check_wave(cube: CubeGrids) -> Check:
    """Check the Schrödinger solver's phase on the bound state u = exp(−r² − it).

    The potential 1 − (L + |u|²)u/u makes that a solution, where L is the operator.
    """
    A = FractionalLaplacian(cube(48), 2, stencil="spectral")
    u, image = exact_solutions.gaussian(2)
    start = A.grid.field(u)
    potential = 1 - _sampled(A.grid, image) / start - start**2
    end = solve_schrodinger(A, start, potential=potential, interaction=1, dt=0.02, end=1).u
    return Check("Schrodinger: the phase of a bound state", -cmath.phase(start.dot(end)), 1, 1e-4)


def _check_adaptive_wave(cube: CubeGrids) -> Check:
    """Check Schrödinger's adaptive steps on a Gaussian in a trap, whose centre is at cos 2t."""
    A = FractionalLaplacian(cube(32), 2, stencil="spectral")
    start, trap = "exp(-((x - 1)^2 + y^2)/2)/sqrt(pi)", "x^2 + y^2"
    end = solve_schrodinger(A, start, potential=trap, dt=0.1, end=1, tolerance=1e-6).u
    centre = (abs(end) ** 2 * A.grid.field("x")).integral()
    return Check("Schrodinger, adaptive: a packet swings", centre, math.cos(2), 1e-6)


def _check_oscillator(cube: CubeGrids) -> Check:
    """Check the smallest eigenvalue of the fractional harmonic oscillator."""
    A = FractionalLaplacian(cube(256), 1, stencil="spectral")
    level = float(solve_eigen(A, 1, potential="x^2", rtol=1e-6).values[0])
    return Check("Smallest level of the oscillator", level, _OSCILLATOR_LEVEL, 1e-5)
