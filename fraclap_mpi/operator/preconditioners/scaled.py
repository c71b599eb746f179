"""The preconditioner for a coefficient κ that varies in space, by diagonal scaling.

With a = √κ, and L the operator for κ = 1, the Liouville transformation gives

    shift + K = a·(shift/κ + q + L)·a,   q = −L(a)/a.

So L's preconditioner serves between two scalings by 1/a. The mean of the potential q joins the
shift, and the scaling makes up for the rest of q at one low frequency.

Where κ jumps, q grows like h^(−α) and that fails. Then a constant multiple of L stands for K, to
which it is spectrally equivalent within the ratio of κ's extremes.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest, Shift

# The scaling is exact for waves whose length is about the box's side divided by this.
_MATCHED_WAVES = 25


class ScaledPreconditioner:
    """The preconditioner of `unscaled` between two diagonal scalings. Collective.

    `coefficient_diagonal` is κ·q.
    """

    def __init__(
        self,
        request: PreconditionerRequest,
        operator: DiscreteOperator,
        unscaled: DiscreteOperator,
        coefficient_diagonal: Array,
    ) -> None:
        self._operator, self._inverse = operator, unscaled.preconditioner(request)
        self._unscaled, self._coefficient_diagonal = unscaled, coefficient_diagonal
        # Dividing by the size of κ keeps the vectors within the range of single precision.
        self._unit = operator.diagonal_entry / unscaled.diagonal_entry
        self._extremes = operator.domain.extremes(np.asarray(operator.coefficient))
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        operator, unscaled = self._operator, self._unscaled
        q = self._coefficient_diagonal / operator.coefficient
        has_shift = isinstance(shift, np.ndarray) or shift != 0
        scaled_shift = shift / operator.coefficient if has_shift else 0.0
        frequency = min(_MATCHED_WAVES / operator.grid.n, 1)  # relative to the highest
        symbol = scaled_shift + unscaled.local_diagonal_entry * frequency**unscaled.order
        least, most = self._extremes
        # At this threshold, both approximations were measured to take about as many iterations.
        if Field(operator.grid, q / symbol).norm("max") > (most / least) ** 0.7:
            geometric_mean = math.sqrt(least * most)
            self._inverse.set_shift(shift / geometric_mean)
            self._weight = np.sqrt(self._unit / geometric_mean)
            return
        mean = max(operator.domain.mean(q), 0)
        self._inverse.set_shift(scaled_shift + mean)
        ratio = (symbol + mean) / np.maximum(symbol + q, 0.3 * symbol)
        self._weight = np.sqrt(ratio * self._unit / operator.coefficient)

    def apply(self, source: Array, target: Array) -> None:
        self._inverse.apply(source * self._weight, target)
        target *= self._weight
        target /= self._unit
