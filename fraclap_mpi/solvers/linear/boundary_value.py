"""(K + V)·u = f in the domain, with u given outside it."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.linear.krylov import KrylovSolver


class BoundaryValueSolver(KrylovSolver):
    """Solves for w = u − far_field − L, where L is the exterior data. `f` is overwritten.

    With the boundary correction, L includes the data's continuation into the domain.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        f: Array,
        potential: Array | None,
        boundary: BoundaryCondition,
        settings: SolverSettings,
    ) -> None:
        is_definite = potential is None or operator.domain.extremes(potential)[0] >= 0
        super().__init__(
            objects,
            operator,
            f,
            settings,
            has_potential=potential is not None,
            is_definite=is_definite,
        )
        self._boundary = boundary
        self._continued: Array | None = None
        if not boundary.is_uniform:
            with PetscObjects(operator.grid) as scratch:
                pull, self._continued = ExteriorSource(scratch, operator, boundary).parts(0.0)
            self.rhs += pull
            if self._continued is not None:
                self.rhs -= operator.domain.apply_mask(operator.box_product(self._continued))
        if potential is not None:
            depth = operator.domain.mean(np.maximum(-potential, 0))
            self.set_potential(potential, np.maximum(potential, 0) + depth)
            known = boundary.background + (0.0 if self._continued is None else self._continued)
            self.rhs -= potential * known

    def solution(self) -> Field:
        """u on the whole box."""
        w, continued = self.current(), self._continued
        return self._boundary.solution(w if continued is None else w + continued)
