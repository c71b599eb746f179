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
from fraclap_mpi.operator.preconditioners.v_cycle import multigrid_bytes
from fraclap_mpi.operator.varying_order import node_count
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.species import Species

# The fields of GMRES in a time step and in a stationary solve. It keeps two vectors for each
# iteration, and allocates them about ten at a time.
GMRES_FIELDS_IN_A_STEP, _GMRES_FIELDS = 22, 44


@dataclass
class MemoryFactors:
    """What the memory for one unknown field depends on."""

    definition: OperatorDefinition
    orders: tuple[float, float]
    stencils: int  # more than one if the order varies
    is_masked: bool  # the domain is not the whole box
    needs_signed_distance: bool  # the domain is neither the box nor an ellipsoid
    has_exterior_data: bool  # u is not one constant outside the domain
    has_far_formula: bool  # u is a formula beyond the box
    has_flow: bool  # there is a drift or a velocity

    @classmethod
    def of(cls, unknown: Species) -> MemoryFactors:
        """Read the factors off a species' operator and boundary condition."""
        operator, boundary = unknown.operator, unknown.boundary
        return cls(
            operator.definition,
            operator.orders,
            operator.stencil_count,
            is_masked=operator.domain.inside is not None,
            needs_signed_distance=not operator.has_closed_form_correction,
            has_exterior_data=not boundary.is_uniform,
            has_far_formula=boundary.has_far_formula,
            has_flow=operator.diffusion is not operator,
        )


def solver_bytes(
    mesh: Mesh,
    split: Decomposition,
    fields: float,
    factors: MemoryFactors,
    settings: SolverSettings,
    stepping: bool,
) -> float:
    """Estimate the bytes that solving for one unknown needs, beyond those of its operator.

    `fields` counts the arrays that the equation needs on a plain box, and `stepping` says whether
    it depends on time. The further counts are calibrated on `scripts/benchmark plan`.
    """
    definition, engine = factors.definition, factors.definition.engine
    field, corrected = footprint.field_bytes(split), definition.boundary_correction
    operator = footprint.operator_bytes(split, engine) / field
    orders = preconditioning_orders(mesh, *factors.orders)
    n, kind = min(split.shape), settings.preconditioner
    effective_orders = (definition.effective_order(mesh, alpha) for alpha in orders)
    running = "compiled" if footprint.uses_kernel(split, engine) else "fftw"
    kinds = [
        choose_kind(kind, order, n, factors.is_masked, stepping, running)
        for order in effective_orders
    ]
    if 1 < factors.stencils < node_count(mesh, *factors.orders) and kind == "auto":
        # The order jumps between a few values, and each has a region with its own multigrid.
        kinds = ["multigrid"] * min(factors.stencils, len(orders) + 1)
    fields += 1 / 8 if factors.is_masked else 0
    fields += (4 if stepping else 2) if corrected else 0
    fields += (2 if stepping else 1) if factors.has_exterior_data else 0
    margin = margin_for_far_field(split.shape, 10, (definition.horizon or math.inf) / mesh.h)
    # The operator and a few arrays on a padded grid.
    padded = math.prod(1 + 2 * margin / count for count in split.shape) * (operator + 3)
    if factors.has_far_formula:
        fields += padded if stepping else padded - 3
    if corrected and (factors.needs_signed_distance or factors.has_far_formula):
        # Multigrid's arrays are allocated after the correction's have been freed.
        fields += (0 if "multigrid" in kinds else 3) + (6 if factors.has_exterior_data else 0)
    elif corrected and factors.has_exterior_data:
        fields += {1: 21, 2: 26, 3: 36}[mesh.ndim]  # assembling the radial extension's matrix
    multigrid = multigrid_bytes(split, engine) / field
    sine = footprint.sine_bytes(split, engine, shares_buffers=factors.stencils == 1) / field
    sizes = {"multigrid": multigrid, "sine": sine, "none": 0}
    fields += sum(sizes[kind] for kind in kinds)
    if factors.stencils > 1:
        gmres = GMRES_FIELDS_IN_A_STEP if stepping else _GMRES_FIELDS
        fields += len(orders) * (2 if corrected else 1) + gmres
    elif stepping and footprint.uses_kernel(split, engine) and "multigrid" not in kinds:
        fields += footprint.single_precision_bytes(split, engine) / field  # for Newton's method
    if definition.has_varying_coefficient:  # its padded operator is freed before the solve begins
        fields = max(fields + (7 if stepping else 2), padded) + 3
        fields += (1 if factors.is_masked else 0) + (2 if corrected else 0)
    return (fields + _transport_fields(mesh.ndim, factors, stepping)) * field


def _transport_fields(ndim: int, factors: MemoryFactors, stepping: bool) -> float:
    """Count the further fields for a flow or closed walls: sparse matrices, a V-cycle and GMRES.

    A weak flow needs no V-cycle, and so takes about 60 fields fewer than are counted here.
    """
    is_closed = factors.definition.is_no_flux
    if factors.has_flow:
        return 64 + 9 * ndim + _GMRES_FIELDS + (15 if is_closed else 0)
    if not is_closed:
        return 0
    needs_gmres = stepping and not factors.is_masked  # the box's volumes spoil the symmetry
    return 56 + 7 * ndim + (GMRES_FIELDS_IN_A_STEP if needs_gmres else 0)
