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
    """One unknown field of an equation: its name, its operator and its boundary condition."""

    name: str
    operator: DiscreteOperator
    boundary: BoundaryCondition

    @property
    def has_source(self) -> bool:
        """Whether there is an exterior source term. With a velocity, any nonzero data gives one."""
        operator, boundary = self.operator, self.boundary
        has_velocity = operator.diffusion is not operator and operator.is_conservative
        return not boundary.is_uniform or (has_velocity and boundary.background != 0)

    @property
    def uses_time(self) -> bool:
        """Whether the exterior data or the flow depends on t."""
        return self.boundary.uses_time or bool(self.operator.time_functions)


def backgrounds(species: Sequence[Species]) -> Array:
    """Return each species' constant far field, to broadcast over [species, *local_shape]."""
    ndim = species[0].operator.grid.ndim
    values = [unknown.boundary.background for unknown in species]
    return np.reshape(values, (-1, *[1] * ndim))


def applications(species: Sequence[Species]) -> int:
    """Count the operators' products so far. An operator that species share counts once."""
    operators = {unknown.operator.diffusion for unknown in species}
    return sum(operator.applications for operator in operators)
