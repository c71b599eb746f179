"""The error that round-off in the matrix itself causes, where a coefficient has a high contrast.

Each row's sum is off by about the unit round-off ε times its diagonal entry K_ii. That acts like a
potential, which no residual shows. It matters if u is large and almost constant in a region of
large κ that a region of small κ insulates. The relative error of u is estimated by that potential's
share of the energy, ε·Σ K_ii·u_i² / uᵀ·(K + V)·u.
"""

from __future__ import annotations

import logging

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator

_ROUND_OFF = float(np.finfo(float).eps) / 2
# Nothing is checked if max κ/min κ is below the first of these. A relative error above the second
# gets a warning, and one above the third is a failure, unless rtol is loose enough to allow it.
_HIGH_CONTRAST, _NOTABLE_ERROR, _LARGEST_ERROR = 1e3, 1e-6, 1e-2


def check_contrast(
    operator: DiscreteOperator, u: Array, diagonal: Array | None, rtol: float
) -> None:
    """Warn or fail if the matrix's round-off spoils a solution u of (K + V)·u = b. Collective.

    `diagonal` is K's diagonal term with V added.
    """
    grid, kappa = operator.grid, operator.coefficient
    if not isinstance(kappa, np.ndarray) or not operator.is_symmetric:
        return
    least, most = operator.domain.extremes(kappa)
    if most < _HIGH_CONTRAST * least or not (size := Field(grid, u).norm("max")):
        return
    unit, product = Field(grid, u / size), grid.field()
    operator.multiply(unit.local, product.local, diagonal)
    noise = _ROUND_OFF * unit.dot(Field(grid, operator.local_diagonal_entry * unit.local))
    error = min(noise / (abs(unit.dot(product)) or noise), 1)
    text = (
        f"Round-off in the matrix may leave u with a relative error of up to {error:.0e}, since "
        f"the coefficient varies by a factor of {most / least:.0e}. Lower that contrast, or n."
    )
    if error > max(_LARGEST_ERROR, rtol):
        raise ConvergenceError(text)
    if error > max(_NOTABLE_ERROR, 10 * rtol) and grid.comm.rank == 0:
        logging.getLogger(__name__).warning(text)
