"""The reverse-mode derivative of `measure_variation`, whose slope limiter is piecewise linear.

The derivative of a maximum is that of the value which attains it. If several values tie, their
derivatives are averaged. For two values, that agrees with a central difference.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.variation import ROUGH, SMOOTH, Variation


@dataclass
class VariationDerivatives:
    """The derivatives of a scalar with respect to the attributes of a `Variation`."""

    smoothness: float = 0.0
    least: float = 0.0
    most: float = 0.0
    gradient: dict[int, Array] = field(default_factory=dict)  # by axis


def is_tied(first: Array | float, second: Array | float, size: float) -> Array:
    """Tell where two values are equal, but for the round-off of data of this size."""
    return np.asarray(np.abs(np.subtract(first, second)) <= 1e-14 * size)


def pull_back_variation(
    grid: Grid, data: Array, is_outside: Array, variation: Variation, weights: VariationDerivatives
) -> Array:
    """Return the scalar's derivative with respect to the data at each node. Collective."""
    total, size = np.zeros(data.shape), max(abs(variation.least), abs(variation.most))
    for value, weight in ((variation.least, weights.least), (variation.most, weights.most)):
        if weight:
            total += weight * _shares(grid, [is_outside & is_tied(data, value, size)])[0]
    is_blended = 0 < variation.smoothness < 1 and weights.smoothness != 0
    if not (is_blended or weights.gradient):
        return total
    steps = [_steps(grid, data, is_outside, axis) for axis in range(grid.ndim)]
    by_slope = [weights.gradient.get(axis, 0.0) for axis in range(grid.ndim)]
    by_second: list[Array | float] = [0.0] * grid.ndim
    if is_blended:  # the smoothness falls linearly with curvature/slope
        factor = -weights.smoothness / ((ROUGH - SMOOTH) * variation.slope)
        seconds = [step[0] - step[-1] for step in steps]
        sharpest = _shares(grid, [is_tied(abs(s), variation.curvature, size) for s in seconds])
        steepest = _shares(
            grid, [is_tied(abs(s), variation.slope, size) for s in variation.gradient]
        )
        ratio = variation.curvature / variation.slope
        for axis, slopes in enumerate(variation.gradient):
            by_second[axis] = factor * sharpest[axis] * np.sign(np.nan_to_num(seconds[axis]))
            by_slope[axis] = by_slope[axis] - factor * ratio * steepest[axis] * np.sign(slopes)
    for axis, step in enumerate(steps):
        for k, share in _shares_of_steps(step, size).items():
            by_step = by_slope[axis] * share + {0: 1, -1: -1}.get(k, 0) * by_second[axis]
            spread = Neighbours(grid, by_step, axis, 2)
            total += spread[-k - 1] - spread[-k]
    return total


def _steps(grid: Grid, data: Array, is_outside: Array, axis: int) -> dict[int, Array]:
    """Return g_(i+k+1) − g_(i+k) for k from −2 to 1, with NaN unless both nodes are outside."""
    g, known = Neighbours(grid, data, axis, 2), Neighbours(grid, is_outside, axis, 2)
    return {
        k: np.where(known[k] & known[k + 1] & is_outside, g[k + 1] - g[k], np.nan)
        for k in range(-2, 2)
    }


def _shares_of_steps(step: dict[int, Array], size: float) -> dict[int, Array]:
    """Return the derivative of each node's limited slope with respect to each of its `_steps`.

    A triple of consecutive nodes has the smaller of its two differences as its slope (minmod). The
    node's slope is that of the steepest rising triple that contains it, plus that of the steepest
    falling one.
    """
    rising, falling = (
        np.fmax.reduce([np.minimum(s * step[k], s * step[k + 1]) for k in (-2, -1, 0)], initial=0)
        for s in (1, -1)
    )
    shares = {k: np.zeros(rising.shape) for k in step}
    for slope, counts in ((rising, (rising > 0) | (falling == 0)), (-falling, falling > 0)):
        is_chosen = {k: is_tied(step[k], slope, size) & counts for k in step}
        ties = np.maximum(sum(is_chosen.values()), 1)
        for k in step:
            shares[k] += is_chosen[k] / ties
    return shares


def _shares(grid: Grid, places: list[Array]) -> list[Array]:
    """Return the masks, each divided by their total count of true entries over all ranks."""
    count = grid.comm.allreduce(sum(map(np.count_nonzero, places)))
    return [mask / max(count, 1) for mask in places]
