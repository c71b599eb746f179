"""Multigrid for a coefficient κ = a² that jumps, or changes steeply.

The matrix on each level is a·A·a + D, with A Toeplitz and D diagonal, so that FFTs apply it. It is
the Laplacian of a graph with the weights a_i·a_j·|A_ij|, plus a diagonal that is not negative.
With the restriction R and the prolongation P, the next coarser level has the coefficient R·κ, and
its D restores the row sums of the Galerkin operator R·K·P.

The prolongation weights each coarse node by its a, in the spirit of Alcouffe, Brandt, Dendy and
Painter (SIAM J. Sci. Stat. Comput. 2, 1981). A node beside a jump then follows the side of the
larger κ, where a gradient would cost more energy. The coarsest matrix is factorised, since an
island of large κ has an almost constant mode that no smoother reduces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner, Shift
from fraclap_mpi.operator.preconditioners.v_cycle import (
    DOMINANT_SHIFT,
    JACOBI_DAMPING,
    CoarseGrid,
    VCycleLevel,
)
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.petsc.objects import PetscObjects

# A coarse grid with at most this many nodes gets a dense matrix. It lies on one rank.
_DENSE_NODES = 400
# A coarse row's sum is at least this part of its diagonal entry, which keeps the matrix definite.
_LEAST_ROW_SUM = 1e-12


@dataclass
class WeightedMatrix:
    """The matrix a·A·a + D on a domain, where A is `toeplitz`, a is `root` and D is `diagonal`.

    a and D vanish outside the domain.
    """

    toeplitz: ToeplitzMatrix
    domain: Domain
    root: Array
    diagonal: Array

    def main_diagonal(self) -> Array:
        """Return the matrix's diagonal entries, with 1 outside the domain."""
        entries = self.root**2 * self.toeplitz.diagonal_entry + self.diagonal
        return np.where(self.domain.mask, entries, 1.0)


def coefficient_multigrid(
    objects: PetscObjects, matrix: WeightedMatrix, correction: Array | float = 0.0
) -> Preconditioner:
    """Make a V-cycle for shift + a·A·a + D, where D includes the boundary `correction`. Collective.

    The shift may vary in space. It must be set before the first cycle, even if it is 0.
    """
    shape = tuple(count // 2 for count in matrix.domain.grid.shape)
    coarse = CoarseGrid(objects, matrix.domain, shape) if min(shape) > 1 else None
    if coarse is None or coarse.is_empty:  # every node is close to the boundary
        return _Jacobi(matrix)
    return _CoefficientLevel(matrix, correction, coarse)


class _CoefficientLevel(VCycleLevel):
    """The V-cycle for shift + a·A·a + D from one level down. Collective."""

    def __init__(
        self, matrix: WeightedMatrix, correction: Array | float, coarse: CoarseGrid
    ) -> None:
        super().__init__(matrix.toeplitz, matrix.domain, coarse)
        self._weighted, self._root, self._diagonal = matrix, matrix.root, matrix.diagonal
        self._weight_prolongation(correction)
        row_sums, root = self._galerkin_row_sums(), np.sqrt(self._restrict(matrix.root**2))
        with collective_errors(matrix.domain.grid.comm):
            if coarse.domain is not None:
                toeplitz = coarse.matrix_like(matrix.toeplitz)
                least = _LEAST_ROW_SUM * toeplitz.diagonal_entry * root**2
                parts = toeplitz, coarse.domain, root, np.maximum(row_sums, least)
                if math.prod(coarse.split.shape) <= _DENSE_NODES:
                    self.coarse_cycle = _DenseInverse(*parts)
                else:
                    self.coarse_cycle = coefficient_multigrid(
                        coarse.objects, _with_row_sums(*parts)
                    )

    def set_shift(self, shift: Shift) -> None:
        """Set the shifted diagonal and the Jacobi weights, on each level that is needed."""
        self._diagonal = self._weighted.diagonal + shift
        entries = self._weighted.main_diagonal()
        self._jacobi = self._domain.apply_mask(1 / (entries / JACOBI_DAMPING + shift))
        self._needs_coarse_grid = self._domain.extremes(shift / entries)[0] < DOMINANT_SHIFT
        if self._needs_coarse_grid:
            # Cap the shift, since the Jacobi sweeps suffice where it is very large. Restricted in
            # full, it would force the correction to 0 at all the coarse nodes nearby.
            coarse_shift = self._restrict(np.minimum(shift, DOMINANT_SHIFT * entries))
            if self.coarse_cycle is not None:
                self.coarse_cycle.set_shift(coarse_shift)

    def _weight_prolongation(self, correction: Array | float) -> None:
        """Weight P's columns by a, keep its row sums, and damp it where the correction is large."""
        matrix, coarse = self._weighted, self._coarse
        columns = coarse.inject(matrix.root)
        rows = self._prolong(coarse.inside).copy()
        weighted_sums = self._prolong(columns)
        np.divide(rows, weighted_sums, out=rows, where=weighted_sums > 0)
        rows *= 1 - np.maximum(correction, 0) / matrix.main_diagonal()
        self._scale_prolongation(rows, columns)


def _with_row_sums(
    toeplitz: ToeplitzMatrix, domain: Domain, root: Array, row_sums: Array
) -> WeightedMatrix:
    """Return a·A·a + D, with the diagonal term D that gives it these row sums. Collective."""
    product = np.ones_like(root)
    toeplitz.single_precision_convolution.apply(product, product, root)
    return WeightedMatrix(toeplitz, domain, root, row_sums - product)


class _DenseInverse:
    """The inverse of shift + a·A·a + D with given row sums, on a small grid that one rank holds."""

    def __init__(
        self, toeplitz: ToeplitzMatrix, domain: Domain, root: Array, row_sums: Array
    ) -> None:
        self._inside = inside = domain.mask
        offsets = tuple(np.abs(index[:, None] - index) for index in inside.nonzero())
        self._matrix = toeplitz.entries()[offsets] * np.outer(root[inside], root[inside])
        np.fill_diagonal(self._matrix, 0)
        np.fill_diagonal(self._matrix, row_sums[inside] - self._matrix.sum(axis=1))

    def set_shift(self, shift: Array) -> None:
        """Factorise the shifted matrix."""
        from scipy.linalg import lu_factor

        self._factors = lu_factor(self._matrix + np.diag(shift[self._inside]), check_finite=False)

    def apply(self, source: Array, target: Array) -> None:
        """Set target = (shifted matrix)⁻¹·source."""
        from scipy.linalg import lu_solve

        target.fill(0)
        target[self._inside] = lu_solve(self._factors, source[self._inside], check_finite=False)


class _Jacobi:
    """The inverse of the diagonal of shift + a·A·a + D, for a domain too thin to coarsen."""

    def __init__(self, matrix: WeightedMatrix) -> None:
        self._matrix = matrix

    def set_shift(self, shift: Shift) -> None:
        """Invert the shifted diagonal."""
        self._weights = self._matrix.domain.apply_mask(1 / (self._matrix.main_diagonal() + shift))

    def apply(self, source: Array, target: Array) -> None:
        """Divide the source by the shifted diagonal."""
        np.multiply(self._weights, source, out=target)
