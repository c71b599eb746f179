"""Solves an implicit step, σ·v + K·v − r(v, t) − s(t) = b, only as exactly as its error warrants.

An adaptive scheme's predictor is off by little more than the tolerance. So one or two corrections
z = M⁻¹·(residual) mostly suffice, where M approximates Newton's matrix. As in CVODE (Hindmarsh et
al., ACM TOMS 31, 2005), the iteration ends when the error that is left, as estimated from its rate
of convergence, is a small part of the error allowed. A rate from a recent step lets the first
correction pass without a second product with K.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.adi import AlternatingDirections
from fraclap_mpi.solvers.nonlinear.anderson import Anderson
from fraclap_mpi.solvers.nonlinear.node_matrix import largest_entries
from fraclap_mpi.solvers.timestepping.adaptive.nonnegativity import Nonnegativity
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

_MAX_ITERATIONS = 25
# J = ∂r/∂u is mild if it can change a correction by less than this fraction.
_MILD = 0.1
# The contraction is the ratio of a correction's size to that of the one before. It predicts the
# error that is left only if it is below the first of these. Otherwise that error is taken to be the
# second times the correction.
_FAST_CONTRACTION, _UNKNOWN_CONTRACTION_PENALTY = 0.3, 1e3
# The error after Anderson acceleration is taken to be at least this fraction of the correction.
_LEAST_CONTRACTION = 1e-2
# A measured contraction is trusted for this many time steps.
_TRUSTED_STEPS = 8
# J is evaluated anew after this many iterations.
_ITERATIONS_PER_JACOBIAN = 8


@dataclass
class CorrectorMemory:
    """What earlier time steps have found out about the iteration. Checkpoints store it."""

    contraction: float = 1.0  # where 1 means unknown
    sigma: float = 0.0  # of the step in which the contraction was measured
    age: int = 0  # the steps since then
    largest_jacobian: list[list[float]] = field(default_factory=list)  # max |∂r_i/∂u_j|
    mean_jacobian: list[float] = field(default_factory=list)  # the mean of each ∂r_i/∂u_i


class _Iteration(NamedTuple):
    """One iteration's correction, its size over the error allowed, and the update made from it."""

    correction: Array
    scaled_size: float
    update: Array


class Corrector:
    """A quasi-Newton iteration with Anderson's acceleration. All methods are collective."""

    def __init__(
        self, system: SemiDiscreteSystem, settings: SolverSettings, patience: int = 1
    ) -> None:
        """`patience` multiplies the iterations allowed, for a step that cannot be shortened."""
        self._system, self._comm, self.memory = system, system.grid.comm, CorrectorMemory()
        # The corrections stand for the error, so there must be a preconditioner. Single precision
        # would spread noise into the far tails of a solution, where a reaction may amplify it.
        kind = settings.preconditioner.replace("none", "auto")
        request = PreconditionerRequest(
            system.objects, kind, large_shift=True, double_precision=True
        )
        self._preconditioner = AlternatingDirections(system.linear, request)
        self._max_iterations = min(settings.max_iterations, patience * _MAX_ITERATIONS)
        self._product, self._residual, self._u = (np.zeros(system.linear.shape) for _ in range(3))
        self._diagonals = np.array([K.diagonal_entry for K in system.linear.operators])
        self.iterations = self.linearisations = 0

    def solve(
        self,
        v: Array,
        sigma: float,
        rhs: Array,
        time: float,
        sizes: Array,
        accuracy: Callable[[Array], Array],
        nonnegative: Array,
    ) -> None:
        """Correct the predictor v in place, or raise `ConvergenceError`.

        `sizes` holds each species' largest |u| before the step, and `accuracy` gives the errors
        that may be left at given sizes. The species marked `nonnegative` stay so, unless their
        equation takes them below zero.
        """
        memory, system = self.memory, self._system
        self._sigma, self._rhs, self._time, self._sizes = sigma, rhs, time, sizes
        system.linear.set_time(time)
        self._constraint = constraint = Nonnegativity(system, nonnegative)
        self._anderson: Anderson | None = None
        memory.age += 1
        known = (
            memory.contraction * max(1, memory.sigma / sigma)
            if memory.age <= _TRUSTED_STEPS
            else 1.0
        )
        previous: _Iteration | None = None
        for iteration in range(self._max_iterations):
            was_near_singularity, reaction = constraint.is_near_singularity, self._evaluate(v)
            if constraint.is_near_singularity and not was_near_singularity:
                previous = self._anderson = None  # u has overshot to 0, so take a new Jacobian
            if previous is None:
                self._linearise(reaction, accuracy(sizes), known < _FAST_CONTRACTION, iteration > 0)
            correction, norms = self._correction()
            if (norms > sizes).any():  # a species from nothing has only the size that it gets now
                self._sizes = np.maximum(sizes, system.max_norms(self._u + correction))
            allowed = accuracy(self._sizes)
            current = _Iteration(correction, float((norms / allowed).max()), correction)
            if previous is None:
                contraction = 1.0 if iteration or constraint.is_near_singularity else known
            else:
                contraction = current.scaled_size / previous.scaled_size
            if iteration == 1:
                memory.contraction, memory.sigma, memory.age = contraction, sigma, 0
            factor = _UNKNOWN_CONTRACTION_PENALTY
            if contraction < _FAST_CONTRACTION:
                factor = contraction / (1 - contraction)
            error_left = factor * current.scaled_size
            if previous is not None and (error_left > 1 or self._anderson is not None):
                current, error_left = self._accelerate(previous, current, allowed)
            v += current.update
            if error_left <= 1:
                constraint.project(v)
                self._last_update = current.update
                return
            previous = current
            # Near a singularity r is far from linear, and at first only new Jacobians help.
            is_singular = constraint.is_near_singularity and 4 * iteration < self._max_iterations
            if (iteration + 1) % (2 if is_singular else _ITERATIONS_PER_JACOBIAN) == 0:
                previous = self._anderson = None
        memory.contraction = 1.0
        raise ConvergenceError("Newton's method did not converge")

    def quadratic_form(self, v: Array) -> float:
        """Return vᵀ·K·v for the last solution v, without a further product with K.

        The product is known for v − z, where z is the last update. Only zᵀ·K·z is approximate,
        from (σ + K)·z ≈ residual. That term is of the order of the tolerance squared.
        """
        z, weighted = self._last_update, self._system.domain.weighted

        def dot(first: Array, second: Array) -> float:
            return float(np.vdot(weighted(first), second))

        known = dot(v, self._product) + dot(z, self._product)
        return float(
            self._comm.allreduce(float(known + dot(z, self._residual) - self._sigma * dot(z, z)))
        )

    def _evaluate(self, v: Array) -> Array:
        """Set the residual b + r + s − σ·v − K·v, and return r."""
        system, constraint = self._system, self._constraint
        constraint.project(v)
        system.linear.multiply(v, self._product)
        np.add(v, system.background, out=self._u)
        reaction = system.domain.apply_mask(system.reaction.rate(self._u, self._time))
        terms = self._rhs, reaction, self._product, v
        for residual, rhs, r, product, values in cache_blocked(self._residual, *terms):
            np.multiply(values, -self._sigma, out=residual)
            residual += rhs
            residual += r
            residual -= product
        system.add_exterior_source(self._residual, self._time)
        noise = self._sizes * (self._diagonals + self._sigma)
        constraint.hold(self._residual, self._u, reaction, self._product, self._time, noise)
        return reaction

    def _correction(self) -> tuple[Array, Array]:
        """Return the preconditioned residual, and its largest absolute value in each species."""
        correction = np.empty_like(self._residual)
        self._preconditioner.apply(self._residual, correction)
        self.iterations += 1
        if not np.isfinite(norms := self._system.max_norms(correction)).all():
            raise ConvergenceError("the solution or the reaction is no longer finite")
        return correction, norms

    def _accelerate(
        self, previous: _Iteration, current: _Iteration, allowed: Array
    ) -> tuple[_Iteration, float]:
        """Improve an update by Anderson's method, and estimate the error that is left."""
        anderson = self._anderson = self._anderson or Anderson(self._comm, allowed)
        anderson.add(previous.update, current.correction - previous.correction)
        update, remainder = anderson.accelerate(current.correction)
        error = anderson.amplification * float((self._system.max_norms(remainder) / allowed).max())
        # A state that is uniform in space has few degrees of freedom. Anderson's stored corrections
        # can span them all, and then the remainder is 0 even if r is far from linear. So a large
        # correction is always checked by another.
        error = max(error, _LEAST_CONTRACTION * current.scaled_size)
        return current._replace(update=update), min(
            _UNKNOWN_CONTRACTION_PENALTY * current.scaled_size, error
        )

    def _linearise(
        self, reaction: Array, allowed: Array, may_reuse: bool, is_refresh: bool
    ) -> None:
        """Fit the preconditioner to the current iterate, at which r has the value `reaction`.

        With `may_reuse`, a J that was mild is not evaluated again. `is_refresh` marks a later
        iterate of a slow solve, which gets the whole J but may have strayed too far to remember it.
        """
        memory, system, sigma = self.memory, self._system, self._sigma

        def is_mild() -> bool:
            if is_refresh or self._preconditioner.has_no_diffusion:  # where the whole J is exact
                return False
            return bool(
                (np.array(memory.largest_jacobian) @ allowed < _MILD * sigma * allowed).all()
            )

        if not (may_reuse and is_mild()):
            scale = self._sizes
            if not scale.all():
                reached = system.max_norms(self._u) + system.max_norms(reaction) / sigma
                scale = np.where(scale > 0, scale, reached)
            jacobian = system.reaction.jacobian(self._u, self._time, reaction, scale)
            self.linearisations += 1
            for entry in jacobian.values():
                system.domain.apply_mask(entry)
            largest = np.nan_to_num(largest_entries(self._comm, jacobian, len(scale)), posinf=0)
            if not is_refresh:
                memory.largest_jacobian = largest.tolist()
            if not is_mild():
                # √|J_ij·J_ji| is like an eigenvalue, whatever the units of the two species.
                self._preconditioner.set_jacobian(
                    sigma, jacobian, np.sqrt(largest * largest.T).max()
                )
                memory.mean_jacobian = [0.0] * len(scale)
                return
            sums = [jacobian[i, i].sum() if (i, i) in jacobian else 0.0 for i in range(len(scale))]
            means = self._comm.allreduce(np.array(sums)) / system.domain.size
            memory.mean_jacobian = means.tolist()
        self._preconditioner.set_shifts(sigma - np.array(memory.mean_jacobian))
