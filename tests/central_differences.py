"""Compares the sensitivities of a solution with central differences of further solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from fraclap_mpi.equations.base.results import Solution
from fraclap_mpi.fields.field import Field

# Solves a problem, given the changes to add to its data by the names of the sensitivities.
Solve = Callable[[Mapping[str, Any]], Solution]


def both_derivatives(
    solve: Solve, weight: Field, directions: Mapping[str, Field | float], step: float = 1e-4
) -> dict[str, tuple[float, float]]:
    """Return the derivative of ∫ weight·u in each direction, by the adjoint and by differences."""
    found, pairs = solve({}).sensitivities(weight), {}
    for name, direction in directions.items():
        below, above = (solve({name: s * direction}).u.dot(weight) for s in (-step, step))
        is_field = isinstance(found[name], Field)
        adjoint = found[name].dot(direction) if is_field else found[name] * direction
        pairs[name] = adjoint, (above - below) / (2 * step)
    return pairs
