"""(−Δ)^(α/2) u = f in the domain, with u given outside it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError, InputError
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.solvers import shells
from fraclap_mpi.solvers.exterior import Continuation, Exterior
from fraclap_mpi.solvers.petsc import Objects, reason_name
from fraclap_mpi.solvers.settings import Settings

# Called after every iteration with a function that gives the iterate. True stops the solve.
Monitor = Callable[[Callable[[], Array]], bool]


class PoissonSolver:
    """Solves K·w = f − χ·A·L for w = u − far_field − L, where L is the exterior data.

    With the boundary correction, L includes the data's continuation into the domain.
    `f` is overwritten. `iterate` is w, which a caller may set to continue an earlier solve.
    """

    def __init__(
        self, objects: Objects, scheme: Scheme, f: Array, exterior: Exterior, settings: Settings
    ) -> None:
        self._objects, self._scheme, self._exterior, self._rhs = objects, scheme, exterior, f
        self.iterate = np.zeros(scheme.grid.local_shape)
        self.iterations, self.residual = 0, 1.0
        self._ksp = objects.own(objects.PETSc.KSP().create(scheme.grid.comm))
        self._ksp.setOperators(shells.shell_matrix(objects, scheme))
        shells.configure_krylov(objects, self._ksp, settings)
        shells.attach_preconditioner(objects, objects.own(self._ksp.getPC()), scheme, settings)
        with objects.checking_options():
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self.rtol, self._atol, _, self._limit = self._ksp.getTolerances()
        self._continued: Array | None = None
        if (lift := exterior.offset()) is not None:
            if scheme.is_corrected:
                with Objects(scheme.grid) as scratch:
                    self._continued = Continuation(scratch, scheme.domain)(lift)
                lift = lift + self._continued
            self._rhs -= scheme.domain.restrict(scheme.box_product(lift))

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate until the true residual meets rtol, or the monitor stops it (False)."""
        b, x = self._objects.vector(self._rhs), self._objects.vector(self.iterate)
        largest = Field(self._scheme.grid, self._rhs).norm("max")
        if largest == 0:
            self.iterate[...], self.residual = 0, 0.0
            return True
        if not 1e-120 < largest < 1e120:
            raise InputError(f"The right-hand side reaches {largest:g}. Rescale the problem.")
        self._size, self._monitor, self._stopped = b.norm(), monitor, False
        goal = max(self.rtol, self._atol / self._size)
        self._aim, self._last, best = goal, self.iterations + self._limit, math.inf
        self._ksp.setConvergenceTest(self._test)
        while True:
            self._ksp.setInitialGuessNonzero(self.iterations > 0)
            with self._objects.checking_options():
                self._ksp.solve(b, x)
            if self._stopped:
                return False
            self._correct_residual(x.norm())
            if self.residual <= goal:
                return True
            if self._ksp.getConvergedReason() < 0 or not self.residual < 0.8 * best:
                raise ConvergenceError(self._failure())
            best, self._aim = self.residual, self._aim / 4

    def solution(self, iterate: Array) -> Field:
        """u on the whole box."""
        continued = self._continued
        return self._exterior.solution(iterate if continued is None else iterate + continued)

    def _correct_residual(self, size_of_iterate: float) -> None:
        """CG's own residual drifts from the true one by round-off, about ε·‖K‖·‖w‖."""
        scheme, PETSc = self._scheme, self._objects.PETSc
        drift = np.finfo(float).eps * 2 * scheme.centre * size_of_iterate / self._size
        is_plain_cg = self._ksp.getType() == "cg" and not PETSc.Options().hasName("ksp_norm_type")
        if is_plain_cg and self.residual > 50 * drift:
            return
        work = scheme.product(self.iterate)
        work -= self._rhs
        squares = scheme.grid.comm.allreduce(float(np.vdot(work, work)))
        self.residual = math.sqrt(squares) / self._size

    def _test(self, ksp: Any, iteration: int, norm: float) -> int:
        reasons = self._objects.PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._before = self.iterations
            true_norm = ksp.getNormType() == self._objects.PETSc.KSP.NormType.UNPRECONDITIONED
            # A preconditioned norm is scaled to the last true residual.
            self._scale = 1 / self._size if true_norm or norm == 0 else self.residual / norm
        self.iterations, self.residual = self._before + iteration, norm * self._scale
        if self.residual <= self._aim:
            return int(reasons.CONVERGED_RTOL)
        if not math.isfinite(norm):
            return int(reasons.DIVERGED_BREAKDOWN)
        if iteration > 0 and self._monitor and self._monitor(self._current):
            self._stopped = True
            return int(reasons.CONVERGED_RTOL)
        return int(reasons.DIVERGED_MAX_IT) if self.iterations >= self._last else 0

    def _current(self) -> Array:
        if self._ksp.getType() == "cg":
            return self.iterate
        block = np.empty_like(self.iterate)  # GMRES and its like form the iterate on request
        with Objects(self._scheme.grid) as scratch:
            self._ksp.buildSolution(scratch.vector(block))
        return block

    def _failure(self) -> str:
        reason = self._ksp.getConvergedReason()
        if self.iterations >= self._last:
            advice = "Raise max_iterations, or rtol."
        elif self.residual < 1e-13 * self._scheme.grid.n**self._scheme.alpha:
            advice = f"Round-off allows no less on this grid. Set rtol = {2 * self.residual:.0e}."
        else:
            name = reason_name(self._objects.PETSc.KSP.ConvergedReason, reason)
            advice = f"PETSc's {self._ksp.getType()} ended with {name}. Try the default options."
        return (
            f"The Poisson solve did not converge: the relative residual is {self.residual:.2e} "
            f"after {self.iterations} iterations, and rtol is {self.rtol:g}. {advice}"
        )
