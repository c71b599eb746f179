"""The memory that a solve needs on the fullest rank, in terms of field-sized arrays."""

from __future__ import annotations

import math

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.widening import margin_for_far_field
from fraclap_mpi.solvers.settings import Settings


def solver_bytes(
    split: Decomposition,
    fields: float,
    alpha: float,
    settings: Settings,
    engine: str,
    *,
    stepping: bool,
    masked: bool,
    corrected: bool,
    exterior_data: bool,
    far_formula: bool,
    any_shape: bool,
) -> float:
    """Beyond the operator's own, for an equation that needs `fields` arrays on a plain box.

    The counts are calibrated on `scripts/benchmark plan`.
    """
    ndim, field = len(split.shape), footprint.field_bytes(split)
    operator = footprint.operator_bytes(split, engine)
    preconditioner = settings.choose_preconditioner(alpha, min(split.shape), masked, stepping)
    fields += masked / 8 + corrected * (2 + 2 * stepping) + exterior_data * (1 + stepping)
    if far_formula:  # the operator and a few arrays on a widened grid
        margin = margin_for_far_field(split.shape, least=10)
        growth = math.prod(1 + 2 * margin / count for count in split.shape)
        fields += growth * (operator / field + 3) - 3 * (not stepping)
    if corrected and (any_shape or far_formula):
        # Multigrid's arrays come after the correction's have gone.
        fields += 3 * (preconditioner != "multigrid") + 3 * exterior_data
    elif corrected and exterior_data:
        fields += {1: 17, 2: 26, 3: 36}[ndim]  # the continuation's sparse matrix, as it is built
    if preconditioner == "multigrid":  # a single-precision operator, work arrays, interpolation
        level = operator / 2 + (7 + 3 * 1.5**ndim) * field
        return fields * field + level / (1 - 0.5**ndim)
    if stepping and footprint.uses_kernel(split, engine):  # Newton's single-precision operator
        fields += operator / field / 2
    return fields * field + (footprint.sine_bytes(split, engine) if preconditioner == "sine" else 0)
