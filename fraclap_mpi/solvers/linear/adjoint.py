"""The adjoint solve (K + V)*·z = weight, in the inner product with the nodes' volumes."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.no_flux.symmetrised import SymmetrisedOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.linear.krylov import KrylovSolver

# Round-off may keep this solve from reaching an rtol that the forward solve has met. A relative
# residual up to this is then accepted.
_ACCEPTED_RESIDUAL = 1e-9


def solve_adjoint(
    adjoint: DiscreteOperator, weight: Array, potential: Array | None, settings: SolverSettings
) -> Array:
    """Return z, given the operator K* and a weight that is 0 outside the domain. Collective.

    Between closed walls and without V, the forward solution has a given mean. Then z has the mean
    0, and solves the equation for the weight less a constant (see `no_flux`).
    """
    domain, form, lift = adjoint.domain, adjoint, 0.0
    root: Array | float = 1.0
    if domain.is_closed:
        if potential is None:
            lift, weight = (
                adjoint.lowest_eigenvalue,
                domain.apply_mask(weight - domain.mean(weight)),
            )
        form = SymmetrisedOperator(adjoint, lift=lift)
        root = form.root
    is_definite = potential is None or domain.extremes(potential)[0] >= 0
    with PetscObjects(adjoint.grid) as objects, adjoint.engine.single_threaded_blas():
        rhs, has_potential = weight * root, potential is not None
        solver = KrylovSolver(objects, form, rhs, settings, has_potential, is_definite)
        if potential is not None:
            depth = domain.mean(np.maximum(-potential, 0))
            solver.set_potential(potential, np.maximum(potential, 0) + depth)
        try:
            solver.solve()
        except ConvergenceError as error:
            if not solver.residual <= _ACCEPTED_RESIDUAL:
                raise ConvergenceError(
                    f"The sensitivities' adjoint solve failed. {error}"
                ) from None
    z = solver.iterate / root
    return domain.apply_mask(z - domain.mean(z) if lift else z)
