"""The stationary equation K·v = r(u, x) + s of one field. `newton_problem` has the symbols."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.linear.krylov import KrylovSolver
from fraclap_mpi.solvers.linear.lobpcg import BARRIER
from fraclap_mpi.solvers.linear.scaling import euclidean_norm
from fraclap_mpi.solvers.nonlinear.newton_problem import (
    Iterate,
    LinearTerms,
    NewtonFailure,
    NewtonProblem,
)
from fraclap_mpi.solvers.nonlinear.positivity import has_crossed_singularity
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.nonlinear.reaction_jacobian import central_jacobian
from fraclap_mpi.solvers.nonlinear.reaction_noise import estimate_round_off
from fraclap_mpi.solvers.species import Species

_EPSILON = float(np.finfo(float).eps)
# The trust region's radius in the maximum norm, relative to the size of u.
_TRUST_RADIUS = 0.3
# An iterate that has shrunk to this fraction of the guess is the solution v = 0, if that is one.
_VANISHED = 1e-13
_HIGH_CONTRAST = 1e3


class ScalarNewtonProblem(NewtonProblem[Array]):
    """The terms of K·v = r + s for one species, on this rank's block. All methods are collective.

    An iterate's norm is the defect's 2-norm, and its residual is that relative to the larger of K·v
    and r + s.
    """

    relaxation = 0.9

    def __init__(
        self,
        objects: PetscObjects,
        unknown: Species,
        reaction: Reaction,
        guess: Array,
        settings: SolverSettings,
    ) -> None:
        super().__init__(unknown, reaction, settings.rtol)
        self.operator, self.background = unknown.operator, unknown.boundary.background
        rhs = np.zeros_like(guess)
        self._krylov = KrylovSolver(
            objects, self.operator, rhs, settings, has_potential=True, is_definite=False
        )
        self._norm = partial(euclidean_norm, self._grid)
        self._row_weights = _row_weights(self.operator)
        terms = LinearTerms(unknown)
        self._source, self._level, self._product_above_level = (
            terms.source,
            terms.level,
            terms.product,
        )
        self._size_of_guess = self.max_norm(guess) + abs(self.background)
        self._stays_nonnegative = not reaction.is_smooth and self._is_above_a_subsolution(guess)
        self._has_trivial_solution = self._is_solved_by_zero()
        self._load = 0 if self._has_trivial_solution else self.evaluate(0 * guess).norm

    def evaluate(self, v: Array) -> Iterate:
        with np.errstate(all="ignore"):
            rate, product = self._rate(v), self._product_above_level(v)
            defect = rate + self._source
            terms = self._norm(product), self._norm(defect)
            defect -= product
            norm = self._norm(defect)
        if not math.isfinite(norm):
            return Iterate(v, rate, defect, math.inf, math.inf)
        iterate = Iterate(v, rate, defect, norm, norm and norm / max(terms))
        if norm and self._row_weights is not None:
            iterate.norm = self._norm(self._row_weights * defect)
            iterate.residual = max(iterate.residual, self._scaled_residual(iterate))
        return iterate

    def _scaled_residual(self, iterate: Iterate, least_size: float = 0.0) -> float:
        """Return a tenth of the relative residual with rows of equal size, or 0 if they have that.

        Otherwise the rows of a large κ could hide any error in those of a small one.
        """
        if self._row_weights is None:
            return 0.0
        forcing = iterate.rate + self._source
        defect, *sides = (
            self._norm(self._row_weights * values)
            for values in (iterate.defect, forcing, forcing - iterate.defect)
        )
        return defect and 0.1 * defect / max(*sides, least_size)

    def trial(self, current: Iterate, step: Array) -> Iterate:
        """Evaluate the equation after a step, which is held at u = 0 if r is singular there."""
        v = current.v + step
        is_held = self.hold_at_zero(v)
        # The defect is du/dt of the time-dependent equation. A Newton step that opposes it heads
        # for an unstable stationary state, here u = 0, and is rejected by an infinite residual.
        if is_held and Field(self._grid, step).dot(Field(self._grid, current.defect)) < 0:
            return replace(current, norm=math.inf, residual=math.inf)
        return self.evaluate(v)

    def has_converged(self, iterate: Iterate) -> bool:
        has_vanished = self.max_norm(iterate.v) <= _VANISHED * self._size_of_guess
        if self._has_trivial_solution and has_vanished:
            iterate.v[...] = iterate.residual = 0.0
        elif iterate.residual > self._rtol:
            residual = self.residual_beyond_round_off(iterate)
            iterate.residual = residual if residual <= self._rtol else iterate.residual
        return iterate.residual <= self._rtol and self._is_determined(iterate)

    def jacobian(self, iterate: Iterate) -> Array:
        u = (iterate.v + self.background)[None]
        size = self.max_norm(u[0]) or self.size_of_step(iterate)
        departure = self.max_norm(iterate.v - self._level * self._domain.mask)
        variation = (departure or self.size_of_step(iterate)) / size if size else 1.0
        point = u, iterate.rate[None], np.array([size])
        diagonal = [self.operator.diagonal_entry]
        entries, _ = central_jacobian(self._reaction, self._domain, *point, diagonal, variation)
        return entries[0, 0] if entries else np.zeros_like(iterate.v)

    def newton_step(self, iterate: Iterate, jacobian: Array, damping: float) -> Array:
        krylov, domain, residual = self._krylov, self._domain, iterate.residual
        damping = damping or self.least_damping(jacobian)
        potential = domain.apply_mask(damping - jacobian)
        shift = np.maximum(potential, 0)
        # One number serves as the preconditioner's shift, unless a penalty makes a barrier.
        has_barrier = self.max_norm(shift) - damping > BARRIER * self.operator.diagonal_entry
        krylov.set_potential(potential, shift if has_barrier else domain.mean(shift))
        krylov.rhs[...] = iterate.defect
        krylov.iterations, krylov.residual = 0, 1.0
        # The forcing term: quadratic convergence, without solving further than rtol needs.
        krylov.rtol = min(1e-2, max(residual, 0.1 * self._rtol / residual, 1e-6))
        try:
            krylov.solve()
        except ConvergenceError:  # an inexact step may still do
            if krylov.is_out_of_iterations:
                raise NewtonFailure("a linear solve reached max_iterations") from None
        self.krylov_iterations += krylov.iterations
        return krylov.iterate

    def safe_damping(self, jacobian: Array) -> float:
        return 2 * self.max_norm(jacobian) or self.operator.diagonal_entry

    def damping_of_bounded_step(self, jacobian: Array) -> float:
        return 0.01 * self.max_norm(jacobian)

    def trust_radius(self, iterate: Iterate, fallback: Array) -> float:
        radius = _TRUST_RADIUS * self.max_norm(fallback) or self._size_of_guess
        return radius or self.size_of_step(iterate)

    def residual_beyond_round_off(self, iterate: Iterate) -> float:
        """Return the relative residual, less what rounding u does, to a steep r or at a level."""
        if not 0 < iterate.norm < math.inf:
            return iterate.residual
        rounding = 2 * _EPSILON * (abs(iterate.v) + abs(self.background))
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(abs(self._rate(iterate.v + rounding) - iterate.rate), posinf=0)
        noise += 2 * _EPSILON * abs(self._level) * self.operator.diagonal_entry
        excess = np.maximum(abs(iterate.defect) - noise, 0)
        diffusion = self._norm(iterate.rate + self._source - iterate.defect)  # free of that noise
        if not diffusion:
            return iterate.residual
        beyond = replace(iterate, defect=excess * np.sign(iterate.defect))
        return max(self._norm(excess) / diffusion, self._scaled_residual(beyond))

    def is_at_round_off(self, iterate: Iterate, jacobian: Array) -> bool:
        size = self.max_norm(iterate.v) + abs(self.background)
        noise = _EPSILON * size * (2 * self.operator.diagonal_entry + abs(jacobian))
        return self._norm(iterate.defect / (noise + 1e-300)) < 10 * math.sqrt(self._domain.size)

    def is_within_reaction_noise(self, iterate: Iterate) -> bool:
        if not iterate.residual < 1e-2:
            return False
        step = 10 * iterate.residual * self.max_norm(iterate.v)
        with np.errstate(all="ignore"):
            noise = estimate_round_off(self._rate, iterate.v, step)
        return self._norm(iterate.defect) < 10 * self._norm(noise)

    def least_damping(self, jacobian: Array) -> float:
        """Return a shift that keeps K − ∂r/∂u invertible, if it is known not to be."""
        return 0.0

    def hold_at_zero(self, v: Array) -> bool:
        """Raise u to 0 in place, if it has left a solution u ≥ 0 through a singularity of r.

        Return whether it had. Beyond the pole of u/(c + u), for instance, lie roots of no meaning.
        """
        if not self._stays_nonnegative:
            return False
        u = (v + self.background)[None]
        if has_crossed := has_crossed_singularity(self._reaction, self._domain, u, 0, 0.0):
            self._domain.apply_mask(np.maximum(v, -self.background, out=v))
        return has_crossed

    def projected_defects(self, start: Array, direction: Array) -> Callable[[float], float]:
        """Return the function t ↦ d·defect(start + t·d)/max|d|, where d is `direction`.

        K is applied twice here, so that calling the function needs no further product.
        """
        along = Field(self._grid, direction / (self.max_norm(direction) or 1))
        constant = along.dot(Field(self._grid, self._product_above_level(start)))
        slope = along.dot(Field(self._grid, self.operator.product(direction)))

        def projected_defect(t: float) -> float:
            with np.errstate(all="ignore"):
                forcing = Field(self._grid, self._rate(start + t * direction) + self._source)
                return float(along.dot(forcing) - constant - t * slope)

        return projected_defect

    def max_norm(self, values: Array) -> float:
        return Field(self._grid, values).norm("max")

    def size_of_step(self, iterate: Iterate) -> float:
        """Return about the size of K⁻¹·defect, as a scale for an iterate that is zero."""
        lowest = self.operator.lowest_eigenvalue
        return float(self.max_norm(iterate.defect) / lowest) if lowest else 0.0

    def _is_solved_by_zero(self) -> bool:
        """Tell whether v = 0 solves the equation, to round-off."""
        zero = self.evaluate(np.zeros(self._grid.local_shape))
        noise = 4 * _EPSILON * abs(self.background) * self.max_norm(self.jacobian(zero))
        return self.max_norm(zero.defect) <= noise < math.inf

    def _is_determined(self, iterate: Iterate) -> bool:
        """Tell whether a small residual means a small error. At a resonance it does not.

        There the two sides of the equation are huge, and cancel so far that the defect rivals the
        load r + s at v = 0. Only then is Newton's next step computed, as an estimate of the error.
        """
        if not 0 < 1e-4 * self._load < iterate.norm:
            return True
        step = self.newton_step(iterate, self.jacobian(iterate), 0.0)
        return self.max_norm(step) <= 100 * self._rtol * self.max_norm(iterate.v)

    def _rate(self, v: Array) -> Array:
        return self._domain.apply_mask(self._reaction.rate((v + self.background)[None], 0.0)[0])

    def _is_above_a_subsolution(self, guess: Array) -> bool:
        """Tell whether the guess is not negative, and u = 0 is a subsolution: K·v ≤ r + s there.

        The solution that is meant is then not negative either.
        """
        zero = self._domain.apply_mask(np.full(guess.shape, -self.background))
        defect = self.evaluate(zero).defect
        noise = 1e-9 * (self.max_norm(defect) + self.operator.diagonal_entry * abs(self.background))
        is_violated = ((guess < zero) | ~(defect >= -noise)).any()
        return not self._grid.comm.allreduce(int(is_violated))


def _row_weights(operator: DiscreteOperator) -> Array | None:
    """Return the factors that raise all rows to the largest's size, or None if κ varies little."""
    if not isinstance(kappa := operator.coefficient, np.ndarray):
        return None
    least, most = operator.domain.extremes(kappa)
    return most / np.maximum(kappa, least) if most > _HIGH_CONTRAST * least else None
