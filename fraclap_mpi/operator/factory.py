"""From the operator's keys to the scheme that serves them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.validation import real_values, require_at_every_node
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.uniform import UniformOperator
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.operator.varying_order import VaryingOrderOperator
from fraclap_mpi.operator.zero import ZeroOperator


def make_operator(domain: Domain, definition: OperatorDefinition) -> DiscreteOperator:
    """With its fields evaluated and checked, but not yet built. Collective."""
    ours = definition.checked(domain.grid)
    if ours.has_varying_coefficient:
        return VaryingCoefficientOperator(
            domain, ours, make_operator(domain, replace(ours, coefficient=1.0))
        )
    if ours.coefficient == 0:
        like = make_operator(domain, replace(ours, coefficient=1.0))
        return ZeroOperator(domain, replace(ours, boundary_correction=False), like)
    if not ours.has_varying_order:
        return UniformOperator(domain, ours)
    order, inside = real_values(domain.grid, ours.alpha, "alpha"), domain.mask
    is_sound = ((order > 0) & (order <= 2)) | ~inside
    require_at_every_node(domain.grid, is_sound, order, "alpha must lie in (0, 2], but is")
    least, most = domain.extremes(order)
    if most - least < 1e-14:
        return UniformOperator(domain, replace(ours, alpha=most))
    return VaryingOrderOperator(domain, ours, np.where(inside, order, most), (least, most))
