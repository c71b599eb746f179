"""Approximate inverses of shift(x) + K, all made of those for one order and one shift."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.multigrid import multigrid
from fraclap_mpi.operator.preconditioners.sine import Preconditioner, SinePreconditioner
from fraclap_mpi.operator.uniform import UniformOperator
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.operator.varying_order import (
    VaryingOrderOperator,
    frequency_range,
    preconditioning_orders,
)
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings

Shift = float | Array  # not negative

# One shift stands for those within this ratio of each other.
_SHIFT_RATIO = 30
# A coefficient's scaling is exact for waves whose length is about the box's over this.
_MATCHED_WAVES = 25


class Inverse(ABC):
    """Collective throughout."""

    @abstractmethod
    def set_shift(self, shift: Shift) -> None: ...

    @abstractmethod
    def apply(self, source: Array, target: Array) -> None: ...


def inverse_of(
    objects: PetscObjects,
    operator: DiscreteOperator,
    settings: SolverSettings,
    shifted: bool = False,
    precise: bool = False,
) -> Inverse:
    """`shifted` says that a large shift will come, as in a time step.

    `precise` is for MINRES, which single precision slows down without bound.
    """

    def uniform(
        part: UniformOperator, correction: Array | None, is_region: bool = False
    ) -> Inverse:
        part = UniformOperator(part.domain, part.definition, precise) if precise else part
        masked, n = part.domain.inside is not None, min(part.grid.shape)
        kind = settings.choose_preconditioner(part.effective_order, n, masked, shifted)
        # In a sweep over regions, the restricted sine transform's overshoot would be passed on.
        if kind == "multigrid" or (is_region and settings.preconditioner == "auto"):
            return _ByShift(part, multigrid(objects, part, correction))
        return _ByShift(part, SinePreconditioner(part, correction))

    def by_order(operator: VaryingOrderOperator) -> Inverse:
        orders = preconditioning_orders(operator.grid, *operator.orders, operator.values)
        if not operator.has_jumps():
            return _ByOrder(
                operator, {a: uniform(operator.at(a), operator.correction) for a in orders}
            )
        inverses = {}
        for alpha, hat in zip(orders, _hats(np.asarray(operator.order), orders), strict=True):
            if (region := Field(operator.grid, (hat > 0) & operator.domain.mask)).any():
                part = operator.at(alpha).on(Domain(operator.grid, region))
                inverses[alpha] = uniform(part, operator.correction, is_region=True)
        return _ByRegion(operator, inverses)

    with operator.grid.timers.phase("setup"):
        if isinstance(operator, UniformOperator):
            return uniform(operator, operator.correction)
        if isinstance(operator, VaryingCoefficientOperator):
            return _Scaled(
                operator, inverse_of(objects, operator.inner, settings, shifted, precise)
            )
        return by_order(operator) if isinstance(operator, VaryingOrderOperator) else _Pointwise()


def _hats(values: Array, nodes: list[float]) -> list[Array]:
    """The piecewise linear functions that are 1 at one node, and 0 at the others."""
    return [np.interp(values, nodes, unit) for unit in np.eye(len(nodes))]


class _ByShift(Inverse):
    """Σ_j w_j·(s_j + K)⁻¹·w_j, where w_j² is about 1 at the nodes whose shift is near s_j."""

    def __init__(self, operator: UniformOperator, inverse: Preconditioner) -> None:
        self._operator, self._inverse = operator, inverse
        self._weights: dict[float, Array] = {}

    def set_shift(self, shift: Shift) -> None:
        self._weights = {}
        if not isinstance(shift, np.ndarray):
            self._inverse.set_shift(shift)
            return
        lowest, centre = self._operator.lowest, self._operator.diagonal_entry
        least, most = self._operator.domain.extremes(shift)
        if most + lowest < 2 * (least + lowest):
            self._inverse.set_shift(least)
            return
        # Beyond A's own diagonal, scaling by the shift is enough.
        low, high = (math.log(end + lowest) for end in (least, min(most, max(centre, least))))
        count = math.ceil((high - low) / math.log(_SHIFT_RATIO)) or 1
        levels = (low + (high - low) * (np.arange(count) + 0.5) / count).tolist()
        for level, hat in zip(levels, _hats(np.log(shift + lowest), levels), strict=True):
            own = max(math.exp(level) - lowest, 0)
            self._weights[own] = np.sqrt(hat * (own + centre) / (shift + centre))

    def apply(self, source: Array, target: Array) -> None:
        if not self._weights:
            self._inverse.apply(source, target)
            return
        part, target[...] = np.empty_like(target), 0
        for shift, weight in self._weights.items():
            self._inverse.set_shift(shift)
            self._inverse.apply(weight * source, part)
            target += np.multiply(part, weight, out=part)


class _Scaled(Inverse):
    """shift + K = a·(shift/κ + q + L)·a, with q = −L(a)/a.

    q's mean is a shift, and a scaling makes up for the rest at one low frequency. Where κ jumps,
    q grows like h^(−α). Then L alone serves, since K lies between two multiples of it.
    """

    def __init__(self, operator: VaryingCoefficientOperator, inner: Inverse) -> None:
        self._operator, self._inner = operator, inner
        self._unit = (
            operator.diagonal_entry / operator.inner.diagonal_entry
        )  # keeps single precision in its range
        self._extremes = operator.domain.extremes(np.asarray(operator.coefficient))
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        operator, inner = self._operator, self._operator.inner
        q = operator.coefficient_diagonal / operator.coefficient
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


class _ByOrder(Inverse):
    """Σ_j (shift + K_j)⁻¹·w_j for a few orders. The weights are right at the middle frequency."""

    def __init__(self, operator: VaryingOrderOperator, inverses: dict[float, Inverse]) -> None:
        self._operator, self._inverses = operator, inverses
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        order, scale = np.asarray(self._operator.order), self._operator.coefficient
        k = math.sqrt(math.prod(frequency_range(self._operator.grid)))
        self._weights, symbol = _hats(order, list(self._inverses)), shift + scale * k**order
        for (alpha, inverse), weight in zip(self._inverses.items(), self._weights, strict=True):
            inverse.set_shift(shift)
            weight *= (shift + scale * k**alpha) / symbol

    def apply(self, source: Array, target: Array) -> None:
        part, target[...] = np.empty_like(target), 0
        for inverse, weight in zip(self._inverses.values(), self._weights, strict=True):
            inverse.apply(weight * source, part)
            target += part


class _ByRegion(_ByOrder):
    """Across a jump in the order, the higher one would magnify the sum's own jumps without bound.

    So each order has its own region, and takes what the lower ones have left of the residual.
    What the higher ones leave is magnified in the same way, so they get a second turn.
    """

    def set_shift(self, shift: Shift) -> None:
        super().set_shift(shift)
        self._shift, left = shift, np.ones(self._operator.grid.local_shape)
        hats = _hats(np.asarray(self._operator.order), list(self._inverses))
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


class _Pointwise(Inverse):
    """For K = 0."""

    def set_shift(self, shift: Shift) -> None:
        self._shift = shift

    def apply(self, source: Array, target: Array) -> None:
        np.divide(source, self._shift, out=target)
