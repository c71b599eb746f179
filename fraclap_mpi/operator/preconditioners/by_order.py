"""Preconditioners for an order that varies in space, made of those for a few constant orders.

The order is frozen at a few values α_j, whose operators K_j have preconditioners of their own. Hat
functions φ_j of α(x) are a partition of unity that joins them: additively if α is smooth, and
multiplicatively if it jumps, as in the two Schwarz methods.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array, Mesh
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, Shift
from fraclap_mpi.operator.preconditioners.shift_blend import hat_functions


def frequency_range(mesh: Mesh) -> tuple[float, float]:
    """Return about the lowest and the highest wavenumber |k| that the grid resolves."""
    return 1 / (mesh.n * mesh.h), math.pi * math.sqrt(mesh.ndim) / mesh.h


def preconditioning_orders(
    mesh: Mesh, least: float, most: float, values: list[float] | None = None
) -> list[float]:
    """Choose the constant orders whose preconditioners are combined for an α that varies.

    They lie between `least` and `most`, or are α's own `values` if those are few.

    They are so close that between two of them, (k/k₀)^α changes by a bounded factor on any grid.
    """
    low, high = frequency_range(mesh)
    count = 1 + math.ceil((most - least) * math.log(high / low) / 4)
    if values and len(values) <= count + 1:
        return values
    return np.linspace(least, most, count).tolist()


class OrderBlend:
    """The additive preconditioner Σ_j (shift + K_j)⁻¹·w_j, for an order that varies smoothly.

    `inverses` holds the preconditioners by α_j. The weights make the symbol exact at k₀, the
    geometric mean of the extreme wavenumbers: w_j = φ_j·(shift + κ·k₀^α_j)/(shift + κ·k₀^α).
    """

    def __init__(self, operator: DiscreteOperator, inverses: dict[float, Preconditioner]) -> None:
        self._operator, self._inverses = operator, inverses
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        order, coefficient = np.asarray(self._operator.order), self._operator.coefficient
        k = math.sqrt(math.prod(frequency_range(self._operator.grid)))
        symbol = shift + coefficient * k**order
        self._weights = hat_functions(order, list(self._inverses))
        for (alpha, inverse), weight in zip(self._inverses.items(), self._weights, strict=True):
            inverse.set_shift(shift)
            weight *= (shift + coefficient * k**alpha) / symbol

    def apply(self, source: Array, target: Array) -> None:
        part = np.empty_like(target)
        target.fill(0)
        for inverse, weight in zip(self._inverses.values(), self._weights, strict=True):
            inverse.apply(weight * source, part)
            target += part


class RegionSweep(OrderBlend):
    """The multiplicative preconditioner, a block Gauss–Seidel sweep for an order that jumps.

    An additive sum would jump where α does, and the higher order would magnify that jump without
    bound as h → 0. So each order is solved for on its own region, from the lowest upwards, with the
    residual that the others have left. The sweep runs over α_1 < … < α_m and then again over α_2 …
    α_m, since the higher orders' solves leave new jumps.
    """

    def set_shift(self, shift: Shift) -> None:
        super().set_shift(shift)
        self._shift = shift
        # Each weight applies to the residual that the lower orders have left, not to the source.
        remainder = np.ones(self._operator.grid.local_shape)
        hats = hat_functions(np.asarray(self._operator.order), list(self._inverses))
        for weight, hat in zip(self._weights, hats, strict=True):
            np.divide(weight, remainder, out=weight, where=remainder > 1e-9)
            remainder -= hat

    def apply(self, source: Array, target: Array) -> None:
        part, residual = np.empty_like(target), source
        target.fill(0)
        stages = list(zip(self._inverses.values(), self._weights, strict=True))
        for index, (inverse, weight) in enumerate(stages + stages[1:]):
            if index:
                residual = source - self._operator.product(target) - self._shift * target
            inverse.apply(weight * residual, part)
            target += part
