"""The sine-transform (tau) preconditioner, restricted to the domain.

The tau matrix τ is the Toeplitz matrix A less a Hankel matrix, which reflects the stencil oddly at
the faces of the box. The DST-I diagonalises it, so (shift + τ)⁻¹ costs two sine transforms. It
plays the part that a circulant preconditioner has for periodic problems.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix


class SinePreconditioner:
    """The sine-transform preconditioner for shift + K, with a constant shift. Collective.

    It is w·(shift + τ)⁻¹·w, where τ approximates the operator and is diagonalised by that
    transform.

    The weight w = χ·(1 + D₊/(shift + diag A))^(−1/2) applies the mask χ, and is a symmetric Jacobi
    scaling for the positive part D₊ of `diagonal`. That is huge at a node that almost touches the
    boundary.
    """

    def __init__(self, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None) -> None:
        self._matrix, self._domain, self._diagonal = matrix, domain, diagonal
        self._inverse, self._weight = matrix.sine_inverse, domain.inside
        self.set_shift(0.0)

    def set_shift(self, shift: float) -> None:
        self._shift = shift
        if self._diagonal is not None:
            ratio = np.maximum(self._diagonal, 0) / (shift + self._matrix.diagonal_entry)
            self._weight = self._domain.apply_mask(1 / np.sqrt(1 + ratio))

    def apply(self, source: Array, target: Array) -> None:
        self._inverse.set_shift(self._shift)  # species may share the inverse
        self._inverse.apply(source, target, self._weight)
