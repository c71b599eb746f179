"""One unknown field, with its operator and its values outside the domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator


@dataclass
class Species:
    name: str
    operator: DiscreteOperator
    boundary: BoundaryCondition


def backgrounds(species: Sequence[Species]) -> Array:
    """u − v, shaped to broadcast over a stack."""
    ndim = species[0].operator.grid.ndim
    return np.reshape([each.boundary.background for each in species], (-1, *[1] * ndim))


def applications(species: Sequence[Species]) -> int:
    """The products so far. An operator that species share counts once."""
    return sum(operator.applications for operator in {each.operator for each in species})
