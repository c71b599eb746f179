"""The operator with the coefficient 0, for a species that stays where it is."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
    Shift,
)


class ZeroOperator(DiscreteOperator):
    diagonal_entry = coefficient = 0.0

    def __init__(
        self, domain: Domain, definition: OperatorDefinition, like: DiscreteOperator
    ) -> None:
        """`like` is the same operator with another coefficient."""
        super().__init__(domain, definition)
        self.order, self.orders = like.order, like.orders

    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        np.multiply(source, 0.0 if diagonal is None else diagonal, out=target)

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return _Pointwise()

    def far_field_product(self, name: str) -> FarFieldProduct:
        return lambda _data: np.zeros(self.grid.local_shape)

    def _build(self) -> None:
        return


class _Pointwise:
    """For K = 0."""

    def set_shift(self, shift: Shift) -> None:
        self._shift = shift

    def apply(self, source: Array, target: Array) -> None:
        np.divide(source, self._shift, out=target)
