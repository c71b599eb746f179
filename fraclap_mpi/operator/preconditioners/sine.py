"""The sine-transform (tau) preconditioner, restricted to the domain."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix


class SinePreconditioner:
    """w·(shift + τ)⁻¹·w, where w = χ·(1 + D₊/(shift + diag A))^(−1/2).

    D is huge at a node that almost touches the boundary, and w takes that out.
    """

    def __init__(self, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None) -> None:
        self._matrix, self._domain, self._diagonal = matrix, domain, diagonal
        self._inverse, self._weight = matrix.sine_inverse, domain.inside
        self.set_shift(0.0)

    def set_shift(self, shift: float) -> None:
        self._shift = shift
        if self._diagonal is not None:
            stiffness = 1 + np.maximum(self._diagonal, 0) / (shift + self._matrix.diagonal_entry)
            self._weight = self._domain.apply_mask(1 / np.sqrt(stiffness))

    def apply(self, source: Array, target: Array) -> None:
        self._inverse.set_shift(self._shift)  # species may share the inverse
        self._inverse.apply(source, target, self._weight)
