"""What a case needs, worked out without running it."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.geometry.shapes import Ellipsoid
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.footprint import operator_bytes
from fraclap_mpi.operator.varying_order import node_count
from fraclap_mpi.solvers.memory import MemoryFactors, solver_bytes

_SAMPLES_AN_AXIS = 64


def memory_per_rank(case: Case, split: Decomposition, at_least: bool = False) -> float:
    """The peak on the fullest rank, in bytes, beyond the interpreter's own."""
    equation, mesh, total = case.equation(), case.mesh, 0.0
    shares_operator = False
    for owner in case.owners:
        load = load_of(case, owner, at_least)
        is_shared = load.definition == case.definition()
        if not (is_shared and shares_operator) and load.definition.coefficient != 0:
            total += operator_bytes(split, load.definition.engine, load.stencils)
        shares_operator |= is_shared
        fields = equation.fields_in_memory
        total += solver_bytes(mesh, split, fields, load, case.settings, equation.is_time_dependent)
    return total


def load_of(case: Case, owner: str, at_least: bool = False) -> MemoryFactors:
    """An alpha in a file counts as any in (0, 2], or with `at_least` as a constant."""
    definition = case.definition(owner)
    values = _sampled_orders(case, definition) or (
        [1.0] if at_least else np.linspace(0, 2, 99).tolist()
    )
    orders = values[0], values[-1]
    return MemoryFactors(
        definition,
        orders,
        stencils=min(len(values), node_count(case.mesh, *orders)),
        masked=case.is_masked,
        any_shape=case.is_masked and not isinstance(case.shape, Ellipsoid),
        exterior_data=case.has_exterior_data(owner),
        far_formula=callable(case.outside(owner)[1]),
    )


def checkpoint_bytes(case: Case) -> int:
    """The unknowns, the solver's state, and the domain's mask."""
    equation = case.equation()
    fields = len(case.owners) * (1 + equation.is_complex + equation.fields_in_state)
    return case.mesh.size * (8 * fields + case.is_masked)


def _sampled_orders(case: Case, definition: OperatorDefinition) -> list[float]:
    """The rising values of α on some of the nodes, or none for a file."""
    if not definition.has_varying_order:
        return [definition.alpha]
    if not callable(definition.alpha):
        return []
    mesh = case.mesh
    nodes = tuple(slice(0, count, -(-count // _SAMPLES_AN_AXIS)) for count in mesh.shape)
    values = np.unique(definition.alpha(*mesh.coordinates_of(nodes)))
    return list(values[(values > 0) & (values <= 2)].tolist())
