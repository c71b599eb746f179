"""Solves (K + V)·w = b by PETSc's Krylov methods, to a tolerance on the true residual."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError, InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.operator.preconditioners.base import Shift
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects, reason_name, writable_view
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear.matrix import attach_preconditioner, operator_matrix
from fraclap_mpi.solvers.species import Species


@dataclass
class _Attempt:
    """The state of one call of KSPSolve.

    If the true residual is still above rtol afterwards, KSPSolve is called again.
    """

    target: float  # the relative residual at which it ends
    iterations_before: int
    residual_per_norm: float = math.nan  # turns KSP's norm into a relative residual
    is_running: bool = True
    was_stopped: bool = False


class KrylovSolver:
    """CG for (K + V)·w = b, or MINRES if that may be indefinite, or FGMRES if not symmetric.

    `rhs` holds b, and `iterate` w. It implements `ResumableSolver`, and all methods are collective.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        rhs: Array,
        settings: SolverSettings,
        has_potential: bool = False,
        is_definite: bool = True,
    ) -> None:
        self._objects, self._operator, self.rhs = objects, operator, rhs
        self.iterate = np.zeros(operator.grid.local_shape)
        self.iterations, self.residual = 0, 1.0
        self._attempt = _Attempt(target=0.0, iterations_before=0, is_running=False)
        self._diagonal = np.zeros_like(rhs) if has_potential else operator.diagonal
        self._is_definite, self._largest_potential = is_definite, 0.0
        self._ksp = ksp = objects.manage(objects.PETSc.KSP().create(operator.grid.comm))
        self._ksp.setOperators(operator_matrix(objects, operator, self._diagonal))
        method = "fgmres" if not operator.is_symmetric else "cg" if is_definite else "minres"
        shells.configure_krylov(objects, self._ksp, settings, method)
        double_precision = method == "minres"
        self._inverse = attach_preconditioner(objects, ksp, operator, settings, double_precision)
        with objects.reporting_bad_options():
            self._ksp.setFromOptions()
        self.rtol, self._atol, _, self._max_iterations = self._ksp.getTolerances()
        self._vectors: tuple[Any, ...] = ()

    def set_potential(self, potential: Array, shift: Shift) -> None:
        """Set the potential, 0 outside the domain, and the `shift` that preconditions for it."""
        assert self._diagonal is not None
        diagonal = self._operator.diagonal
        np.add(potential, 0.0 if diagonal is None else diagonal, out=self._diagonal)
        self._largest_potential = Field(self._operator.grid, potential).norm("max")
        if self._inverse is not None:
            self._inverse.set_shift(shift)

    @property
    def is_out_of_iterations(self) -> bool:
        """Whether the latest call of `solve` has used up its iterations."""
        return self.iterations >= self._last_iteration

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate until the true residual meets rtol, or return False if the monitor stops it."""
        self._last_iteration = self.iterations + self._max_iterations
        self._vectors = self._vectors or tuple(map(self._objects.vector, (self.rhs, self.iterate)))
        b, x = self._vectors
        writable_view(b, self.rhs.shape)  # tells PETSc that it has changed
        largest = Field(self._operator.grid, self.rhs).norm("max")
        if largest == 0:
            self.iterate[...], self.residual = 0, 0.0
            return True
        if not 1e-120 < largest < 1e120:
            raise InputError(f"The right-hand side reaches {largest:g}. Rescale the problem.")
        self._rhs_norm: float = b.norm()
        self._monitor = monitor
        self._ksp.setConvergenceTest(self._convergence_test)
        target = goal = max(self.rtol, self._atol / self._rhs_norm)
        best = math.inf
        while True:
            self._attempt = _Attempt(target, self.iterations)
            self._ksp.setInitialGuessNonzero(self.iterations > 0)
            with self._objects.reporting_bad_options():
                self._ksp.solve(b, x)
            self._attempt.is_running = False
            if self._attempt.was_stopped:
                return False
            self._verify_residual(x.norm())
            if self.residual <= goal:
                return True
            if self._ksp.getConvergedReason() < 0 or not self.residual < 0.8 * best:
                raise ConvergenceError(self._failure_message())
            best, target = self.residual, target / 4

    def state(self) -> State:
        """Return the iterate, for a checkpoint."""
        return {"iterate": self.current()}, {}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Restart the Krylov method from a checkpoint's iterate."""
        self.iterate[...], self.iterations = state.pop("iterate"), iterations

    def _convergence_test(self, ksp: Any, iteration: int, norm: float) -> int:
        """KSP's callback: record the progress, and return a reason to end, or 0 to go on."""
        reasons, attempt = self._objects.PETSc.KSP.ConvergedReason, self._attempt
        if iteration == 0:
            attempt.residual_per_norm = self._residual_per_norm(ksp, first_norm=norm)
        self.iterations = attempt.iterations_before + iteration
        self.residual = norm * attempt.residual_per_norm
        if self.residual <= attempt.target:
            return int(reasons.CONVERGED_RTOL)
        if not math.isfinite(norm):
            return int(reasons.DIVERGED_BREAKDOWN)
        if iteration > 0 and self._monitor and self._monitor.wants_state():
            attempt.was_stopped = self._monitor.take_state()
        if attempt.was_stopped:
            return int(reasons.CONVERGED_RTOL)
        return int(reasons.DIVERGED_MAX_IT) if self.is_out_of_iterations else 0

    def _residual_per_norm(self, ksp: Any, first_norm: float) -> float:
        """Return the factor that turns KSP's norm into a relative residual.

        A preconditioned norm has other units, so it is matched to the last true residual.
        """
        is_plain = ksp.getNormType() == self._objects.PETSc.KSP.NormType.UNPRECONDITIONED
        return 1 / self._rhs_norm if is_plain or first_norm == 0 else self.residual / first_norm

    def _verify_residual(self, iterate_norm: float) -> None:
        """Replace the residual by the true one, unless CG's recursive one can be trusted.

        That drifts from the true one by round-off, about ε·‖K‖·‖w‖.
        """
        operator, PETSc = self._operator, self._objects.PETSc
        size = 2 * operator.diagonal_entry + self._largest_potential
        drift = np.finfo(float).eps * size * iterate_norm / self._rhs_norm
        is_plain_cg = self._ksp.getType() == "cg" and not PETSc.Options().hasName("ksp_norm_type")
        if is_plain_cg and self.residual > 50 * drift:
            return
        work = np.empty_like(self.iterate)
        operator.multiply(self.iterate, work, self._diagonal)
        work -= self.rhs
        squares = operator.grid.comm.allreduce(float(np.vdot(work, work)))
        self.residual = math.sqrt(squares) / self._rhs_norm

    def current(self) -> Array:
        """Return the current iterate w, also while KSP is running."""
        if not self._attempt.is_running or self._ksp.getType() == "cg":
            return self.iterate
        block = np.empty_like(self.iterate)  # GMRES and its like form the iterate on request
        with PetscObjects(self._operator.grid) as scratch:
            self._ksp.buildSolution(scratch.vector(block))
        return block

    def _failure_message(self) -> str:
        """Describe a solve that has not converged, with the likeliest remedy."""
        reason = self._ksp.getConvergedReason()
        if self.is_out_of_iterations:
            advice = "Raise max_iterations, or rtol."
        elif self.residual < 1e-13 * self._operator.grid.n ** self._operator.orders[1]:
            advice = f"Round-off allows no less on this grid. Set rtol = {2 * self.residual:.0e}."
        else:
            name = reason_name(self._objects.PETSc.KSP.ConvergedReason, reason)
            advice = f"PETSc's {self._ksp.getType()} ended with {name}. Try the default options."
        if not self._is_definite:
            advice += " If the potential brings an eigenvalue to 0, there may be no solution."
        return (
            f"The linear solve did not converge: the relative residual is {self.residual:.2e} "
            f"after {self.iterations} iterations, and rtol is {self.rtol:g}. {advice}"
        )


class BoundaryValueSolver(KrylovSolver):
    """Solves (K + V)·u = f in the domain, with u given outside it.

    The exterior data is moved to the right-hand side, which overwrites `f`.

    It solves for w = u − background − ĝ, which vanishes outside the domain. `background` is the
    constant far field, or 0 if that is a formula. Outside, ĝ is the exterior data minus
    `background`. Inside, it is the extension of that if the boundary correction is on, and else 0.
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
            # The preconditioner needs a shift ≥ 0, so it gets max(V, 0) + mean(max(−V, 0)).
            depth = operator.domain.mean(np.maximum(-potential, 0))
            self.set_potential(potential, np.maximum(potential, 0) + depth)
            known = boundary.background + (0.0 if self._extension is None else self._extension)
            self.rhs -= potential * known

    def solution(self) -> Field:
        """Return the current u on the whole box, exterior data included."""
        w, extension = self.current(), self._extension
        return self._boundary.solution(w if extension is None else w + extension)
