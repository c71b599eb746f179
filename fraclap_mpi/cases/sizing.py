"""Estimates of the memory and the disk space that a case needs, made without running it."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.geometry.shapes import Ellipsoid
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.footprint import operator_bytes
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
    return total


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
