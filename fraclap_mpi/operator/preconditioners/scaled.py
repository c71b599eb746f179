"""The preconditioner for a coefficient that varies in space."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import (
    PreconditionerRequest,
    Shift,
)

# A coefficient's scaling is exact for waves whose length is about the box's over this.
_MATCHED_WAVES = 25


class ScaledPreconditioner:
    """shift + K = a·(shift/κ + q + L)·a, with q = −L(a)/a.

    q's mean is a shift, and a scaling makes up for the rest at one low frequency. Where κ jumps,
    q grows like h^(−α). Then L alone serves, since K lies between two multiples of it.
    """

    def __init__(
        self,
        request: PreconditionerRequest,
        operator: DiscreteOperator,
        unscaled: DiscreteOperator,
        coefficient_diagonal: Array,
    ) -> None:
        self._operator, self._inner = operator, unscaled.preconditioner(request)
        self._unscaled, self._coefficient_diagonal = unscaled, coefficient_diagonal
        self._unit = (
            operator.diagonal_entry / unscaled.diagonal_entry
        )  # keeps single precision in its range
        self._extremes = operator.domain.extremes(np.asarray(operator.coefficient))
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        operator, inner = self._operator, self._unscaled
        q = self._coefficient_diagonal / operator.coefficient
        own = shift / operator.coefficient if isinstance(shift, np.ndarray) or shift else 0.0
        symbol = (
            own
            + inner.local_diagonal_entry * min(_MATCHED_WAVES / operator.grid.n, 1) ** inner.order
        )
        least, most = self._extremes
        # Where the two ways were measured to take about as many iterations.
        if Field(operator.grid, q / symbol).norm("max") > (most / least) ** 0.7:
            middle = math.sqrt(least * most)
            self._inner.set_shift(shift / middle)
            self._weight = np.sqrt(self._unit / middle)
            return
        mean = max(operator.domain.mean(q), 0)
        self._inner.set_shift(own + mean)
        share = (symbol + mean) / np.maximum(symbol + q, 0.3 * symbol)
        self._weight = np.sqrt(share * self._unit / operator.coefficient)

    def apply(self, source: Array, target: Array) -> None:
        self._inner.apply(source * self._weight, target)
        target *= self._weight
        target /= self._unit
