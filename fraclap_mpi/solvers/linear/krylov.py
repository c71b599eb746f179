"""Solves (K + V)·w = b by PETSc's Krylov methods, to a tolerance on the true residual.

A penalty potential, a coefficient or a varying order can give the rows very different sizes. Then
the large rows may hide the others' residual, so the *scaled residual*, with each row divided by its
size, is bounded too. And their round-off may keep the plain residual above rtol for any w. Then
the solve ends when iterative refinement stops lowering it, and the last correction, which estimates
the error, decides.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError, InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.resolution import warn_if_negative
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.operator.preconditioners.base import Shift
from fraclap_mpi.petsc import methods
from fraclap_mpi.petsc.objects import PetscObjects, reason_name
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear.contrast import check_contrast
from fraclap_mpi.solvers.linear.matrix import Scaling, attach_preconditioner, operator_matrix
from fraclap_mpi.solvers.linear.scaling import RowSizes, euclidean_norm, power_of_two
from fraclap_mpi.solvers.species import Species

_EPSILON = float(np.finfo(float).eps)
# The scaled residual may exceed rtol by this factor, so that ordinary problems need not compute it.
_SLACK = 10
# If the rows' sizes differ by more than this factor, a nonsymmetric matrix is equilibrated by rows.
# A symmetric one is not, since CG and MINRES need its symmetry.
_EXTREME_RATIO = 1e7
# Such rows may leave a relative error above rtol, with a warning. One above this is a failure.
_LARGEST_ERROR = 1e-3
# GMRES restarts when its basis holds this many numbers, summed over all ranks.
_BASIS_ENTRIES = 2**23


@dataclass
class _Attempt:
    """The state of one call of KSPSolve, whose unknown x gives the iterate offset + unit·x."""

    x: Array
    unit: float
    offset: Array | None
    target: float  # the relative residual at which it ends
    iterations_before: int
    residual_per_norm: float = math.nan  # turns KSP's norm into a relative residual
    was_stopped: bool = False


@dataclass
class _Accuracy:
    """The relative residuals of an iterate, and the relative size of its last correction."""

    plain: float = math.inf
    scaled: float = math.inf
    correction: float = math.inf

    def update_best(self, best: _Accuracy) -> bool:
        """Tell whether any measure is clearly below the best so far, and lower those in `best`."""
        improved = [name for name, value in vars(self).items() if value < 0.8 * getattr(best, name)]
        for name in improved:
            setattr(best, name, getattr(self, name))
        return bool(improved)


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
        self._attempt: _Attempt | None = None  # the one that is running
        self._diagonal = np.zeros_like(rhs) if has_potential else operator.diagonal
        self._is_definite, self._largest_potential = is_definite, 0.0
        self._scaling = scaling = Scaling()
        self._ksp = ksp = objects.manage(objects.PETSc.KSP().create(operator.grid.comm))
        self._matrix = operator_matrix(objects, operator, self._diagonal, scaling)
        ksp.setOperators(self._matrix)
        method = "fgmres" if not operator.is_symmetric else "cg" if is_definite else "minres"
        methods.configure(objects, ksp, settings, method)
        if method == "fgmres":  # frequent restarts stall on an indefinite matrix, or a rough flow
            ksp.setGMRESRestart(int(np.clip(_BASIS_ENTRIES // operator.grid.size, 30, 1000)))
        self._inverse = attach_preconditioner(
            objects, ksp, operator, settings, scaling, double_precision=method == "minres"
        )
        with objects.reporting_bad_options():
            ksp.setFromOptions()
        self._is_default_method = ksp.getType() == method
        self.rtol, self._atol, _, self._max_iterations = ksp.getTolerances()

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
        self._last_iteration, self._monitor = self.iterations + self._max_iterations, monitor
        self._rhs_norm = euclidean_norm(self._operator.grid, self.rhs)
        if self._rhs_norm == 0:
            self.iterate[...], self.residual = 0, 0.0
            return True
        self._rows = rows = RowSizes(self._operator, self._diagonal)
        is_uneven = rows.differ_by(_SLACK)
        self._scaled_rhs_norm = rows.scaled_norm(self.rhs) if is_uneven else self._rhs_norm
        sizes = self._rhs_norm, self._scaled_rhs_norm / rows.least
        if not all(1e-290 < size < 1e290 for size in sizes):
            raise InputError(
                f"The right-hand side has the norm {sizes[0]:g}, and the solution about "
                f"{sizes[1]:g}. That is too near the limits of floating point. Rescale the problem."
            )
        self._ksp.setConvergenceTest(self._convergence_test)
        self._scales_rows = not self._operator.is_symmetric and rows.differ_by(_EXTREME_RATIO)
        # Some of PETSc's methods have absolute thresholds, so an extreme matrix is scaled to 1.
        self._scaling.rows = 1.0 if 1e-6 < rows.least < 1e12 else 1 / power_of_two(rows.least)
        if self._scales_rows:
            self._scaling.rows = self._scaling.rows * rows.weights()
        if self.iterations == 0:
            self.iterate[...], self.residual = 0, 1.0
        else:
            self.residual = self._measure().plain or _EPSILON
        return self._iterate_to(max(self.rtol, self._atol / self._rhs_norm))

    def state(self) -> State:
        """Return the iterate, for a checkpoint."""
        return {"iterate": self.current()}, {}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Restart the Krylov method from a checkpoint's iterate."""
        self.iterate[...], self.iterations = state.pop("iterate"), iterations

    def current(self) -> Array:
        """Return the current iterate w, also while KSP is running."""
        if (attempt := self._attempt) is None:
            return self.iterate
        if self._ksp.getType() == "cg" and attempt.unit == 1 and attempt.offset is None:
            return attempt.x
        block = np.empty_like(self.iterate)  # GMRES and its like form the iterate on request
        with PetscObjects(self._operator.grid) as scratch:
            self._ksp.buildSolution(scratch.vector(block))
        block *= attempt.unit
        return block if attempt.offset is None else np.add(block, attempt.offset, out=block)

    def _iterate_to(self, goal: float) -> bool:
        """Call KSP until the iterate is accurate to `goal`, for as long as that improves it."""
        target, best = goal, _Accuracy()
        refines = self._scales_rows or self._ksp.getType() == "preonly"  # which takes no guess
        while True:
            correction = self._refine(goal) if refines else self._run_in_place(target)
            if correction is None:
                return False
            accuracy = self._measure(is_recursive=not refines)
            accuracy.correction = correction
            self.residual = residual = max(accuracy.plain, accuracy.scaled / _SLACK)
            if residual <= goal:
                return True
            is_round_off = self._has_converged() and accuracy.plain > best.plain / 2
            if refines and is_round_off and self._accepts_at_round_off(accuracy, goal):
                return True
            if self.is_out_of_iterations or not accuracy.update_best(best):
                raise ConvergenceError(self._failure_message())
            target, refines = target / 4, refines or self._rows.differ_by(_SLACK)

    def _accepts_at_round_off(self, accuracy: _Accuracy, goal: float) -> bool:
        """Tell whether to accept the iterate once iterative refinement has stagnated.

        The last correction estimates its error. If the iterate is accepted, `residual` becomes its
        backward error, which is the norm of the row-scaled residual relative to that of w.
        """
        rows, grid, error = self._rows, self._operator.grid, accuracy.correction
        scaled_defect = accuracy.scaled * self._scaled_rhs_norm / rows.least
        backward_error = scaled_defect / (euclidean_norm(grid, self.iterate) or math.nan)
        largest_error = max(_LARGEST_ERROR, goal) if rows.differ_by(_EXTREME_RATIO) else goal
        if not (rows.differ_by(_SLACK) and backward_error <= goal and error <= largest_error):
            return False
        if error > _SLACK * goal and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"Round-off leaves the solution with a relative error of about {error:.0e}, "
                f"whatever rtol is: {self._describe_rows()}."
            )
        self.residual = backward_error
        return True

    def _run_in_place(self, target: float) -> float | None:
        """Run KSP with the iterate as its initial guess. Return None if the monitor stops it.

        Otherwise return ∞ as the correction's relative size, which only `_refine` measures.
        """
        is_done = self._run_ksp(self.rhs, self.iterate, self.residual * self._rhs_norm, target)
        return math.inf if is_done else None

    def _refine(self, goal: float) -> float | None:
        """Take a step of iterative refinement. Return its relative size, or None if stopped."""
        grid, defect, correction = self._operator.grid, self._defect(), np.zeros_like(self.iterate)
        # What lies below the round-off of b cannot be removed, and would hide the smaller rows.
        defect[np.abs(defect) < 4 * _EPSILON * np.abs(self.rhs)] = 0
        if self._scales_rows:
            defect *= self._rows.weights()
        size = euclidean_norm(grid, defect)
        if size == 0:
            return 0.0
        target = self.residual * min(max(goal / 4 / self.residual, 1e-9), 0.1)
        if not self._run_ksp(defect, correction, size, target):
            return None
        self.iterate += correction
        return euclidean_norm(grid, correction) / (euclidean_norm(grid, self.iterate) or math.nan)

    def _run_ksp(self, b: Array, x: Array, residual_norm: float, target: float) -> bool:
        """Call KSPSolve for the iterate or a correction x, and return False if it is stopped.

        For PETSc's absolute thresholds, b and x are scaled in place so that the residual, which has
        this norm at first, is near 1.
        """
        rhs_unit = 1.0 if 1e-2 < residual_norm < 1e8 else power_of_two(residual_norm)
        factor = self._scaling.rows
        if isinstance(factor, np.ndarray):  # b has the rows' weights, which are 1 at most
            factor = self._operator.domain.extremes(factor)[1]
        unit, offset = rhs_unit * factor, None if x is self.iterate else self.iterate
        self._attempt = attempt = _Attempt(x, unit, offset, target, self.iterations)
        self._ksp.setInitialGuessNonzero(offset is None and self.iterations > 0)
        _scale(b, 1 / rhs_unit)
        _scale(x, 1 / unit)
        with PetscObjects(self._operator.grid) as scratch, self._objects.reporting_bad_options():
            self._ksp.solve(scratch.vector(b), scratch.vector(x))
        _scale(b, rhs_unit)
        _scale(x, unit)
        self._attempt = None
        # A method such as preonly never calls the convergence test.
        self.iterations = max(self.iterations, attempt.iterations_before + 1)
        return not attempt.was_stopped

    def _convergence_test(self, ksp: Any, iteration: int, norm: float) -> int:
        """KSP's callback: record the progress, and return a reason to end, or 0 to go on."""
        reasons, attempt = self._objects.PETSc.KSP.ConvergedReason, self._attempt
        assert attempt is not None
        if math.isnan(attempt.residual_per_norm):  # the norm may be a preconditioned one
            attempt.residual_per_norm = self.residual / (norm or 1)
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

    def _has_converged(self) -> bool:
        """Tell whether KSP's last call reached its target, by its own estimate of the residual."""
        return bool(self._ksp.getConvergedReason() > 0)

    def _measure(self, is_recursive: bool = False) -> _Accuracy:
        """Return the plain and the row-scaled relative norms of the true residual b − (K + V)·w.

        With `is_recursive`, CG's recursively updated residual is used instead if it is reliable.
        """
        may_hide_rows = self._rhs_norm > _SLACK * self._scaled_rhs_norm
        if is_recursive and not may_hide_rows and self._trusts_recursive_residual():
            return _Accuracy(self.residual, self.residual)
        defect = self._defect()
        plain = scaled = euclidean_norm(self._operator.grid, defect) / self._rhs_norm
        if may_hide_rows or (plain > self.rtol and self._rows.differ_by(_SLACK)):
            scaled = self._rows.scaled_norm(defect) / self._scaled_rhs_norm
        return _Accuracy(plain, scaled)

    def _trusts_recursive_residual(self) -> bool:
        """Tell whether plain CG runs, with a residual well above its drift of ε·‖K‖·‖w‖."""
        if self._ksp.getType() != "cg" or self._objects.PETSc.Options().hasName("ksp_norm_type"):
            return False
        size = 2 * self._operator.diagonal_entry + self._largest_potential
        drift = _EPSILON * size * euclidean_norm(self._operator.grid, self.iterate)
        return self.residual > 50 * drift / self._rhs_norm

    def _defect(self) -> Array:
        """Return b − (K + V)·w as a new block."""
        if self._ksp.getType() == "cg":  # free its work vectors, so that this adds no peak memory
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)
        defect = np.empty_like(self.iterate)
        self._operator.multiply(self.iterate, defect, self._diagonal)
        return np.subtract(self.rhs, defect, out=defect)

    def _describe_rows(self) -> str:
        """Say how much the sizes of the rows differ, as part of a sentence."""
        return (
            "the coefficient, the order or the potential makes the sizes of the matrix's rows "
            f"differ by a factor of {self._rows.most / self._rows.least:.0e}"
        )

    def _failure_message(self) -> str:
        """Describe a solve that has not converged, with its cause and the remedy."""
        rows, method = self._rows, self._ksp.getType()
        attainable = f"{3 * self.residual:.0e}"
        if self.is_out_of_iterations:
            advice = "Raise max_iterations, or rtol."
        elif self.residual < 1e-13 * self._operator.grid.n ** self._operator.orders[1]:
            advice = f"Round-off allows no less on this grid. Set rtol = {attainable}."
        elif not self._is_default_method:
            advice = f"PETSc's {method} makes no progress on this matrix. Try the default options."
        elif rows.differ_by(_SLACK) and self._has_converged():
            advice = f"Round-off allows no less: {self._describe_rows()}. Lower that contrast."
            advice += f" Or set rtol = {attainable}." if self.residual < 0.1 else ""
        elif self._has_converged():
            advice = "Round-off allows no less, since the matrix is almost singular."
            advice += f" Set rtol = {attainable}." if self.residual < 1e-3 else ""
        else:
            name = reason_name(self._objects.PETSc.KSP.ConvergedReason, self._ksp.reason)
            advice = f"PETSc's {method} broke down with {name}. Try another preconditioner."
        if not self._is_definite:
            advice += " If the potential brings an eigenvalue to 0, there may be no solution."
        return (
            f"The linear solve did not converge: the relative residual is {self.residual:.2e} "
            f"after {self.iterations} iterations, and rtol is {self.rtol:g}. {advice}"
        )


def _scale(block: Array, factor: float) -> None:
    """Multiply a block in place, unless the factor is 1."""
    if factor != 1:
        block *= factor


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
        self._checks_sign = bool(operator.flow_field) and is_definite
        self._checks_sign = self._checks_sign and operator.domain.extremes(f)[0] >= 0
        self._extension: Array | None = None
        if unknown.has_source:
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

    def solve(self, monitor: Monitor | None = None) -> bool:
        has_finished = super().solve(monitor)
        if has_finished:
            check_contrast(self._operator, self.iterate, self._diagonal, self.rtol)
        if has_finished and self._checks_sign and self._boundary.is_nonnegative(0.0):
            warn_if_negative(
                self.solution(), "velocity" if self._operator.is_conservative else "drift"
            )
        return has_finished

    def solution(self) -> Field:
        """Return the current u on the whole box, exterior data included."""
        w, extension = self.current(), self._extension
        if self._boundary.is_uniform and self._boundary.background == 0:
            # Without a copy, a checkpoint adds no peak memory.
            return self._operator.domain.wrap_as_field(w, self._boundary.constant_far_field)
        return self._boundary.solution(w if extension is None else w + extension)
