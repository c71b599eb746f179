"""The implicit part of a time step, σ·v + K·v − r(v, t) = b, by PETSc's SNES."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects, readonly_view, reason_name, writable_view
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.linear_part import LinearPart
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix, largest_entries
from fraclap_mpi.solvers.nonlinear.reaction import Reaction

_EPSILON = float(np.finfo(float).eps)
_SINGLE_ROUND_OFF = 1e-7
_TINY = 1e-140
# After this many iterations GMRES has stalled on a step that is too long. A shorter one is cheaper.
STALLED_ITERATIONS = 300


class Newton:
    """Inexact Newton for one implicit step.

    Each species must reach ‖residual‖ ≤ rtol·max(‖b‖, ‖b + r‖), and that maximum is its reference.
    The stacks `v` and `product` = K·v hold the guess before `solve`, and the solution after it.
    """

    def __init__(
        self,
        objects: PetscObjects,
        linear: LinearPart,
        reaction: Reaction,
        background: Array,
        settings: SolverSettings,
        most_iterations: int,
    ) -> None:
        """Set up SNES. `background` is u − v, shaped to broadcast over a stack."""
        self._objects, self._linear, self._reaction, self._background = (
            objects,
            linear,
            reaction,
            background,
        )
        self._more_iterations_may_help = (
            linear.is_symmetric or settings.max_iterations < STALLED_ITERATIONS
        )
        self._rtol, shape = settings.rtol, linear.shape
        self.v, self.product, self._u, residual = (np.zeros(shape) for _ in range(4))
        self.krylov_iterations = self.newton_iterations = 0
        self._has_single_precision = [
            operator.build_single_precision() for operator in linear.operators
        ]
        self._weights: Array | None = None  # bring the species' rows to one size
        self._unknowns, self._residual_vector = objects.vector(self.v), objects.vector(residual)
        self._snes = snes = objects.manage(objects.PETSc.SNES().create(linear.grid.comm))
        snes.setFunction(self._residual, self._residual_vector)
        jacobian = shells.shell_matrix(
            objects, shape, self._multiply, linear.jacobian_diagonal, linear.is_symmetric
        )
        snes.setJacobian(self._linearise, jacobian)
        snes.setTolerances(max_it=most_iterations)
        self._ksp = objects.manage(snes.getKSP())
        method = "cg" if linear.is_symmetric else "fgmres"
        shells.configure_krylov(objects, self._ksp, settings, method)
        if shells.uses_shell_preconditioner(
            objects, pc := objects.manage(self._ksp.getPC()), settings
        ):
            linear.build_preconditioner(objects, settings)
            shells.attach(objects, pc, shape, self._precondition)
        # Full steps: the default line search spends a product with K on each.
        options, search = objects.PETSc.Options(), "snes_linesearch_type"
        chosen_by_user = options.hasName(search)
        if not chosen_by_user:
            options[search] = "basic" if objects.PETSc.Sys.getVersion() < (3, 18) else "none"
        with objects.reporting_bad_options():
            snes.setFromOptions()
        if not chosen_by_user:
            del options[search]
        snes.setConvergenceTest(self._convergence_test)

    def solve(self, sigma: float, rhs: Array, time: float, scale: Array) -> None:
        """Solve σ·v + K·v − r(v, time) = rhs, or raise `ConvergenceError`. Collective.

        `scale` holds each species' largest |u| of the run so far.
        """
        self._sigma, self._rhs, self._time = sigma, rhs, time
        self._scale, self._evaluations = self._linear.error_scales(scale), 0
        self._round_off, self._reference = np.zeros(len(rhs)), self._sizes(rhs)
        self._norms, self._size_of_rhs = np.full(len(rhs), math.nan), self._reference
        if self._linear.uses_time:  # the stored K·v was computed with K at an earlier time
            self._linear.set_time(time)
            self._linear.multiply(self.v, self.product)
        writable_view(self._unknowns, rhs.shape)  # tells PETSc that the guess has changed
        with np.errstate(all="ignore"), self._objects.reporting_bad_options():
            self._snes.solve(None, self._unknowns)
        self._linear.release()
        self.newton_iterations += self._snes.getIterationNumber()
        self.krylov_iterations += self._snes.getLinearSolveIterations()
        # After a residual that is not finite, a newer PETSc puts the last iterate back, and may
        # call that step of length 0 convergence. The caller needs the iterate that failed.
        reason, reasons = self._snes.getConvergedReason(), self._objects.PETSc.SNES.ConvergedReason
        if reason <= 0 or reason == reasons.CONVERGED_SNORM_RELATIVE:
            np.subtract(self._u, self._background, out=self.v)
            raise ConvergenceError(self._failure())
        # Without a Newton step, K·v is still the caller's guess. A resumed run would compute it.
        if self._evaluations == 1:
            self._linear.multiply(self.v, self.product)

    def remedy(self) -> str | None:
        """Return advice if the last failure was caused by the solver's settings."""
        reasons, operators = self._objects.PETSc.KSP.ConvergedReason, self._linear.operators
        if (
            self._ksp.getConvergedReason() == reasons.DIVERGED_MAX_IT
            and self._more_iterations_may_help
        ):
            return "Raise max_iterations."
        reached, alpha = self._relative_residual, max(K.orders[1] for K in operators)
        kappas = [K.coefficient for K in operators if isinstance(K.coefficient, np.ndarray)]
        ranges = map(self._linear.domain.extremes, kappas)
        contrast = max((most / least for least, most in ranges), default=1.0)
        condition = self._linear.grid.n**alpha
        if reached < max(1e-13 * condition, min(1e-16 * condition * contrast, 1e-2)):
            return f"Round-off allows no less on this grid. Set rtol = {10 * reached:.0e}."
        return None

    @property
    def _relative_residual(self) -> float:
        """The largest residual among the species, each relative to its own terms."""
        return float(np.max(self._norms / np.maximum(self._reference, _TINY)))

    @property
    def _tolerances(self) -> Array:
        """The bound on each species' residual norm."""
        return np.asarray(np.maximum(self._rtol * self._reference, self._round_off).clip(_TINY))

    def _residual(self, _snes: Any, x: Any, f: Any) -> None:
        """SNES's callback: set f = σ·x + K·x − r(x) − rhs."""
        linear = self._linear
        v, residual = readonly_view(x, linear.shape), writable_view(f, linear.shape)
        if self._evaluations:  # the guess comes with its product
            linear.multiply(v, self.product)
        np.add(v, self._background, out=self._u)
        self._rate = linear.domain.apply_mask(self._reaction.rate(self._u, self._time))
        # In a system, a species' b and r may both be 0 at the guess, so this is taken anew.
        if not self._evaluations or len(v) > 1:
            np.add(self._rhs, self._rate, out=residual)
            self._reference = np.maximum(self._size_of_rhs, self._sizes(residual))
        terms = self._rhs, self._rate, self.product, v
        for piece, rhs, rate, product, v_piece in cache_blocked(residual, *terms):
            np.add(rhs, rate, out=piece)
            np.subtract(product, piece, out=piece)
            piece += self._sigma * v_piece
        self._evaluations += 1
        if len(v) > 1:
            self._balance(residual)

    def _sizes(self, stack: Array) -> Array:
        """Return the norm of each species in a stack."""
        pairs = zip(self._linear.operators, stack, strict=True)
        return self._linear.error_scales(np.array([K.weighted_norm(block) for K, block in pairs]))

    def _balance(self, residual: Array) -> None:
        """Scale each species' residual, so that one bound on the norm serves them all."""
        squares = self._linear.grid.comm.allreduce(np.array([np.vdot(r, r) for r in residual]))
        self._norms, tolerances = self._linear.error_scales(np.sqrt(squares)), self._tolerances
        weights = np.where(self._reference > _TINY, tolerances.max() / tolerances, 1)
        self._weights = weights.reshape(self._background.shape) if (weights > 1).any() else None
        if self._weights is not None:
            residual *= self._weights

    def _convergence_test(
        self, snes: Any, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """SNES's callback: return a reason to end, or 0 to go on."""
        reasons, self._norm = self._objects.PETSc.SNES.ConvergedReason, norms[2]
        if len(self.v) == 1:
            self._norms = np.array([self._norm])
        # Always take one step, or a solution that changes by less than the tolerance would freeze.
        if (self._norms <= (self._tolerances if iteration else _TINY)).all():
            return int(reasons.CONVERGED_FNORM_ABS)
        return 0 if math.isfinite(self._norm) else int(reasons.DIVERGED_LOCAL_MIN)

    def _linearise(self, _snes: Any, _x: Any, _jacobian: Any, _pmat: Any) -> None:
        """SNES's callback: prepare J = K + σ − ∂r/∂u at the point of the last residual."""
        linear, sigma = self._linear, self._sigma
        linear.release()
        pointwise = self._reaction.jacobian(
            self._u, self._time, self._rate, self._difference_scale()
        )
        for entry in pointwise.values():
            np.negative(linear.domain.apply_mask(entry), out=entry)
        steepest = largest_entries(linear.grid.comm, pointwise, len(self.v))
        stiff_noise = self._noise_of_reaction(pointwise) if steepest.max() > 100 * sigma else 0
        for index in range(len(self.v)):
            entry = pointwise.setdefault((index, index), np.zeros(linear.grid.local_shape))
            linear.domain.apply_mask(np.add(entry, sigma, out=entry))
        shifts = linear.linearise(pointwise, sigma)
        # As v → 0, rounding u = v + far_field limits how well r can be known.
        noise = 2 * _EPSILON * self._scale * math.sqrt(linear.domain.size)
        self._round_off = np.minimum(steepest, sigma) @ noise + stiff_noise
        self._round_off += linear.round_off_factor * _EPSILON * self._reference / sigma
        # Solving more exactly than Newton's own quadratic error would waste products.
        aim, quadratic = self._tolerances.max(), min(0.01, 0.3 * min(self._relative_residual, 1))
        rtol = min(0.1, max(0.5 * aim / self._norm, quadratic))
        self._ksp.setTolerances(rtol=rtol)
        self._in_single_precision = [
            self._allows_single_precision(rtol, *each) for each in enumerate(shifts)
        ]

    def _noise_of_reaction(self, jacobian: NodeMatrix) -> Array:
        """Return the norm of what rounding u does to each r_i, which is ε·Σ_j |∂r_i/∂u_j·u_j|."""
        noise = np.zeros_like(self.v)
        for (i, j), entry in jacobian.items():
            noise[i] += np.abs(entry * self._u[j])
        return 4 * _EPSILON * np.nan_to_num(self._sizes(noise), posinf=0)

    def _difference_scale(self) -> Array:
        """Return each species' size. For one that has been zero so far, it is that in this step."""
        if self._scale.all():
            return self._scale
        reached = np.abs(self._u) + np.abs(self._rate) / self._sigma
        sizes = global_max(self._linear.grid.comm, reached.reshape(len(reached), -1).max(axis=1))
        return np.where(self._scale > 0, self._scale, sizes)

    def _allows_single_precision(self, rtol: float, index: int, shift: float) -> bool:
        """Tell whether one species' K may be applied in single precision in this linear solve.

        Newton's residual stays in double precision, and so does the result.
        """
        is_balanced = self._weights is None or self._weights.max() < 1e9
        in_range = is_balanced and 1e-12 < self._norm < 1e12 and 1e-8 < shift < 1e12
        error = _SINGLE_ROUND_OFF * (1 + self._linear.operators[index].diagonal_entry / shift)
        return bool(self._has_single_precision[index] and in_range and error < rtol)

    def _multiply(self, source: Array, target: Array) -> None:
        """Apply Newton's matrix, with its rows scaled as the residual's are."""
        self._linear.multiply_jacobian(source, target, self._in_single_precision)
        if self._weights is not None:
            target *= self._weights

    def _precondition(self, source: Array, target: Array) -> None:
        """Apply the preconditioner of the scaled matrix."""
        self._linear.precondition(source, target)
        if self._weights is not None:
            target /= self._weights

    def _failure(self) -> str:
        """Say why the last solve failed."""
        PETSc = self._objects.PETSc
        if not math.isfinite(self._residual_vector.norm()):
            return "the solution or the reaction is no longer finite"
        reached = f"the relative residual at {self._relative_residual:.2e}"
        if self._snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, self._ksp.getConvergedReason())
            return f"a linear solve did not converge ({name}), with {reached}"
        return f"Newton's method did not converge: it left {reached}, and rtol is {self._rtol:g}"
