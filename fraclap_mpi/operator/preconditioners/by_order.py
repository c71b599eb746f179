"""Preconditioners for an order that varies in space, made of those for a few constant orders."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array, Mesh
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    Shift,
    hat_functions,
)


def frequency_range(mesh: Mesh) -> tuple[float, float]:
    return 1 / (mesh.n * mesh.h), math.pi * math.sqrt(mesh.ndim) / mesh.h


def preconditioning_orders(
    mesh: Mesh, least: float, most: float, values: list[float] | None = None
) -> list[float]:
    """So close that between two of them, (k/k₀)^α changes by a bounded factor on any grid."""
    low, high = frequency_range(mesh)
    count = 1 + math.ceil((most - least) * math.log(high / low) / 4)
    return (
        values if values and len(values) <= count + 1 else np.linspace(least, most, count).tolist()
    )


class OrderBlend:
    """Σ_j (shift + K_j)⁻¹·w_j for a few orders. The weights are right at the middle frequency."""

    def __init__(self, operator: DiscreteOperator, inverses: dict[float, Preconditioner]) -> None:
        self._operator, self._inverses = operator, inverses
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        order, scale = np.asarray(self._operator.order), self._operator.coefficient
        k = math.sqrt(math.prod(frequency_range(self._operator.grid)))
        self._weights, symbol = hat_functions(order, list(self._inverses)), shift + scale * k**order
        for (alpha, inverse), weight in zip(self._inverses.items(), self._weights, strict=True):
            inverse.set_shift(shift)
            weight *= (shift + scale * k**alpha) / symbol

    def apply(self, source: Array, target: Array) -> None:
        part, target[...] = np.empty_like(target), 0
        for inverse, weight in zip(self._inverses.values(), self._weights, strict=True):
            inverse.apply(weight * source, part)
            target += part


class RegionSweep(OrderBlend):
    """Across a jump in the order, the higher one would magnify the sum's own jumps without bound.

    So each order has its own region, and takes what the lower ones have left of the residual.
    What the higher ones leave is magnified in the same way, so they get a second turn.
    """

    def set_shift(self, shift: Shift) -> None:
        super().set_shift(shift)
        self._shift, left = shift, np.ones(self._operator.grid.local_shape)
        hats = hat_functions(np.asarray(self._operator.order), list(self._inverses))
        for weight, hat in zip(self._weights, hats, strict=True):
            np.divide(weight, left, out=weight, where=left > 1e-9)
            left -= hat

    def apply(self, source: Array, target: Array) -> None:
        part, target[...], residual = np.empty_like(target), 0, source
        turns = list(zip(self._inverses.values(), self._weights, strict=True))
        for index, (inverse, weight) in enumerate(turns + turns[1:]):
            if index:
                residual = source - self._operator.product(target) - self._shift * target
            inverse.apply(weight * residual, part)
            target += part
