"""Reactions whose values carry far more round-off than their size suggests.

For small u, log(1 + u) and 1 − exp(u) are staircases with steps of 1e-16, however small they are
themselves. A function in single precision is one too. Short finite differences of such an r are
wrong, and Newton's residual cannot fall below its steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The steps of the finite differences, relative to the size of u. Their ratios are irrational, so
# that the quotients of a staircase do not agree by chance.
_STEPS, _BACKWARD = 1e-10 * np.exp(2.0 * np.arange(24)), 0.5**0.5
# Quotients that agree to the first fraction are exact enough, and beyond the second are useless.
_EXACT, _USELESS = 1e-7, 1e-2
_LONG_STEP = 1e-2


def derivative_above_noise(
    rate: Callable[[Array], Array], u: Array, size: float, least_slope: float, nodes: Array
) -> tuple[Array, Array]:
    """Return ∂r/∂u at `nodes` with each node's own best step, and a bound on its relative error.

    The error is estimated by how much the forward and backward quotients differ, and how much the
    next step changes their mean. It falls as the step outgrows the round-off, and then rises with
    r's curvature. The search ends at that first minimum. Errors are relative to |∂r/∂u| +
    `least_slope`, and infinite where no step is of use.
    """
    at_u, is_open = rate(u), nodes.copy()
    best, least_error = np.zeros(u.shape), np.full(u.shape, np.inf)
    previous, gap = np.zeros(u.shape), np.full(u.shape, np.inf)
    was_flat, is_stair = np.zeros(u.shape, bool), np.zeros(u.shape, bool)
    for step in _STEPS:
        above, below = u + step * size * is_open, u - _BACKWARD * step * size * is_open
        forward, backward = ((rate(moved) - at_u) / (moved - u) for moved in (above, below))
        central = (_BACKWARD * forward + backward) / (1 + _BACKWARD)
        error = (gap + abs(central - previous)) / (abs(central) + least_slope)
        is_better = is_open & (error < np.minimum(least_error, _USELESS))
        np.copyto(best, central, where=is_better)
        np.copyto(least_error, error, where=is_better)
        is_open &= np.isfinite(central) & (least_error > _EXACT) & ~(error > 30 * least_error)
        is_flat = (forward == 0) | (backward == 0)
        if (is_past_edges := is_open & was_flat & ~is_flat & ~is_stair).any():
            # A staircase is flat beyond the edges too, and a dead zone in r is not.
            for moved in (above, below):
                is_stair |= is_past_edges & (rate(moved + 1e-13 * size) == rate(moved))
            is_open &= is_stair | ~is_past_edges
        # Long steps are taken only where shorter ones have begun to agree, or have shown stairs.
        is_open &= np.isfinite(least_error) | is_stair | (step < _LONG_STEP)
        if not is_open.any():
            break
        previous, was_flat = central, is_flat
        gap = np.where(is_flat, np.inf, abs(forward - backward))
    return best, least_error


def noise_of(rate: Callable[[Array], Array], v: Array, step: float) -> Array:
    """Return about the round-off in r at each node, from its fourth differences with this step.

    They are taken on each side of v and the smaller one counts, so that a kink is not noise.
    """
    weights, offsets = (1, -4, 6, -4, 1), step * np.arange(5)
    above, below = (
        abs(sum(w * rate(v + sign * offset) for w, offset in zip(weights, offsets, strict=True)))
        for sign in (1, -1)
    )
    return np.asarray(np.nan_to_num(np.minimum(above, below), posinf=0) / 4)
