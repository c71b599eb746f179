"""Reactions r(u) whose values carry far more round-off than their size suggests.

For small u, log(1 + u) and 1 − exp(u) are *quantised*: in floating point they are piecewise
constant, with jumps of about 1e-16, even when their values are tiny. So is a function in single
precision. Finite differences with a small step are then inaccurate, and Newton's residual stalls
at the size of the jumps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The forward steps of the finite differences, relative to the size of u, and the backward step as a
# fraction of the forward one. The ratios are irrational, so that no quotients agree by chance.
_STEPS = 1e-10 * np.exp(2.0 * np.arange(24))
_BACKWARD_RATIO = 0.5**0.5
# The search stops at the first relative error, and rejects estimates that reach the second.
_TARGET_ERROR, _MAX_ERROR = 1e-7, 1e-2
# From this step on, the search goes on only at nodes with an estimate, or where r is quantised.
_LONG_STEP = 1e-2


def derivative_above_noise(
    rate: Callable[[Array], Array], u: Array, size: float, slope_floor: float, mask: Array
) -> tuple[Array, Array]:
    """Return ∂r/∂u at `mask` with each node's own best step, and a bound on its relative error.

    The error is estimated by how much the forward and backward quotients differ, and how much the
    next step changes their mean. It falls as the step outgrows the round-off, and then rises with
    r's curvature. The search ends at that first minimum. Errors are relative to |∂r/∂u| +
    `slope_floor`, and infinite where no step is of use. `size` is the largest |u|.
    """
    at_u, is_searching = rate(u), mask.copy()
    best, least_error = np.zeros(u.shape), np.full(u.shape, np.inf)
    previous, mismatch = np.zeros(u.shape), np.full(u.shape, np.inf)
    was_flat, is_quantised = np.zeros(u.shape, bool), np.zeros(u.shape, bool)
    for step in _STEPS:
        above, below = (
            u + step * size * is_searching,
            u - _BACKWARD_RATIO * step * size * is_searching,
        )
        forward, backward = ((rate(moved) - at_u) / (moved - u) for moved in (above, below))
        central = (_BACKWARD_RATIO * forward + backward) / (1 + _BACKWARD_RATIO)
        error = (mismatch + abs(central - previous)) / (abs(central) + slope_floor)
        is_better = is_searching & (error < np.minimum(least_error, _MAX_ERROR))
        np.copyto(best, central, where=is_better)
        np.copyto(least_error, error, where=is_better)
        is_searching &= (
            np.isfinite(central) & (least_error > _TARGET_ERROR) & ~(error > 30 * least_error)
        )
        is_flat = (forward == 0) | (backward == 0)
        if (has_left_flat := is_searching & was_flat & ~is_flat & ~is_quantised).any():
            # r was constant over the last step, but is not over this one. If it is locally constant
            # at a new point too, it is quantised. Otherwise its slope at u is truly 0.
            for moved in (above, below):
                is_quantised |= has_left_flat & (rate(moved + 1e-13 * size) == rate(moved))
            is_searching &= is_quantised | ~has_left_flat
        is_searching &= np.isfinite(least_error) | is_quantised | (step < _LONG_STEP)
        if not is_searching.any():
            break
        previous, was_flat = central, is_flat
        mismatch = np.where(is_flat, np.inf, abs(forward - backward))
    return best, least_error


def estimate_round_off(rate: Callable[[Array], Array], v: Array, step: float) -> Array:
    """Estimate the round-off in r at each node, from its fourth differences with this step.

    They are taken on each side of v and the smaller one counts, so that a kink is not noise. Such a
    difference is about four times the error in one value.
    """
    weights, offsets = (1, -4, 6, -4, 1), step * np.arange(5)
    above, below = (
        abs(sum(w * rate(v + sign * offset) for w, offset in zip(weights, offsets, strict=True)))
        for sign in (1, -1)
    )
    return np.asarray(np.nan_to_num(np.minimum(above, below), posinf=0) / 4)
