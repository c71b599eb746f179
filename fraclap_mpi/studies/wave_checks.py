"""Checks of ground states and of complex potentials, against known values."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator

from fraclap_mpi.equations.ground_state import solve_ground_state
from fraclap_mpi.equations.schrodinger import solve_schrodinger
from fraclap_mpi.fields.field import Field
from fraclap_mpi.operator.laplacian import FractionalLaplacian
from fraclap_mpi.studies import exact_solutions
from fraclap_mpi.studies.checks import Check, CubeGrids, run_on_cube_grids

# The energy and the chemical potential for −u″/2 + x²·u/2 + 400·u³ = μ·u, at the mass 1.
_CONDENSATE = 21.36007, 35.57746


def checks() -> Iterator[Check]:
    """Run all the checks, and yield each as it ends. Collective."""
    yield from run_on_cube_grids(1, 256, _check_condensate, half_width=16.0)
    yield from run_on_cube_grids(1, 2048, _check_soliton, half_width=128.0)
    yield run_on_cube_grids(3, 24, _check_gaussian_state, half_width=4.0)
    yield from run_on_cube_grids(2, 24, _check_complex_trap, half_width=6.0)
    yield run_on_cube_grids(1, 128, _check_layer, half_width=16.0)


def _check_condensate(cube: CubeGrids) -> list[Check]:
    """Check a strongly repulsive condensate in a harmonic trap."""
    A = FractionalLaplacian(cube(256), 2, coefficient=0.5, stencil="spectral")
    state = solve_ground_state(A, potential="x^2/2", interaction=400)
    return [
        Check("Ground state in a trap: energy", state.energy, _CONDENSATE[0], 1e-6),
        Check("Ground state in a trap: mu", state.chemical_potential, _CONDENSATE[1], 1e-6),
    ]


def _check_soliton(cube: CubeGrids) -> list[Check]:
    """Check that the Benjamin–Ono soliton 2/(1 + x²) is found from its mass alone."""
    A = FractionalLaplacian(cube(2048), 1, stencil="spectral")
    state = solve_ground_state(A, interaction=-1, power=0.5, mass=2 * math.pi)
    return [
        Check("Ground state 2/(1 + x^2): peak", state.u.max(), 2, 1e-5),
        Check("Ground state 2/(1 + x^2): mu", state.chemical_potential, -1, 1e-5),
    ]


def _check_gaussian_state(cube: CubeGrids) -> Check:
    """Check u = exp(−r²) in 3D, the ground state for g = 5 and V = 1 − L·u/u − g·u², with μ = 1."""
    A = FractionalLaplacian(cube(24), 1.5, stencil="spectral")
    u, image = (Field(A.grid, f(*A.grid.coordinates)) for f in exact_solutions.gaussian(1.5))
    potential, mass = 1 - image / u - 5 * u**2, (math.pi / 2) ** 1.5
    state = solve_ground_state(A, potential=potential, interaction=5, mass=mass)
    return Check("Ground state in 3D, a Gaussian: mu", state.chemical_potential, 1, 1e-6)


def _check_complex_trap(cube: CubeGrids) -> list[Check]:
    """Check both time schemes on exp(−c·r²/2 − 2i·c·t), which solves the equation for V = c²·r²."""
    A, c = FractionalLaplacian(cube(24), 2, stencil="spectral"), cmath.sqrt(1 - 0.5j)
    start, trap = f"exp(-{c}*(x^2 + y^2)/2)", "(1 - 0.5j)*(x^2 + y^2)"
    expected, found = math.pi / c.real * math.exp(2 * c.imag), []
    for name, tolerance, allowed in (("fixed", None, 2e-4), ("adaptive", 1e-6, 1e-6)):
        run = solve_schrodinger(A, start, potential=trap, dt=0.01, end=0.5, tolerance=tolerance)
        mass = run.diagnostics["mass"][-1]
        found.append(Check(f"Complex potential, {name} steps: mass", mass, expected, allowed))
    return found


def _check_layer(cube: CubeGrids) -> Check:
    """Check that an absorbing layer takes up the whole of a packet."""
    A = FractionalLaplacian(cube(128), 1.5, stencil="spectral")
    packet, layer = "exp(-x^2/8 + 3j*x)", "-1j*max(abs(x) - 10, 0)^2/6"
    run = solve_schrodinger(A, packet, potential=layer, dt=0.1, end=10, tolerance=1e-5)
    first, last = run.diagnostics["mass"][[0, -1]]
    return Check("Absorbing layer: the share that it takes up", 1 - last / first, 1, 1e-4)
