"""The sine-transform (tau) preconditioner, restricted to the domain."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.uniform import UniformOperator


class Preconditioner(Protocol):
    """Approximates (shift + K)⁻¹."""

    def set_shift(self, shift: float) -> None: ...
    def apply(self, source: Array, target: Array) -> None: ...


class SinePreconditioner:
    """w·(shift + τ)⁻¹·w, where w = χ·(1 + D₊/(shift + diag A))^(−1/2).

    D is huge at a node that almost touches the boundary, and w takes that out.
    """

    def __init__(self, operator: UniformOperator, diagonal: Array | None = None) -> None:
        """`diagonal` stands for D where that is not the scheme's own correction."""
        self._operator, self._inverse = operator, operator.sine_inverse
        self._diagonal = operator.correction if diagonal is None else diagonal
        self._weight = operator.domain.inside
        self.set_shift(0.0)

    def set_shift(self, shift: float) -> None:
        self._shift = shift
        if self._diagonal is not None:
            stiffness = 1 + np.maximum(self._diagonal, 0) / (shift + self._operator.diagonal_entry)
            self._weight = self._operator.domain.apply_mask(1 / np.sqrt(stiffness))

    def apply(self, source: Array, target: Array) -> None:
        self._inverse.set_shift(self._shift)  # species may share the inverse
        self._inverse.apply(source, target, self._weight)
