"""The transpose of the operator of a varying order, and of its preconditioners.

The operator is Σ_q w_q·A_q, for constant-order matrices A_q and diagonal weights w_q (see
`varying_order`). So its transpose is Σ_q A_q·w_q.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.by_order import OrderBlend, RegionSweep


class TransposedBank:
    """Like a `ConvolutionBank`, but applies each weight before its convolution, and not after."""

    def __init__(self, operator: DiscreteOperator) -> None:
        terms = (term for term, _ in operator.constant_orders())
        self._convolutions = [
            operator.engine.convolution(operator.grid, term.matrix.column()) for term in terms
        ]

    def add(self, u: Array, weight: Array | None, factors: Sequence[Array], total: Array) -> None:
        """Add Σ_q A_q·(factors_q·weight·u) to `total`. Collective."""
        weighted, part = u if weight is None else weight * u, np.empty(u.shape)
        for convolution, factor in zip(self._convolutions, factors, strict=True):
            convolution.apply(np.multiply(factor, weighted, out=part), part)
            total += part


class TransposedBlend(OrderBlend):
    """The transpose Σ_j w_j·(shift + K_j)⁻¹ of the additive preconditioner."""

    def apply(self, source: Array, target: Array) -> None:
        part = np.empty_like(target)
        target.fill(0)
        for inverse, weight in zip(self._inverses.values(), self._weights, strict=True):
            inverse.apply(source, part)
            target += weight * part


class TransposedSweep(RegionSweep):
    """The transpose of the multiplicative preconditioner, which takes its stages in reverse."""

    def apply(self, source: Array, target: Array) -> None:
        part, residual = np.empty_like(target), source
        target.fill(0)
        stages = list(zip(self._inverses.values(), self._weights, strict=True))
        for index, (inverse, weight) in enumerate(reversed(stages + stages[1:])):
            if index:
                residual = source - self._operator.product(target) - self._shift * target
            inverse.apply(residual, part)
            target += weight * part
