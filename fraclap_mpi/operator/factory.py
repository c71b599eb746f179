"""From the operator's keys to the scheme that serves them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.validation import real_values, require_everywhere
from fraclap_mpi.operator.base import Scheme
from fraclap_mpi.operator.definition import Definition
from fraclap_mpi.operator.uniform import Uniform
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficient
from fraclap_mpi.operator.varying_order import VaryingOrder
from fraclap_mpi.operator.zero import Immobile


def scheme_for(domain: Domain, definition: Definition) -> Scheme:
    """With its fields evaluated and checked, but not yet built. Collective."""
    ours = definition.checked(domain.grid)
    if ours.has_varying_coefficient:
        return VaryingCoefficient(domain, ours, scheme_for(domain, replace(ours, coefficient=1.0)))
    if ours.coefficient == 0:
        like = scheme_for(domain, replace(ours, coefficient=1.0))
        return Immobile(domain, replace(ours, boundary_correction=False), like)
    if not ours.has_varying_order:
        return Uniform(domain, ours)
    order, inside = real_values(domain.grid, ours.alpha, "alpha"), domain.mask
    is_sound = ((order > 0) & (order <= 2)) | ~inside
    require_everywhere(domain.grid, is_sound, order, "alpha must lie in (0, 2], but is")
    least, most = domain.extremes(order)
    if most - least < 1e-14:
        return Uniform(domain, replace(ours, alpha=most))
    return VaryingOrder(domain, ours, np.where(inside, order, most), (least, most))
