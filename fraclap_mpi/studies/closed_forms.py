"""Checks of each operator and each equation against a closed form."""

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
from fraclap_mpi.studies import exact
from fraclap_mpi.studies.checks import Check, Cubes, on_cubes

_ALPHA = 1.5
_MODE = "cos(pi*x/2) * cos(pi*y/2)"
# For α = 1.5, by Rayleigh–Ritz in the basis of Dyda, Kuznetsov and Kwaśnicki.
_DISC_EIGENVALUE = 3.2759375
# Of |k| + x² in 1D: minus the first zero of Airy's Ai′.
_OSCILLATOR_LEVEL = 1.0187930


def checks() -> Iterator[Check]:
    for ndim, n in ((2, 96), (3, 48)):
        yield from on_cubes(ndim, n, partial(_gaussian, n), reach=6.0)
    yield on_cubes(2, 128, partial(_disc, "a Ball", Ball((0, 0), 1)))
    yield on_cubes(2, 128, partial(_disc, "a formula", "x^2 + y^2 < 1"))
    yield on_cubes(2, 32, _far_field, reach=1.5)
    yield on_cubes(2, 48, _spectral, reach=6.0)
    yield on_cubes(2, 48, _time_order, reach=6.0)
    yield from on_cubes(2, 80, _other_operators, reach=4.5)
    yield on_cubes(2, 48, _potential, reach=6.0)
    yield on_cubes(2, 16, _system)
    yield on_cubes(2, 16, _adaptive_steps)
    yield on_cubes(1, 2048, _steady_soliton, reach=128.0)
    yield on_cubes(2, 48, _wave, reach=6.0)
    if importlib.util.find_spec("slepc4py"):
        yield on_cubes(2, 128, _eigenvalue)
        yield on_cubes(1, 256, _oscillator, reach=24.0)


def _sampled(grid: Grid, function: exact.Function) -> Field:
    """Without the further calls by which `Grid.field` checks a user's function."""
    return Field(grid, function(*grid.coordinates))


def _gaussian(n: int, cube: Cubes) -> list[Check]:
    (u, image), errors, centres = exact.gaussian(_ALPHA), [], []
    for grid in (cube(n), cube(2 * n)):
        ours = FractionalLaplacian(grid, _ALPHA, planning="repeatable") @ grid.field(u)
        expected = _sampled(grid, image)
        errors.append((ours - expected).norm("max"))
        centres.append(ours.max())
    name, extrapolated = f"Gaussian in {grid.ndim}D", (4 * centres[1] - centres[0]) / 3
    return [
        Check(f"{name}: centre, extrapolated to h = 0", extrapolated, expected.max(), 1e-3),
        Check(f"{name}: order in h", math.log2(errors[0] / errors[1]), 2, 0.05),
    ]


def _disc(kind: str, domain: Region, cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(128), _ALPHA, domain=domain, boundary_correction=True)
    u, f = exact.on_unit_ball(_ALPHA)
    ours, expected = solve_poisson(A, f).u.norm(), A.grid.field(u).norm()
    return Check(f"Corrected disc as {kind}: 2-norm of u", ours, expected, 5e-4)


def _far_field(cube: Cubes) -> Check:
    u, f = exact.slowly_decaying(_ALPHA)
    solutions = (
        solve_poisson(FractionalLaplacian(cube(n), _ALPHA), f, far_field=u) for n in (32, 64)
    )
    coarse, fine = ((s.u - s.u.grid.field(u)).norm("max") for s in solutions)
    return Check("Data in all of space: order in h", math.log2(coarse / fine), 2, 0.05)


def _spectral(cube: Cubes) -> Check:
    A, (u, image) = (
        FractionalLaplacian(cube(48), _ALPHA, stencil="spectral"),
        exact.gaussian(_ALPHA),
    )
    ours, expected = (A @ A.grid.field(u)).max(), _sampled(A.grid, image).max()
    return Check("Spectral stencil: the Gaussian's centre", ours, expected, 1e-11)


def _eigenvalue(cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(128), _ALPHA, domain=Ball((0, 0), 1), boundary_correction=True)
    value = float(solve_eigen(A, 1, rtol=1e-6).values[0])
    return Check("Smallest eigenvalue of the disc", value, _DISC_EIGENVALUE, 2e-4)


def _time_order(cube: Cubes) -> Check:
    """u = cos(t)·exp(−r²), with the source that makes it exact in space."""
    A = FractionalLaplacian(cube(48), _ALPHA)
    shape = A.grid.field(exact.gaussian(_ALPHA)[0])
    image = A @ shape

    def reaction(u: Array, t: float) -> Array:
        source = math.cos(t) * image.local - math.sin(t) * shape.local
        return source + (math.cos(t) * shape.local) ** 2 - u**2

    def error(dt: float) -> float:
        u = solve_reaction_diffusion(A, shape, reaction, dt=dt, end=1.0, rtol=1e-10).u
        return (u - math.cos(1.0) * shape).norm("max")

    return Check("Crank-Nicolson: order in dt", math.log2(error(0.1) / error(0.05)), 2, 0.02)


def _other_operators(cube: Cubes) -> list[Check]:
    def order(*x: Array) -> Array:
        return np.asarray(1.1 + 0.6 * np.tanh(x[0]))

    lens, image_in_lens = exact.gaussian_in_a_lens(_ALPHA, height=2)
    cases: dict[str, tuple[dict[str, Any], exact.Function]] = {
        "Tempered kernel": ({"tempering": 1.5}, exact.short_range_gaussian(_ALPHA, 1.5, math.inf)),
        "Truncated kernel": ({"horizon": 1.3}, exact.short_range_gaussian(_ALPHA, 0, 1.3)),
        "Variable coefficient": ({"coefficient": lens}, image_in_lens),
        "Variable order": ({"alpha": order}, exact.gaussian(order)[1]),
    }

    def error(grid: Grid, keys: dict[str, Any], image: exact.Function) -> float:
        A = FractionalLaplacian(grid, **{"alpha": _ALPHA, **keys}, planning="repeatable")
        return float(
            (A @ grid.field(exact.gaussian(_ALPHA)[0]) - _sampled(grid, image)).norm("max")
        )

    coarse, fine = cube(80), cube(160)
    return [
        Check(f"{name}: order in h", math.log2(error(coarse, *case) / error(fine, *case)), 2, 0.05)
        for name, case in cases.items()
    ]


def _potential(cube: Cubes) -> Check:
    A, (u, image) = (
        FractionalLaplacian(cube(48), _ALPHA, stencil="spectral"),
        exact.gaussian(_ALPHA),
    )
    potential, expected = A.grid.field("x^2 + y^2 - 4"), A.grid.field(u)
    ours = solve_poisson(A, _sampled(A.grid, image) + potential * expected, potential=potential).u
    return Check("Indefinite potential: 2-norm of u", ours.norm(), expected.norm(), 1e-6)


def _system(cube: Cubes) -> Check:
    """At α = 2 a product of cosines keeps its shape, and the reaction turns it from u into v."""
    A, n = FractionalLaplacian(cube(16), 2, coefficient=0.1), 16
    species: dict[str, Any] = {
        "u": {"initial": _MODE, "reaction": "-v"},
        "v": {"initial": 0, "reaction": "u"},
    }
    ours = solve_reaction_diffusion(A, species=species, dt=0.01, end=1)["v"].max()
    decay = 0.2 * (n * math.sin(math.pi / (2 * n))) ** 2
    return Check("System: a mode that turns and decays", ours, math.exp(-decay) * math.sin(1), 1e-4)


def _adaptive_steps(cube: Cubes) -> Check:
    """Without diffusion, each node follows the logistic curve."""
    A = FractionalLaplacian(cube(16), _ALPHA, coefficient=0)
    u = solve_reaction_diffusion(A, 0.01, "u*(1 - u)", dt=1, end=5, tolerance=1e-6).u
    return Check("Adaptive steps: the logistic curve", u.max(), 1 / (1 + 99 * math.exp(-5)), 1e-4)


def _steady_soliton(cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(2048), 1, stencil="spectral")
    peak = solve_steady(A, "2*exp(-x^2)", "u^2 - u").u.max()
    return Check("Steady state: the peak of 2/(1 + x^2)", peak, 2, 1e-5)


def _wave(cube: Cubes) -> Check:
    """The potential 1 − (L + |u|²)u/u makes exp(−r² − it) a solution."""
    A, (u, image) = FractionalLaplacian(cube(48), 2, stencil="spectral"), exact.gaussian(2)
    start = A.grid.field(u)
    potential = 1 - _sampled(A.grid, image) / start - start**2
    end = solve_schrodinger(A, start, potential=potential, interaction=1, dt=0.02, end=1).u
    return Check("Schrodinger: the phase of a bound state", -cmath.phase(start.dot(end)), 1, 1e-4)


def _oscillator(cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(256), 1, stencil="spectral")
    level = float(solve_eigen(A, 1, potential="x^2", rtol=1e-6).values[0])
    return Check("Smallest level of the oscillator", level, _OSCILLATOR_LEVEL, 1e-5)
