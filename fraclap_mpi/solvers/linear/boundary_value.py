"""The linear problem (K + V)·u = f in the domain, with u given outside it."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.linear.krylov import KrylovSolver
from fraclap_mpi.solvers.species import Species


class BoundaryValueSolver(KrylovSolver):
    """Moves the exterior data to the right-hand side, which overwrites `f`, and solves by KSP.

    The unknown is w = u − far_field − G, which vanishes outside the domain. G is the exterior data
    less the far field. Inside the domain it is 0, or with the boundary correction the data's
    extension.
    """

    def __init__(
        self,
        objects: PetscObjects,
        unknown: Species,
        f: Array,
        potential: Array | None,
        settings: SolverSettings,
    ) -> None:
        self._boundary = boundary = unknown.boundary
        operator = unknown.operator
        is_definite = potential is None or operator.domain.extremes(potential)[0] >= 0
        super().__init__(objects, operator, f, settings, potential is not None, is_definite)
        self._extension: Array | None = None
        if not boundary.is_uniform:
            with PetscObjects(operator.grid) as scratch:
                source, self._extension = ExteriorSource(scratch, operator, boundary).parts(0.0)
            self.rhs += source
            if self._extension is not None:
                self.rhs -= operator.domain.apply_mask(operator.box_product(self._extension))
        if potential is not None:
            # The preconditioner must be definite, so the mean depth of V's wells stands for them.
            depth = operator.domain.mean(np.maximum(-potential, 0))
            self.set_potential(potential, np.maximum(potential, 0) + depth)
            known = boundary.background + (0.0 if self._extension is None else self._extension)
            self.rhs -= potential * known

    def solution(self) -> Field:
        """Return the current u on the whole box, exterior data included."""
        w, extension = self.current(), self._extension
        return self._boundary.solution(w if extension is None else w + extension)
