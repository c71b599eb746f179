"""A globalised Newton method for the stationary equation K·v = r(u, x) + s.

Here v = u − background, where background is the constant far field, or 0 if that is a formula. r is
the reaction, and s the exterior data's source term. Three strategies follow each other, each where
the one before has failed:

1. A backtracking line search on the residual's norm. It restarts once, from t·guess, with t such
   that guess·residual(t·guess) = 0 (Nehari scaling).
2. Bounded (trust-region) steps, which are accepted even if the residual grows. They follow a
   curved valley of the residual, as when a soliton has to move to its place. They add a small
   shift to the Jacobian, except after a shifted step that has cut the residual by less than 30 %.
3. Pseudo-transient continuation: linearly implicit Euler steps of v_t = −K·v + r + s. They
   lengthen as the residual falls, until they are Newton's own.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear.krylov import KrylovSolver
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species

_MAX_STEPS = 500
_MAX_BACKTRACKS = 5
# The trust region's radius in the maximum norm, relative to the size of u.
_TRUST_RADIUS = 0.3
# The bounded steps that are allowed from an iterate near a solution, and from any other.
_BOUNDED_STEPS_NEAR, _BOUNDED_STEPS_FAR = 300, 24
_NEAR_RESIDUAL = 1e-2
_EPSILON = float(np.finfo(float).eps)
# An iterate that has shrunk to this fraction of the guess is the solution v = 0, if that is one.
_VANISHED = 1e-13


@dataclass
class _Iterate:
    """One Newton iterate v = u − background, with the equation's terms and residual there."""

    v: Array
    rate: Array  # r
    defect: Array  # r + s − K·v
    norm: float  # the defect's 2-norm
    residual: float  # that norm, relative to the larger of K·v and r + s


@dataclass
class _Strategy:
    """Decides if Newton's next step is a line search, a bounded step or a pseudo-time step.

    Checkpoints store these names.
    """

    is_rescaled: bool = False  # the restart from a multiple of the guess has been tried
    bounded_steps: int = 0  # how many are left, or 0 during the line search
    is_on_floor: bool = False  # the last bounded step gained little, so the next is unshifted
    damping: float = 0.0  # 1/τ for the pseudo-time step τ, or 0 before the continuation


class StationaryNewton:
    """Newton–Krylov solver for one species' stationary state, from a guess for v.

    `iterations` counts Newton's steps. It implements `ResumableSolver`, and all methods are
    collective.
    """

    def __init__(
        self,
        objects: PetscObjects,
        unknown: Species,
        reaction: Reaction,
        guess: Array,
        settings: SolverSettings,
    ) -> None:
        self._operator, self._boundary = operator, boundary = unknown.operator, unknown.boundary
        self._reaction, self._rtol = reaction, settings.rtol
        self._krylov = KrylovSolver(
            objects, operator, np.zeros_like(guess), settings, has_potential=True, is_definite=False
        )
        self._source: Array | float = 0.0
        if not boundary.is_uniform:
            with PetscObjects(operator.grid) as scratch:
                self._source = ExteriorSource(scratch, operator, boundary).total(0.0)
        self._scale = self._max_norm(guess) + abs(boundary.background)
        self._has_trivial_solution = self._is_solved_by_zero()
        self._current = self._evaluate(guess)
        # The iterate to fall back on: the guess, and later that at which the line search failed.
        self._stalled_at = guess
        self._strategy, self._least_residual = _Strategy(), math.inf
        self.iterations = self.krylov_iterations = 0

    @property
    def residual(self) -> float:
        """The relative residual of the current iterate."""
        return self._current.residual

    @property
    def is_trivial(self) -> bool:
        """Whether the current iterate is v = 0, so that u equals the far field in the domain."""
        return self._max_norm(self._current.v) == 0

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Take steps until the residual meets rtol, or return False if the monitor stops it."""
        last = self.iterations + _MAX_STEPS
        while True:
            size = self._max_norm(self._current.v)
            if self._has_trivial_solution and size <= _VANISHED * self._scale:
                self._current.v[...] = self._current.residual = 0.0
            if self.residual <= self._rtol:
                return True
            self._least_residual = min(self._least_residual, self.residual)
            if self._strategy.damping and 0 < 1e3 * self._max_norm(self._stalled_at) < size:
                raise self._failure("u grows without bound")
            if self.iterations >= last:
                raise self._failure(f"{_MAX_STEPS} steps were not enough")
            self._step()
            self.iterations += 1
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False

    def state(self) -> State:
        """Return the iterate, the one to fall back on and the strategy, for a checkpoint."""
        # Stored checkpoints hold the strategy under the key "way".
        numbers = {"way": asdict(self._strategy), "krylov_iterations": self.krylov_iterations}
        return {"iterate": self._current.v, "stalled_at": self._stalled_at}, numbers

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Resume from a checkpoint, with the strategy that was in use."""
        self._current = self._evaluate(state.pop("iterate"))
        self._stalled_at = state.pop("stalled_at")
        self._strategy = _Strategy(**numbers["way"])
        self.iterations, self.krylov_iterations = iterations, numbers["krylov_iterations"]

    def solution(self) -> Field:
        """Return the current u on the whole box, exterior data included."""
        return self._boundary.solution(self._current.v)

    def _step(self) -> None:
        """Take one step by line search, or once that fails a bounded one, or one in pseudo-time."""
        if not self._strategy.damping:
            jacobian = self._reaction_jacobian(self._current)
            if not self._strategy.bounded_steps and self._line_search(jacobian):
                return
            if self._bounded_step(jacobian):
                return
        self._pseudo_transient_step()

    def _line_search(self, jacobian: Array) -> bool:
        """Halve Newton's step until the residual falls enough (Armijo's rule), and tell if it did.

        The first failure restarts from a multiple of the guess instead, which counts as a step.
        """
        current, direction = self._current, self._newton_step(jacobian, 0.0)
        for length in 0.5 ** np.arange(_MAX_BACKTRACKS + 1):
            trial = self._evaluate(current.v + length * direction)
            if trial.norm <= (1 - 0.3 * length) * current.norm:
                self._current = trial
                return True
        self._require_above_round_off(jacobian)
        if not self._strategy.is_rescaled:
            self._strategy.is_rescaled = True
            if (factor := self._nehari_factor(self._stalled_at)) is not None:
                self._current = self._evaluate(factor * self._stalled_at)
                return True
        self._stalled_at = current.v
        is_near = current.residual < _NEAR_RESIDUAL
        self._strategy.bounded_steps = _BOUNDED_STEPS_NEAR if is_near else _BOUNDED_STEPS_FAR
        return False

    def _nehari_factor(self, v: Array) -> float | None:
        """Find the factor t nearest to 1 for which the residual at t·v is orthogonal to v.

        Return None if there is none.

        Then t·v lies on the Nehari manifold, as every solution does.
        """
        grid, factors = self._operator.grid, 2 ** np.linspace(-5, 5, 41)
        field = Field(grid, v)
        stiffness = field.dot(Field(grid, self._operator.product(v)))
        with np.errstate(all="ignore"):
            forcings = (Field(grid, self._rate(t * v) + self._source) for t in factors)
            signs = np.sign([field.dot(forcing) for forcing in forcings] - factors * stiffness)
        roots = np.sqrt(factors[1:] * factors[:-1])[signs[1:] * signs[:-1] < 0]
        return min(roots.tolist(), key=lambda t: abs(math.log(t)), default=None)

    def _bounded_step(self, jacobian: Array) -> bool:
        """Take a Newton step that is cut to the trust region, and tell whether it was accepted.

        When these steps are used up, or the residual overflows, the iterate returns to where they
        began.
        """
        damping = 0.0 if self._strategy.is_on_floor else 0.01 * self._max_norm(jacobian)
        current, direction = self._current, self._newton_step(jacobian, damping)
        radius = _TRUST_RADIUS * self._max_norm(self._stalled_at) or self._scale or 1.0
        length = min(1, radius / (self._max_norm(direction) or 1))
        trial = self._evaluate(current.v + length * direction)
        self._strategy.bounded_steps -= 1
        self._strategy.is_on_floor = bool(damping) and trial.norm > 0.7 * current.norm
        if math.isfinite(trial.norm) and self._strategy.bounded_steps > 0:
            if not trial.norm < current.norm:
                self._require_above_round_off(jacobian)
            self._current = trial
            return True
        self._current = self._evaluate(self._stalled_at)
        return False

    def _pseudo_transient_step(self) -> None:
        """Take an implicit Euler step in pseudo-time, shortened until the residual stays bounded.

        The next step's length follows the ratio of the residuals (switched evolution relaxation).
        """
        current, jacobian = self._current, self._reaction_jacobian(self._current)
        if not self._strategy.damping:  # start with enough to make the matrix definite
            self._strategy.damping = 2 * self._max_norm(jacobian) or self._operator.diagonal_entry
        for _ in range(12):
            trial = self._evaluate(current.v + self._newton_step(jacobian, self._strategy.damping))
            if trial.norm < 3 * current.norm:
                if not trial.norm < current.norm:
                    self._require_above_round_off(jacobian)
                self._strategy.damping *= min(0.9 * trial.norm / current.norm, 1.5)
                self._current = trial
                return
            self._strategy.damping *= 4
        raise self._failure("every step leaves the range where the reaction is finite and smooth")

    def _newton_step(self, jacobian: Array, damping: float) -> Array:
        """Return Newton's update from an inexact Krylov solve, shifted by `damping`.

        It solves (damping + K − jacobian)·δ = defect, where `jacobian` is the reaction's
        derivative.
        """
        krylov, domain = self._krylov, self._operator.domain
        potential = domain.apply_mask(damping - jacobian)
        krylov.set_potential(potential, domain.mean(np.maximum(potential, 0)))
        krylov.rhs[...] = self._current.defect
        krylov.iterations, krylov.residual = 0, 1.0
        # The forcing term: quadratic convergence, without solving further than rtol needs.
        krylov.rtol = min(1e-2, max(self.residual, 0.1 * self._rtol / self.residual, 1e-6))
        try:
            krylov.solve()
        except ConvergenceError:  # an inexact step may still do
            if krylov.is_out_of_iterations:
                raise self._failure("a linear solve reached max_iterations") from None
        self.krylov_iterations += krylov.iterations
        return krylov.iterate

    def _rate(self, v: Array) -> Array:
        """Return the reaction at u = v + the constant far field, with zeros outside the domain."""
        u = v + self._boundary.background
        return self._operator.domain.apply_mask(self._reaction.rate(u[None], 0.0)[0])

    def _evaluate(self, v: Array) -> _Iterate:
        """Compute the residual at v. It is infinite where the terms overflow or are NaN."""
        with np.errstate(all="ignore"):
            rate = self._rate(v)
            product = self._operator.product(v)
            defect = rate + self._source
            terms = self._operator.weighted_norm(product), self._operator.weighted_norm(defect)
            defect -= product
            norm = math.sqrt(self._operator.grid.comm.allreduce(float(np.vdot(defect, defect))))
        if not norm < 1e100:
            return _Iterate(v, rate, defect, math.inf, math.inf)
        return _Iterate(v, rate, defect, norm, norm / max(*terms, 1e-300))

    def _reaction_jacobian(self, current: _Iterate) -> Array:
        """Return the reaction's derivative by u at each node, by central differences."""
        u = (current.v + self._boundary.background)[None]
        scale, rate = np.array([self._max_norm(u[0]) or 1.0]), current.rate[None]
        # A one-sided difference would hide the sign of an eigenvalue near 0.
        sides = (self._reaction.jacobian(u, 0.0, rate, scale, step) for step in (1e-6, -1e-6))
        return self._operator.domain.apply_mask(
            np.add(*(side.get((0, 0), 0 * u[0]) for side in sides)) / 2
        )

    def _is_solved_by_zero(self) -> bool:
        """Tell whether u equal to the constant far field solves the equation, to round-off."""
        zero = self._evaluate(np.zeros(self._operator.grid.local_shape))
        jacobian = self._reaction_jacobian(zero)
        noise = 4 * _EPSILON * abs(self._boundary.background) * self._max_norm(jacobian)
        return self._max_norm(zero.defect) <= noise < math.inf

    def _require_above_round_off(self, jacobian: Array) -> None:
        """Raise `ConvergenceError` if the residual is so near round-off that it cannot fall."""
        size = self._max_norm(self._current.v) + abs(self._boundary.background)
        noise = _EPSILON * size * (2 * self._operator.diagonal_entry + self._max_norm(jacobian))
        if self._current.norm < 10 * noise * math.sqrt(self._operator.domain.size):
            advice = f"Round-off allows no less on this grid. Set rtol = {3 * self.residual:.0e}."
            raise self._failure("it has stalled", advice)

    def _max_norm(self, values: Array) -> float:
        """Return the largest absolute value of a block, over all ranks."""
        return Field(self._operator.grid, values).norm("max")

    def _failure(self, cause: str, advice: str = "") -> ConvergenceError:
        """Make the error for a solve that has failed, with its cause and some advice."""
        least = min(self._least_residual, self.residual)
        if not advice and least < 1e-4:
            advice = (
                "It came near a solution that is almost free to move, as a soliton far from the "
                f"walls is. Centre the guess, or set rtol = {3 * least:.0e}."
            )
        return ConvergenceError(
            f"Newton's method did not converge: {cause}. The least relative residual in "
            f"{self.iterations} steps was {least:.2e}, and rtol is {self._rtol:g}. "
            + (advice or "There may be no solution. Try a guess that is nearer to one.")
        )
