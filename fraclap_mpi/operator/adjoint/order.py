"""The derivative of the discrete equations with respect to the order α, at a fixed solution.

The stencil, the boundary correction and the far-field quadrature all depend on α. So the operator
is set up for two nearby orders, and the derivative is a second-order accurate finite difference.
It takes no solve. Row i depends on α at the node i alone, so shifting α by the same amount at all
nodes gives the derivatives at all of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.operator.varying_order import VaryingOrderOperator

_EPSILON = float(np.finfo(float).eps)
_STEP = 5e-5
# The offset from α, in steps, of the middle of a difference's three points: for the central, the
# backward and the forward difference.
_MIDDLES = (0, -1, 1)
# The rows count as smooth in α if |second difference|/|first difference| < _SMOOTH·step.
_SMOOTH = 30


def derivative(operator: DiscreteOperator, rows: Callable[[DiscreteOperator], Array]) -> Array:
    """Return the derivative of `rows(operator)` with respect to α, at each node. Collective.

    The difference is one-sided at the end of α's range. It is also one-sided next to an α at which
    the scheme is discontinuous, as where the boundary correction switches its method or the
    far-field quadrature its rule.
    """
    unscaled = getattr(operator, "unscaled", operator)
    if isinstance(unscaled, VaryingOrderOperator) and unscaled.is_partly_faded():
        raise InputError(
            "There is no sensitivity to alpha with boundary_correction where it has a small jump "
            "or is not resolved, since the correction is faded out by the size of such jumps. Turn "
            "the correction off."
        )
    # The step balances the truncation error against round-off, which grows like n^α.
    least, most = operator.orders
    step = min(max(_STEP, (_EPSILON * operator.grid.n**most / 30) ** (1 / 3)), least / 100)

    @cache
    def rows_at(steps: int) -> Array | None:
        """Return the rows for the order so many steps away, or None if there is no such order."""
        other = _shifted(operator, steps * step) if steps else operator
        if other is None:
            return None
        other.build()
        return rows(other)

    best, least_bend = None, math.inf
    for middle in _MIDDLES:
        above, centre, below = (rows_at(middle + k) for k in (1, 0, -1))
        if above is None or centre is None or below is None:
            continue
        first, second = (above - below) / 2, above - 2 * centre + below
        bend = operator.domain.mean(abs(second)) / (operator.domain.mean(abs(first)) or 1)
        if bend < least_bend:
            best, least_bend = (first - middle * second) / step, bend
        if bend < _SMOOTH * step:
            break
    if best is None:
        raise InputError(f"alpha = {most:g} has no room to change. Leave out gamma, or raise it.")
    return np.asarray(best)


def _shifted(operator: DiscreteOperator, shift: float) -> DiscreteOperator | None:
    """Make the operator of the order α + shift.

    Return None if that order is invalid, or if it would switch the boundary correction to or from
    its closed form.
    """
    order = operator.order + shift
    alpha = Field(operator.grid, order) if isinstance(order, np.ndarray) else float(order)
    try:
        other = make_operator(operator.domain, replace(operator.detached_definition(), alpha=alpha))
    except InputError:
        return None
    is_alike = other.has_closed_form_correction == operator.has_closed_form_correction
    return other if is_alike or not operator.is_corrected else None
