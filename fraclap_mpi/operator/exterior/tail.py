"""The integral over the rings that are so far away that the box is a point to them.

These rings differ only in scale, so each costs one evaluation of the data and a weighted sum. They
are added until they no longer matter. Where α is small, or the data grows nearly like |x|^α, that
is further out than double precision reaches, and the rest of the series is extrapolated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.rings import OBLONG_CELLS, Rings
from fraclap_mpi.parallel.collective import global_max

_MOST_RINGS = 180  # they reach 10⁵⁴ times as far as the first, where x⁴ is still finite
_NEGLIGIBLE = 1e-9
# The series is extrapolated from the sums of so many blocks, each of at least so many rings.
_BLOCKS, _LEAST_BLOCK = 9, 2


class _Ring(NamedTuple):
    """One ring's integral, its error, the kernel's own integral there, and the largest |data|."""

    integral: float
    error: float
    weight: float
    largest: float


class Tail:
    """The rings from the one numbered `first` on. Messages call the data `name`. Collective."""

    def __init__(self, rings: Rings, first: int, name: str) -> None:
        self._rings, self._first, self._name = rings, first, name
        self._alpha = rings.stencil.alpha
        self._rules = [self._rule_on_first_ring(cells) for cells in OBLONG_CELLS]

    def integral(self, data: ExteriorFunction, size: float) -> tuple[float, float]:
        """Return the integral of kernel times data and its uncertainty, or refuse its growth.

        `size` is that of the source term, beside which a ring may be negligible.
        """
        found: list[_Ring] = []
        for index in range(_MOST_RINGS):
            with np.errstate(invalid="ignore", over="ignore"):
                ring = self._ring(data, index)
            if not np.isfinite(ring).all():  # a formula can overflow long before its value does
                break
            found.append(ring)
            # Data may begin far away, so the weight itself must be negligible too.
            is_remote = ring.weight * self._rings.half_sides.min() ** self._alpha <= _NEGLIGIBLE
            if is_remote and ring.weight * ring.largest <= _NEGLIGIBLE * size:
                return sum(r.integral for r in found), math.hypot(*(r.error for r in found))
        # If there are too few, nearer rings help to show the trend of the series.
        nearer = [self._ring(data, k) for k in range(len(found) - _BLOCKS * _LEAST_BLOCK, 0)]
        terms, errors, _, largest = np.transpose(nearer + found)
        self._require_slow_growth(largest)
        rest, error = rest_of_series(terms, 2**-self._alpha)
        return float(terms[len(nearer) :].sum() + rest), math.hypot(error, *errors)

    def rules(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield the offsets and weights of rules that integrate bounded data, as `integral` does.

        The rings' integrals decay like a geometric series. The last ring's weights are enlarged to
        include the rest of that series.
        """
        rings, ratio = self._rings, 2**-self._alpha
        first_weight = abs(rings.grid.comm.allreduce(self._rules[0][2].sum()))
        for index in range(_MOST_RINGS):
            scale = 2.0**index
            weight = first_weight * (rings.half_sides.min() / scale) ** self._alpha
            is_last = weight <= 10 * _NEGLIGIBLE or index == _MOST_RINGS - 1
            factor = -(scale**-self._alpha) / 2 / (1 - ratio * is_last)
            for offsets, distances, weights in self._rules[:2]:
                decay = np.exp(-rings.tempering * scale * distances) if rings.tempering else 1
                yield [scale * x for x in offsets], factor * weights * decay
            if is_last:
                return

    def _rule_on_first_ring(self, spacings: tuple[float, ...]) -> tuple[list[Array], Array, Array]:
        """Return the first ring's offsets, their distances, and their weights times the kernel."""
        rings, margin = self._rings, self._rings.margin(self._first)
        offsets, weights = rings.local_rule(self._first, rings.lattice(self._first, spacings))
        distances = np.sqrt(sum(x**2 for x in offsets)).clip(min=margin / 24)
        weights *= rings.kernel(margin) * (distances / margin) ** (-len(offsets) - self._alpha)
        return offsets, distances, weights

    def _ring(self, data: ExteriorFunction, index: int) -> _Ring:
        """Integrate the ring that is 2^index times the first, by two rules or a median of three."""
        rings, comm, scale = self._rings, self._rings.grid.comm, 2.0**index
        sums, largest = [], 0.0
        for offsets, distances, weights in self._rules:
            if rings.tempering:
                weights = weights * np.exp(-rings.tempering * scale * distances)
            values = rings.sample(data, [scale * x for x in offsets], weights)
            local = np.array([np.vdot(weights, values), weights.sum()])
            total, weight = comm.allreduce(local) * scale**-self._alpha
            largest = max(largest, float(global_max(comm, np.abs(values).max())))
            sums.append(-total)  # the kernel is negative
            if len(sums) == 2 and abs(sums[0] - sums[1]) <= 1e-5 * weight * largest:
                break
        return _Ring(np.median(sums), 2 * np.diff(np.sort(sums)).min(), weight, largest)

    def _require_slow_growth(self, largest: Array) -> None:
        """Refuse data whose largest sizes in the rings keep rising like |x|^α or faster.

        The rises from block to block are compared, so a constant or a logarithm counts for nothing.
        """
        blocks = _in_blocks(largest)[2:]
        rises = np.diff(blocks.max(axis=1))
        if (rises > 0).all() and np.isfinite(rises).all():
            exponent = math.log2(rises[-1] / rises[0]) / blocks[2:].size
            if exponent > (1 - 1e-4) * self._alpha:
                raise growth_error(self._name, f"like |x|^{exponent:.2g}", self._alpha)


def growth_error(name: str, growth: str, alpha: float) -> InputError:
    """Make the error for data that grows too fast for the integral to exist."""
    return InputError(
        f"{name} grows too fast, {growth}. The operator exists only for data that grows more "
        f"slowly than |x|^alpha, with alpha = {alpha:g}."
    )


def rest_of_series(terms: Array, ratio: float) -> tuple[float, float]:
    """Estimate the sum of all the terms that follow the given ones, and the error of that.

    Two estimates are geometric series with the given ratio, which suit bounded data. The others
    are Shanks's transformations of orders 1 to 3, by Wynn's ε-algorithm, which are exact for sums
    of powers and logarithms. The one that changes least over the last three blocks is taken.
    """
    blocks = _in_blocks(terms)
    sums, ratio = blocks.sum(axis=1), ratio ** blocks.shape[1]
    column = sums.cumsum() - sums.sum()
    # Each block's sum as it and the three before it predict it, which averages out noise.
    smoothed = np.convolve(sums, ratio ** np.arange(4) / 4)[: len(sums)]
    estimates = [column + last * ratio / (1 - ratio) for last in (sums, smoothed)]
    previous = np.zeros(len(column))
    with np.errstate(all="ignore"):
        for step in range(1, 7):
            previous, column = column, previous[1 : len(column)] + 1 / np.diff(column)
            if step % 2 == 0 and np.isfinite(column[-3:]).all():
                estimates.append(column)
    best = min((estimate[-3:] for estimate in estimates), key=np.ptp)
    return float(best[-1]), float(np.ptp(best))


def _in_blocks(values: Array) -> Array:
    """Arrange the last values as [block, ring], leaving out the first few if they are left over."""
    return values[len(values) % _BLOCKS :].reshape(_BLOCKS, -1)
