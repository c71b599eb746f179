"""The operator with the coefficient 0, for a species that does not diffuse."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest, Shift


class ZeroOperator(DiscreteOperator):
    """The zero operator, for a species that does not diffuse.

    It reports the order of `unscaled`, the same operator with the coefficient 1.
    """

    diagonal_entry = coefficient = 0.0

    def __init__(
        self, domain: Domain, definition: OperatorDefinition, unscaled: DiscreteOperator
    ) -> None:
        super().__init__(domain, definition)
        self.order, self.orders = unscaled.order, unscaled.orders

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        np.multiply(u, 0.0 if diagonal is None else diagonal, out=out)

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return _ShiftInverse()

    def far_field_product(self, name: str) -> FarFieldProduct:
        return lambda _data: np.zeros(self.grid.local_shape)

    def _build(self) -> None:
        """Do nothing, since there is no transform to plan."""


class _ShiftInverse:
    """The exact inverse of shift + K for K = 0, which divides by the shift."""

    def set_shift(self, shift: Shift) -> None:
        self._shift = shift

    def apply(self, source: Array, target: Array) -> None:
        np.divide(source, self._shift, out=target)
