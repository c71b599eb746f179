"""The memory that a solve needs on the fullest rank, in terms of field-sized arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fraclap_mpi.domain.padded_grid import margin_for_far_field
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import choose_kind
from fraclap_mpi.operator.preconditioners.by_order import preconditioning_orders
from fraclap_mpi.operator.varying_order import node_count
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.species import Species

# GMRES keeps two vectors an iteration, and takes them about ten at a time.
GMRES_FIELDS_IN_A_STEP, _GMRES_FIELDS = 22, 44


@dataclass
class MemoryFactors:
    """What the memory for one unknown field depends on."""

    definition: OperatorDefinition
    orders: tuple[float, float]
    stencils: int
    masked: bool
    any_shape: bool  # the domain is neither the box nor an ellipsoid
    exterior_data: bool
    far_formula: bool

    @classmethod
    def of(cls, each: Species) -> MemoryFactors:
        operator, boundary = each.operator, each.boundary
        return cls(
            operator.definition,
            operator.orders,
            operator.stencil_count,
            masked=operator.domain.inside is not None,
            any_shape=not operator.has_closed_form_correction,
            exterior_data=not boundary.is_uniform,
            far_formula=boundary.has_far_formula,
        )


def solver_bytes(
    mesh: Mesh,
    split: Decomposition,
    fields: float,
    load: MemoryFactors,
    settings: SolverSettings,
    stepping: bool,
) -> float:
    """Beyond the operator's own, for an equation that needs `fields` arrays on a plain box.

    The counts are calibrated on `scripts/benchmark plan`.
    """
    ours, engine = load.definition, load.definition.engine
    field, corrected = footprint.field_bytes(split), ours.boundary_correction
    operator = footprint.operator_bytes(split, engine) / field
    orders = preconditioning_orders(mesh, *load.orders)
    kinds = [
        choose_kind(
            settings.preconditioner,
            ours.effective_order(mesh, alpha),
            min(split.shape),
            load.masked,
            stepping,
        )
        for alpha in orders
    ]
    if 1 < load.stencils < node_count(mesh, *load.orders) and settings.preconditioner == "auto":
        kinds = ["multigrid"] * min(load.stencils, len(orders) + 1)  # for the regions between jumps
    fields += load.masked / 8 + corrected * (2 + 2 * stepping) + load.exterior_data * (1 + stepping)
    margin = margin_for_far_field(split.shape, 10, (ours.horizon or math.inf) / mesh.h)
    # The operator and a few arrays on a widened grid.
    widened = math.prod(1 + 2 * margin / count for count in split.shape) * (operator + 3)
    if load.far_formula:
        fields += widened - 3 * (not stepping)
    if corrected and (load.any_shape or load.far_formula):
        # Multigrid's arrays come after the correction's have gone.
        fields += 3 * ("multigrid" not in kinds) + 3 * load.exterior_data
    elif corrected and load.exterior_data:
        fields += {1: 17, 2: 26, 3: 36}[
            mesh.ndim
        ]  # the continuation's sparse matrix, as it is built
    # A single-precision operator, work arrays and interpolation, on each level.
    multigrid = (operator / 2 + 7 + 3 * 1.5**mesh.ndim) / (1 - 0.5**mesh.ndim)
    sizes = {"multigrid": multigrid, "sine": footprint.sine_bytes(split, engine) / field, "none": 0}
    fields += sum(sizes[kind] for kind in kinds)
    if load.stencils > 1:
        fields += len(orders) * (1 + corrected) + (
            GMRES_FIELDS_IN_A_STEP if stepping else _GMRES_FIELDS
        )
    elif stepping and footprint.uses_kernel(split, engine) and "multigrid" not in kinds:
        fields += operator / 2  # Newton's single-precision operator
    if ours.has_varying_coefficient:  # its widened operator has gone before the solve begins
        fields = max(fields + 2 + 5 * stepping, widened) + 3 + load.masked + 2 * corrected
    return fields * field
