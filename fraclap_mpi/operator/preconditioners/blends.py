"""Approximate inverses of shift(x) + K, all made of those for one order and one shift."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import Scheme
from fraclap_mpi.operator.preconditioners.multigrid import multigrid
from fraclap_mpi.operator.preconditioners.sine import Preconditioner, SinePreconditioner
from fraclap_mpi.operator.uniform import Uniform
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficient
from fraclap_mpi.operator.varying_order import VaryingOrder, frequency_range, preconditioning_orders
from fraclap_mpi.petsc.objects import Objects
from fraclap_mpi.petsc.settings import Settings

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
    objects: Objects,
    scheme: Scheme,
    settings: Settings,
    shifted: bool = False,
    precise: bool = False,
) -> Inverse:
    """`shifted` says that a large shift will come, as in a time step.

    `precise` is for MINRES, which single precision slows down without bound.
    """

    def uniform(part: Uniform, correction: Array | None, is_region: bool = False) -> Inverse:
        part = Uniform(part.domain, part.definition, precise) if precise else part
        masked, n = part.domain.inside is not None, min(part.grid.shape)
        kind = settings.choose_preconditioner(part.effective_order, n, masked, shifted)
        # In a sweep over regions, the restricted sine transform's overshoot would be passed on.
        if kind == "multigrid" or (is_region and settings.preconditioner == "auto"):
            return _ByShift(part, multigrid(objects, part, correction))
        return _ByShift(part, SinePreconditioner(part, correction))

    def by_order(scheme: VaryingOrder) -> Inverse:
        orders = preconditioning_orders(scheme.grid, *scheme.orders, scheme.values)
        if not scheme.has_jumps():
            return _ByOrder(scheme, {a: uniform(scheme.at(a), scheme.correction) for a in orders})
        inverses = {}
        for alpha, hat in zip(orders, _hats(np.asarray(scheme.order), orders), strict=True):
            if (region := Field(scheme.grid, (hat > 0) & scheme.domain.mask)).any():
                part = scheme.at(alpha).on(Domain(scheme.grid, region))
                inverses[alpha] = uniform(part, scheme.correction, is_region=True)
        return _ByRegion(scheme, inverses)

    with scheme.grid.timers.phase("setup"):
        if isinstance(scheme, Uniform):
            return uniform(scheme, scheme.correction)
        if isinstance(scheme, VaryingCoefficient):
            return _Scaled(scheme, inverse_of(objects, scheme.inner, settings, shifted, precise))
        return by_order(scheme) if isinstance(scheme, VaryingOrder) else _Pointwise()


def _hats(values: Array, nodes: list[float]) -> list[Array]:
    """The piecewise linear functions that are 1 at one node, and 0 at the others."""
    return [np.interp(values, nodes, unit) for unit in np.eye(len(nodes))]


class _ByShift(Inverse):
    """Σ_j w_j·(s_j + K)⁻¹·w_j, where w_j² is about 1 at the nodes whose shift is near s_j."""

    def __init__(self, scheme: Uniform, inverse: Preconditioner) -> None:
        self._scheme, self._inverse = scheme, inverse
        self._weights: dict[float, Array] = {}

    def set_shift(self, shift: Shift) -> None:
        self._weights = {}
        if not isinstance(shift, np.ndarray):
            self._inverse.set_shift(shift)
            return
        lowest, centre = self._scheme.lowest, self._scheme.centre
        least, most = self._scheme.domain.extremes(shift)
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

    def __init__(self, scheme: VaryingCoefficient, inner: Inverse) -> None:
        self._scheme, self._inner = scheme, inner
        self._unit = scheme.centre / scheme.inner.centre  # keeps single precision in its range
        self._extremes = scheme.domain.extremes(np.asarray(scheme.coefficient))
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        scheme, inner = self._scheme, self._scheme.inner
        q = scheme.drift / scheme.coefficient
        own = shift / scheme.coefficient if isinstance(shift, np.ndarray) or shift else 0.0
        symbol = own + inner.local_centre * min(_MATCHED_WAVES / scheme.grid.n, 1) ** inner.order
        least, most = self._extremes
        # Where the two ways were measured to take about as many iterations.
        if Field(scheme.grid, q / symbol).norm("max") > (most / least) ** 0.7:
            middle = math.sqrt(least * most)
            self._inner.set_shift(shift / middle)
            self._weight = np.sqrt(self._unit / middle)
            return
        mean = max(scheme.domain.mean(q), 0)
        self._inner.set_shift(own + mean)
        share = (symbol + mean) / np.maximum(symbol + q, 0.3 * symbol)
        self._weight = np.sqrt(share * self._unit / scheme.coefficient)

    def apply(self, source: Array, target: Array) -> None:
        self._inner.apply(source * self._weight, target)
        target *= self._weight
        target /= self._unit


class _ByOrder(Inverse):
    """Σ_j (shift + K_j)⁻¹·w_j for a few orders. The weights are right at the middle frequency."""

    def __init__(self, scheme: VaryingOrder, inverses: dict[float, Inverse]) -> None:
        self._scheme, self._inverses = scheme, inverses
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        order, scale = np.asarray(self._scheme.order), self._scheme.coefficient
        k = math.sqrt(math.prod(frequency_range(self._scheme.grid)))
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
        self._shift, left = shift, np.ones(self._scheme.grid.local_shape)
        hats = _hats(np.asarray(self._scheme.order), list(self._inverses))
        for weight, hat in zip(self._weights, hats, strict=True):
            np.divide(weight, left, out=weight, where=left > 1e-9)
            left -= hat

    def apply(self, source: Array, target: Array) -> None:
        part, target[...], residual = np.empty_like(target), 0, source
        turns = list(zip(self._inverses.values(), self._weights, strict=True))
        for index, (inverse, weight) in enumerate(turns + turns[1:]):
            if index:
                residual = source - self._scheme.product(target) - self._shift * target
            inverse.apply(weight * residual, part)
            target += part


class _Pointwise(Inverse):
    """For K = 0."""

    def set_shift(self, shift: Shift) -> None:
        self._shift = shift

    def apply(self, source: Array, target: Array) -> None:
        np.divide(source, self._shift, out=target)
