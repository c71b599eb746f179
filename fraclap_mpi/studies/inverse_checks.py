"""Checks of steady systems, gradients and sensitivities against closed forms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from fraclap_mpi.equations.poisson import solve_poisson
from fraclap_mpi.equations.steady import solve_steady
from fraclap_mpi.geometry.shapes import Ball
from fraclap_mpi.operator.laplacian import FractionalLaplacian
from fraclap_mpi.studies.checks import Check, CubeGrids, run_on_cube_grids

_ALPHA = 1.5


def checks() -> Iterator[Check]:
    """Run all the checks, and yield each as it ends. Collective."""
    yield run_on_cube_grids(2, 16, _check_steady_system)
    yield from run_on_cube_grids(2, 64, _check_disc)


def _check_steady_system(cube: CubeGrids) -> Check:
    """Check a fast exchange with a species that does not move, and decays.

    At α = 2 the source f is an eigenfunction of the discrete operator, with the eigenvalue λ. The
    exchange makes u ≈ v, so v ≈ f/(λ + 1).
    """
    A = FractionalLaplacian(cube(16), 2)
    species: dict[str, Any] = {
        "u": {"initial": 0, "reaction": "cos(pi*x/2)*cos(pi*y/2) + 1e9*(v - u)"},
        "v": {"initial": 0, "reaction": "1e9*(u - v) - v", "coefficient": 0},
    }
    eigenvalue = 8 * (math.sin(math.pi * A.grid.h / 4) / A.grid.h) ** 2
    computed = solve_steady(A, species=species)["v"].max()
    return Check("Steady system with a fast exchange", computed, 1 / (eigenvalue + 1), 1e-6)


def _check_disc(cube: CubeGrids) -> list[Check]:
    """Check derivatives of the solution c·(1 − r²)^s for f = 1 on the unit disc, with s = α/2.

    Here c = 1/(4^s·Γ(1 + s)²), and the solution's integral is J = π·c/(1 + s).
    """
    from scipy.special import digamma

    s = _ALPHA / 2
    c = 1 / (4**s * math.gamma(1 + s) ** 2)
    J = math.pi * c / (1 + s)
    A = FractionalLaplacian(cube(64), _ALPHA, domain=Ball((0, 0), 1), boundary_correction=True)
    solution = solve_poisson(A, 1)
    found, slope = solution.sensitivities(1), solution.u.gradient()[0](0.5, 0)
    by_order = -J * (math.log(2) + digamma(1 + s) + 1 / (2 + _ALPHA))
    return [
        Check("Gradient of the exit time from a disc", slope, -c * s * 0.75 ** (s - 1), 1e-3),
        Check("Sensitivity of its integral to f at the centre", found["f"](0, 0), c, 1e-6),
        Check("Sensitivity of its integral to alpha", found["alpha"], by_order, 2e-3),
        Check("Sensitivity of its integral to coefficient", found["coefficient"], -J, 2e-3),
    ]
