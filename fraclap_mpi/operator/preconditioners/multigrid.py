"""Geometric multigrid for a constant coefficient, on domains where the sine preconditioner is slow.

A coarse operator is the same stencil at twice the spacing, so that FFTs apply it. Its coarser mask
would move the boundary, so it gets a diagonal term that restores the row sums of the Galerkin
operator R·K·P.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner
from fraclap_mpi.operator.preconditioners.sine import SinePreconditioner
from fraclap_mpi.operator.preconditioners.v_cycle import (
    DOMINANT_SHIFT,
    JACOBI_DAMPING,
    CoarseGrid,
    VCycleLevel,
)
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.petsc.objects import PetscObjects

# Coarsening stops at this many nodes on the shortest side.
_COARSEST = 7


def multigrid(
    objects: PetscObjects, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None
) -> Preconditioner:
    """Make a V-cycle for A + diagonal, with the sine preconditioner on its coarsest grid."""
    shape = tuple(count // 2 for count in matrix.grid.shape)
    coarse = CoarseGrid(objects, domain, shape) if min(shape) >= _COARSEST else None
    if coarse is None or coarse.is_empty:
        return SinePreconditioner(matrix, domain, diagonal)
    return MultigridLevel(matrix, domain, diagonal, coarse)


class MultigridLevel(VCycleLevel):
    """The V-cycle for shift + A + D from one level down, where D is `diagonal`. Collective."""

    def __init__(
        self, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None, coarse: CoarseGrid
    ) -> None:
        super().__init__(matrix, domain, coarse)
        self._correction = diagonal
        self.set_shift(0.0)
        # The prolongation is damped where a large boundary correction holds u near 0.
        damping = 1 / (1 + self._positive_correction() / matrix.diagonal_entry)
        self._scale_prolongation(damping, coarse.inside)
        row_sums = self._galerkin_row_sums()
        with collective_errors(matrix.grid.comm):
            if coarse.domain is not None:
                coarser = coarse.matrix_like(matrix)
                diagonal = _matching_diagonal(coarser, coarse.domain, row_sums)
                self.coarse_cycle = multigrid(coarse.objects, coarser, coarse.domain, diagonal)

    def set_shift(self, shift: float) -> None:
        """Set the shifted diagonal and the Jacobi weights, on each level that is needed."""
        matrix, self._diagonal = self._matrix, self._correction
        if shift:
            unshifted = np.zeros_like(self._work) if self._diagonal is None else self._diagonal
            self._diagonal = unshifted + shift
        # A stencil whose spectrum reaches beyond twice its diagonal entry needs more damping.
        excess = max(1, matrix.stencil.eigenvalue_bound / (2 * matrix.stencil.diagonal))
        damped = matrix.diagonal_entry * excess / JACOBI_DAMPING + shift
        self._jacobi = self._domain.apply_mask(1 / (damped + self._positive_correction()))
        self._needs_coarse_grid = shift < DOMINANT_SHIFT * matrix.diagonal_entry
        if self._needs_coarse_grid and self.coarse_cycle is not None:
            self.coarse_cycle.set_shift(shift)

    def _positive_correction(self) -> Array:
        """Return the positive part of the operator's added diagonal term, on this rank's block."""
        if self._correction is None:
            return np.zeros(self._matrix.grid.local_shape)
        return np.maximum(self._correction, 0)


def _matching_diagonal(matrix: ToeplitzMatrix, domain: Domain, row_sums: Array) -> Array:
    """Return the diagonal term D ≥ 0 that raises a coarse matrix's row sums to `row_sums`."""
    ones = domain.apply_mask(np.ones(matrix.grid.local_shape))
    matrix.single_precision_convolution.apply(ones, ones)
    return domain.apply_mask(np.maximum(row_sums - ones, 0))
