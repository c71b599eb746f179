"""Estimates of the memory and the disk space that a case needs, made without running it."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.geometry.shapes import Ellipsoid
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.footprint import operator_bytes
from fraclap_mpi.operator.preconditioners.by_shift import multigrid_is_faster
from fraclap_mpi.operator.preconditioners.v_cycle import multigrid_bytes
from fraclap_mpi.operator.varying_order import node_count
from fraclap_mpi.solvers.memory import MemoryFactors, solver_bytes

_SAMPLES_PER_AXIS = 64


def memory_per_rank(case: Case, split: Decomposition, at_least: bool = False) -> float:
    """Estimate the peak memory of the fullest rank, in bytes beyond the interpreter's own.

    With `at_least`, an α from a file is taken to be constant, which gives a lower bound.
    """
    equation, mesh = case.equation(), case.mesh
    total, has_counted_shared = 0.0, False
    for prefix in case.key_prefixes:
        load = memory_factors(case, prefix, at_least)
        # Species without an alpha or a coefficient of their own share one operator.
        is_shared = load.definition == case.definition()
        if not (is_shared and has_counted_shared) and load.definition.coefficient != 0:
            total += operator_bytes(split, load.definition.engine, load.stencils)
        has_counted_shared |= is_shared
        fields = equation.fields_in_memory
        total += solver_bytes(mesh, split, fields, load, case.settings, equation.is_time_dependent)
        if equation.is_time_dependent and not at_least and _may_step_by_multigrid(case, load):
            total += multigrid_bytes(split, load.definition.engine)
    return total


def _may_step_by_multigrid(case: Case, load: MemoryFactors) -> bool:
    """Tell whether time steps may grow so long that "auto" sets up multigrid for an unknown."""
    definition, mesh = load.definition, case.mesh
    if not load.is_masked or case.settings.preconditioner != "auto":
        return False
    is_adaptive = bool(case["time.tolerance"])
    step = (
        min(case["time.end"], case["time.max_dt"] or math.inf) if is_adaptive else case["time.dt"]
    )
    coefficient = math.inf if definition.has_varying_coefficient else definition.coefficient
    diagonal = coefficient * (2 / mesh.h) ** load.orders[1]  # roughly that of the matrix
    alpha = definition.effective_order(mesh, load.orders[1])
    is_corrected = definition.boundary_correction
    return multigrid_is_faster(alpha, mesh.shape, diagonal * step / 2, is_corrected, is_adaptive)


def memory_factors(case: Case, prefix: str, at_least: bool = False) -> MemoryFactors:
    """Collect what the memory depends on, for the unknown whose keys start with `prefix`.

    An α from a file is taken to span all of (0, 2], or with `at_least` to be constant.
    """
    definition = case.definition(prefix)
    assumed = [1.0] if at_least else np.linspace(0, 2, 99).tolist()
    values = _sampled_orders(case, definition) or assumed
    orders = values[0], values[-1]
    return MemoryFactors(
        definition,
        orders,
        stencils=min(len(values), node_count(case.mesh, *orders)),
        is_masked=case.is_masked,
        needs_signed_distance=case.is_masked
        and (definition.changes_boundary_layer(case.mesh) or not isinstance(case.shape, Ellipsoid)),
        has_exterior_data=case.has_exterior_data(prefix),
        has_far_formula=callable(case.exterior_data(prefix).far_field),
        has_flow=bool(case.flow(prefix)),
    )


def checkpoint_bytes(case: Case) -> int:
    """Estimate the size of a checkpoint: the unknowns, the solver's state and the domain's mask."""
    equation = case.equation()
    fields = len(case.key_prefixes) * (1 + equation.is_complex + equation.fields_in_state)
    return case.mesh.size * (8 * fields + case.is_masked)


def _sampled_orders(case: Case, definition: OperatorDefinition) -> list[float]:
    """Return the distinct values of α on a sample of the nodes, sorted, or [] if α is a file."""
    if not definition.has_varying_order:
        return [definition.alpha]
    if not callable(definition.alpha):
        return []
    mesh = case.mesh
    nodes = tuple(slice(0, count, math.ceil(count / _SAMPLES_PER_AXIS)) for count in mesh.shape)
    values = np.unique(definition.alpha(*mesh.coordinates_of(nodes)))
    return list(values[(values > 0) & (values <= 2)].tolist())
