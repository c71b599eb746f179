"""Checks of drift, velocity and no-flux walls against exact solutions, orders and invariants."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.equations.eigen import solve_eigen
from fraclap_mpi.equations.poisson import solve_poisson
from fraclap_mpi.equations.reaction_diffusion import solve_reaction_diffusion
from fraclap_mpi.fields.field import Field
from fraclap_mpi.geometry.shapes import Ball
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.operator.drift.flow import FLOW_NAMES, FlowData
from fraclap_mpi.operator.drift.operator import with_flow
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.studies import exact_solutions
from fraclap_mpi.studies.checks import Check, CubeGrids, run_on_cube_grids

# The first eigenvalue after 0 on (−1, 1) with no flux, for each α, by Rayleigh–Ritz in polynomials.
_INTERVAL_EIGENVALUES = {0.5: 0.44993884, 1.0: 0.93610001, 1.5: 1.57939216, 1.9: 2.26670400}


def checks(full: bool = False) -> Iterator[Check]:
    """Run the cheap checks, or with `full` all of them, and yield each as it ends. Collective."""
    for ndim, n in ((2, 32), (3, 24))[: 1 + full]:
        for key in FLOW_NAMES:
            yield run_on_cube_grids(ndim, n, partial(_check_order, key, n))
    yield run_on_cube_grids(2, 48, _check_stationary_density)
    if full:
        yield run_on_cube_grids(2, 32, _check_spreading_density)
    yield run_on_cube_grids(2, 24, _check_transposes)
    yield run_on_cube_grids(2, 24, partial(_check_mass, 1000 if full else 20))
    if importlib.util.find_spec("slepc4py"):
        for alpha in _INTERVAL_EIGENVALUES if full else (1.0,):
            yield run_on_cube_grids(1, 256, partial(_check_interval, alpha))
        for alpha in (0.5, 1.5) if full else ():
            yield run_on_cube_grids(2, 32, partial(_check_square, alpha))


def _check_order(key: str, n: int, cube: CubeGrids) -> Check:
    """Check the order in h for u = exp(−r²) in all of space, in the flow b = ½ − x."""
    alpha, ndim = 1.5, cube(n).ndim
    u, image = exact_solutions.gaussian(alpha)

    def f(*x: Array) -> Array:
        """Evaluate Lu − b·∇u for a drift, or Lu + b·∇u + u·∇·b for a velocity."""
        along = -2 * u(*x) * sum((0.5 - axis) * axis for axis in x)
        return np.asarray(image(*x) + (-along if key == "drift" else along - ndim * u(*x)))

    flow: dict[str, Any] = {key: [f"0.5 - {axis}" for axis in AXES[:ndim]]}
    errors = []
    for grid in (cube(n), cube(2 * n)):
        A = FractionalLaplacian(grid, alpha, planning="repeatable")
        solution = solve_poisson(A, Field(grid, f(*grid.coordinates)), far_field=u, **flow).u
        errors.append((solution - Field(grid, u(*grid.coordinates))).norm("max"))
    return Check(f"A {key} in {ndim}D: order in h", math.log2(errors[0] / errors[1]), 2, 0.1)


def _cauchy_density(width: str) -> str:
    """Return the formula of Cauchy's density in the plane, for a formula of its width s."""
    return f"({width}) / (2*pi*(({width})^2 + x^2 + y^2)^1.5)"


def _check_stationary_density(cube: CubeGrids) -> Check:
    """Check the stationary density for α = 1 and the velocity −x: Cauchy's, of the width 1."""
    A = FractionalLaplacian(cube(48), 1, planning="repeatable")
    u = solve_poisson(A, 0, velocity=["-x", "-y"], far_field=_cauchy_density("1")).u
    return Check("Fokker-Planck: the stationary Cauchy density", u.max(), 1 / (2 * math.pi), 5e-3)


def _check_spreading_density(cube: CubeGrids) -> Check:
    """Check that same equation in time, where the width is s = 1 + (s₀ − 1)·exp(−t)."""
    A = FractionalLaplacian(cube(32), 1, planning="repeatable")
    start, density = _cauchy_density("0.5"), _cauchy_density("1 - 0.5*exp(-t)")
    u = solve_reaction_diffusion(
        A, start, velocity=["-x", "-y"], far_field=density, dt=0.05, end=1
    ).u
    peak = 1 / (2 * math.pi * (1 - 0.5 / math.e) ** 2)
    return Check("Fokker-Planck: a Cauchy density that spreads", u.max(), peak, 5e-3)


def _check_transposes(cube: CubeGrids) -> Check:
    """Check ⟨v, Ku⟩ with a drift against ⟨u, Kv⟩ with that velocity, for noise on a disc."""
    grid, b = cube(24), ["5*sin(3*y) - x", "4*(x > 0) - 2"]
    diffusion = discrete_operator(FractionalLaplacian(grid, 0.5, domain=Ball((0, 0), 0.9)))
    u, v = (diffusion.domain.apply_mask(grid.field(f"noise({seed})").local) for seed in (1, 2))
    products = []
    for flow, left, right in ((FlowData(drift=b), v, u), (FlowData(velocity=b), u, v)):
        operator = with_flow(diffusion, flow)
        operator.build()
        products.append(Field(grid, left * operator.product(right)).sum())
    return Check("Drift and velocity are each other's transpose", products[0], products[1], 1e-11)


def _check_mass(steps: int, cube: CubeGrids) -> Check:
    """Check that a closed ring keeps its mass, in steps whose solves are far less exact."""
    ring = "x^2 + y^2 < 0.9 and x^2 + y^2 > 0.1"
    A = FractionalLaplacian(cube(24), 1.5, domain=ring, boundary="no-flux")
    run = solve_reaction_diffusion(A, "exp(-9*(x - 0.5)^2)", dt=1e-3, end=steps * 1e-3, rtol=1e-6)
    mass = run.diagnostics["mass"]
    return Check(f"No flux: the mass after {steps} steps on a ring", mass[-1], mass[0], 1e-10)


def _second_eigenvalue(cube: CubeGrids, n: int, alpha: float) -> float:
    """Return the first eigenvalue after 0 in the closed cube."""
    A = FractionalLaplacian(cube(n), alpha, boundary="no-flux", planning="repeatable")
    return float(solve_eigen(A, 2, rtol=1e-6).values[1])


def _check_interval(alpha: float, cube: CubeGrids) -> Check:
    """Check the closed interval's first eigenvalue after 0."""
    value, expected = _second_eigenvalue(cube, 256, alpha), _INTERVAL_EIGENVALUES[alpha]
    return Check(f"No flux: the interval's eigenvalue for alpha = {alpha}", value, expected, 1e-4)


def _check_square(alpha: float, cube: CubeGrids) -> Check:
    """Check that the closed square's eigenvalue has an order from 1.5 to 2.5, on three grids."""
    coarse, fine = np.diff([_second_eigenvalue(cube, n, alpha) for n in (32, 64, 128)])
    order = math.log2(coarse / fine)
    return Check(f"No flux: order on the square for alpha = {alpha}", order, 2, 0.25)
