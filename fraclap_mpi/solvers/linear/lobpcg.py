"""SLEPc's LOBPCG for K + V, with the operator's preconditioner.

In a *barrier*, where V is far above K's diagonal, an eigenvector's entries carry no energy. So the
Rayleigh–Ritz step does not lower their residual, which V magnifies. With barriers, LOBPCG therefore
solves S·(K + V)·S·y = λ·S²·y for u = S·y, where the diagonal matrix S falls like 1/√V in them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects, load_slepc
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.linear import matrix

# A barrier begins where V is this many times K's diagonal entry.
BARRIER = 100
_UNLIMITED = 2**30
_LAPACK_FAILED = 76  # PETSC_ERR_LIB

# It gets the block's Ritz values in increasing order and the largest relative residual of the
# wanted ones after each iteration, and returns True to end the run.
Observer = Callable[[Array, float], bool]


class Lobpcg:
    """Improves a block of vectors towards the lowest eigenvectors of K + V, for V ≥ 0. Collective.

    It is a block method, since single-vector ones miss copies of a repeated eigenvalue.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        potential: Array | None,
        count: int,
        block_size: int,
        settings: SolverSettings,
    ) -> None:
        SLEPc = load_slepc()
        self._objects, self._operator = objects, operator
        self._count, self._block_size = count, block_size
        # LOBPCG breaks down on huge eigenvalues, so the matrix is scaled to make its smallest
        # eigenvalue O(1).
        self._scale = min(operator.grid.shape) ** operator.orders[0] / operator.diagonal_entry
        self._has_potential, self._barrier_factors = potential is not None, None
        diagonal, highest = operator.diagonal, 0.0
        if potential is not None:
            highest = operator.domain.extremes(potential)[1]
            diagonal = potential if diagonal is None else potential + diagonal
        self._diagonal = diagonal = matrix.definite_diagonal(operator, diagonal, highest)
        if diagonal is not None and highest > (barrier := BARRIER * operator.diagonal_entry):
            self._barrier_factors = np.sqrt(barrier / np.maximum(diagonal, barrier))
        scaling = matrix.Scaling(self._scale, self._barrier_factors)
        if self._barrier_factors is not None:
            scaling.rows = self._scale * self._barrier_factors
        shell = matrix.operator_matrix(objects, operator, diagonal, scaling)
        self._eps = eps = objects.manage(SLEPc.EPS().create(operator.grid.comm))
        eps.setOperators(shell, mass := self._mass_matrix())
        eps.setProblemType(
            SLEPc.EPS.ProblemType.HEP if mass is None else SLEPc.EPS.ProblemType.GHEP
        )
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setType("lobpcg")
        eps.setDimensions(count)
        eps.setLOBPCGBlockSize(block_size)
        objects.manage(eps.getBV()).setMatMultMethod(SLEPc.BV.MatMultType.VECS)
        transform = objects.manage(eps.getST())
        transform.setType("precond")
        transform.setPreconditionerMat(shell)
        ksp = objects.manage(transform.getKSP())
        ksp.setType("preonly")  # the default, five steps of GMRES, doubles the time
        self._inverse = matrix.attach_preconditioner(objects, ksp, operator, settings, scaling)
        eps.setMonitor(self._after_iteration)
        with objects.reporting_bad_options():
            eps.setFromOptions()

    def run(self, vectors: list[Array], tolerance: float, observer: Observer) -> None:
        """Iterate on the vectors in place, until the tolerance is met or the observer ends it."""
        eps, self._observer, self._is_ending = self._eps, observer, False
        if len(vectors) > self._block_size and eps.getType() == "lobpcg":
            self._block_size = len(vectors)
            eps.setLOBPCGBlockSize(len(vectors))
            # Newer SLEPc keeps the old ncv or mpd unless it is given. Both must suit the new block.
            eps.setDimensions(self._count, ncv=3 * len(vectors), mpd=3 * len(vectors))
        eps.setTolerances(tolerance, _UNLIMITED)
        self._fit_preconditioner(math.inf if self._barrier_factors is None else 0.0)
        for vector in vectors if self._barrier_factors is not None else ():
            vector /= self._barrier_factors
        with PetscObjects(self._operator.grid) as scratch:
            shared = [scratch.vector(vector) for vector in vectors]
            eps.setInitialSpace(shared)
            with self._objects.reporting_bad_options():
                found = self._call_slepc()
            del self._observer  # a cycle of references would keep the vectors alive
            for index, vector in enumerate(shared[:found]):
                eps.getEigenvector(index, vector)
        for vector in vectors if self._barrier_factors is not None else ():
            vector *= self._barrier_factors

    def _mass_matrix(self) -> Any:
        """Make the shell matrix S², or return None if there is no barrier."""
        if self._barrier_factors is None:
            return None
        squares = self._barrier_factors**2

        def multiply(source: Array, target: Array) -> None:
            np.multiply(squares, source, out=target)

        def fill_diagonal(target: Array) -> None:
            target[...] = squares

        return shells.shell_matrix(self._objects, squares.shape, multiply, fill_diagonal, True)

    def _call_slepc(self) -> int:
        """Call EPSSolve and count its vectors: none if the block loses its rank, by round-off."""
        try:
            self._eps.solve()
        except (self._objects.PETSc.Error, SystemError) as error:  # newer slepc4py wraps it
            if getattr(error.__cause__ or error, "ierr", None) != _LAPACK_FAILED:
                raise
            return 0
        return int(self._eps.getConverged())

    def _fit_preconditioner(self, smallest: float) -> None:
        """Shift the preconditioner by max(V − λ, 0), for the least eigenvalue λ so far."""
        if self._has_potential and self._inverse is not None and self._diagonal is not None:
            shift = self._diagonal - smallest
            shift -= 0.0 if self._operator.diagonal is None else self._operator.diagonal
            np.maximum(shift, 0, out=shift)
            self._inverse.set_shift(self._operator.domain.apply_mask(shift))

    def _after_iteration(self, eps: Any, iteration: int, _: int, values: Any, errors: Any) -> None:
        """SLEPc's monitor: refit the preconditioner, and tell the observer."""
        if iteration == 0 or self._is_ending:
            return
        values = np.sort(np.real(values[: self._block_size])) / self._scale
        if iteration.bit_count() == 1:  # at the iterations 1, 2, 4, 8, …
            self._fit_preconditioner(values[0])
        self._is_ending = self._observer(values, float(max(errors[: self._count])))
        if self._is_ending:
            # SLEPc hands out converged vectors only, so let the next iteration accept them all.
            eps.setTolerances(1e300, _UNLIMITED)
