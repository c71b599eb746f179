"""Chooses the class of discrete operator that serves a definition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.validation import real_values, require_at_every_node
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.no_flux.regional import RegionalOperator
from fraclap_mpi.operator.uniform import UniformOperator
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator
from fraclap_mpi.operator.varying_order import VaryingOrderOperator
from fraclap_mpi.operator.zero import ZeroOperator


def make_operator(domain: Domain, definition: OperatorDefinition) -> DiscreteOperator:
    """Make the operator for a definition: checked, but not yet built. Collective."""
    definition = definition.checked(domain.grid)
    if definition.is_no_flux:
        domain = domain.closed()
        if definition.has_varying_coefficient or definition.coefficient != 0:
            return RegionalOperator(domain, definition)
    if definition.has_varying_coefficient or definition.coefficient == 0:
        unscaled = make_operator(domain, replace(definition, coefficient=1.0))
        if definition.has_varying_coefficient:
            return VaryingCoefficientOperator(domain, definition, unscaled)
        return ZeroOperator(domain, replace(definition, boundary_correction=False), unscaled)
    if not definition.has_varying_order:
        return UniformOperator(domain, definition)
    order, inside = real_values(domain.grid, definition.alpha, "alpha"), domain.mask
    is_valid = ((order > 0) & (order <= 2)) | ~inside
    require_at_every_node(domain.grid, is_valid, order, "alpha must lie in (0, 2], but is")
    least, most = domain.extremes(order)
    if most - least < 1e-14:
        uniform = UniformOperator(domain, replace(definition, alpha=most))
        uniform.has_order_field = True
        return uniform
    return VaryingOrderOperator(domain, definition, np.where(inside, order, most))
