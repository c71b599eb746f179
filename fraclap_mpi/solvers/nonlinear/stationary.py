"""A globalised Newton method for the stationary equation K·v = r(u, x) + s.

The symbols are those of `stationary_equation`. Three strategies follow each other, each where the
one before has failed:

1. A line search, which backtracks on the residual's norm. If that fails and ∂r/∂u ≤ 0 at every
   node, it minimises the convex energy along the Newton direction. If that does not apply or
   fails, it restarts once from t·guess, where guess·defect(t·guess) = 0 (Nehari scaling).
2. Bounded (trust-region) steps, which are accepted even if the residual grows. They follow a
   curved valley of the residual, as when a soliton has to move to its place. They add a small
   shift to the Jacobian, except after a shifted step that has cut the residual by less than 30 %.
3. Pseudo-transient continuation: linearly implicit Euler steps of v_t = −K·v + r + s. They
   lengthen as the residual falls, until they are Newton's own.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear.krylov import KrylovSolver
from fraclap_mpi.solvers.linear.lobpcg import BARRIER
from fraclap_mpi.solvers.nonlinear.no_flux_equation import NoFluxEquation
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.nonlinear.stationary_equation import Iterate, StationaryEquation
from fraclap_mpi.solvers.species import Species

# It gives up after this many steps in which neither the residual has halved nor the energy fallen.
_PATIENCE = 500
_MAX_BACKTRACKS = 5
# The trust region's radius in the maximum norm, relative to the size of u.
_TRUST_RADIUS = 0.3
# The bounded steps that are allowed from an iterate near a solution, and from any other.
_BOUNDED_STEPS_NEAR, _BOUNDED_STEPS_FAR = 300, 24
_NEAR_RESIDUAL = 1e-2
# The multiples of an iterate that Nehari scaling tries: first those near 1, and then all sizes.
_NEAR_FACTORS, _FAR_FACTORS = 2 ** np.linspace(-5, 5, 41), 4.0 ** np.arange(-100, 101)
# An iterate that has shrunk to this fraction of the guess is the solution v = 0, if that is one.
_VANISHED = 1e-13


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
        self._operator, self._boundary = unknown.operator, unknown.boundary
        self._rtol, self._max_steps = settings.rtol, max(settings.max_iterations, _PATIENCE)
        self._krylov = KrylovSolver(
            objects,
            self._operator,
            np.zeros_like(guess),
            settings,
            has_potential=True,
            is_definite=False,
        )
        kind = NoFluxEquation if self._operator.domain.is_closed else StationaryEquation
        self._equation = equation = kind(unknown, reaction, guess)
        self._max_norm, self._guess = equation.max_norm, None if reaction.is_smooth else guess
        self._has_trivial_solution = equation.is_solved_by_zero()
        self._load = 0 if self._has_trivial_solution else equation.evaluate(0 * guess).norm
        self._current = equation.evaluate(guess)
        # The iterate to fall back on: the guess, and later that at which the line search failed.
        self._fallback = guess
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

    @property
    def is_beyond_a_pole(self) -> bool:
        """Whether r has a pole between the guess and the current iterate."""
        guess = self._guess
        return guess is not None and self._equation.has_pole_between(guess, self._current.v)

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Take steps until the residual meets rtol, or return False if the monitor stops it."""
        self._last_progress, residual_then = self.iterations, math.inf
        while not self._has_converged():
            if self._equation.has_no_solution(self._current, self._rtol):
                raise self._failure("the sources and sinks do not balance")
            self._least_residual = min(self._least_residual, self.residual)
            if self.residual < residual_then / 2:
                self._last_progress, residual_then = self.iterations, self.residual
            if self.iterations >= self._last_progress + _PATIENCE:
                raise self._failure(f"the last {_PATIENCE} steps have made no progress")
            if self.iterations >= self._max_steps:
                raise self._failure("its steps have reached the limit", "Raise max_iterations.")
            self._step()
            self.iterations += 1
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False
        return True

    def state(self) -> State:
        """Return the iterate, the one to fall back on and the strategy, for a checkpoint."""
        # Stored checkpoints hold the strategy under the key "way".
        numbers = {"way": asdict(self._strategy), "krylov_iterations": self.krylov_iterations}
        return {"iterate": self._current.v, "stalled_at": self._fallback}, numbers

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Resume from a checkpoint, with the strategy that was in use."""
        self._current = self._equation.evaluate(state.pop("iterate"))
        self._fallback = state.pop("stalled_at")
        self._strategy = _Strategy(**numbers["way"])
        self.iterations, self.krylov_iterations = iterations, numbers["krylov_iterations"]

    def solution(self) -> Field:
        """Return the current u on the whole box, exterior data included."""
        return self._boundary.solution(self._current.v)

    def _has_converged(self) -> bool:
        """Tell whether the iterate is a solution. One that has all but vanished is set to zero."""
        current, equation = self._current, self._equation
        has_vanished = self._max_norm(current.v) <= _VANISHED * equation.size_of_guess
        if self._has_trivial_solution and has_vanished:
            current.v[...] = current.residual = 0.0
        elif current.residual > self._rtol:
            residual = equation.residual_beyond_round_off(current)
            current.residual = residual if residual <= self._rtol else current.residual
        return current.residual <= self._rtol and self._is_determined()

    def _is_determined(self) -> bool:
        """Tell whether a small residual means a small error. At a resonance it does not.

        There the two sides of the equation are huge, and cancel so far that the defect rivals the
        load r + s at v = 0. Only then is Newton's next step computed, as an estimate of the error.
        """
        current = self._current
        if not 0 < 1e-4 * self._load < current.norm:
            return True
        step = self._newton_step(self._equation.jacobian(current), 0.0)
        return self._max_norm(step) <= 100 * self._rtol * self._max_norm(current.v)

    def _step(self) -> None:
        """Take one step by line search, or once that fails a bounded one, or one in pseudo-time."""
        if not self._strategy.damping:
            jacobian = self._equation.jacobian(self._current)
            if not self._strategy.bounded_steps and self._line_search(jacobian):
                return
            if self._bounded_step(jacobian):
                return
        elif 0 < 1e3 * self._max_norm(self._fallback) < self._max_norm(self._current.v):
            self._skip_growth()
            return
        self._pseudo_transient_step()

    def _trial(self, direction: Array, length: float = 1.0) -> Iterate:
        """Evaluate the equation after a step, which is held at u = 0 if r is singular there."""
        current = self._current
        v = current.v + length * direction
        is_held = self._equation.hold_at_zero(v)
        # The defect is du/dt of the time-dependent equation. A Newton step that opposes it heads
        # for an unstable stationary state, here u = 0, and is rejected by an infinite residual.
        grid = self._operator.grid
        if is_held and Field(grid, direction).dot(Field(grid, current.defect)) < 0:
            return replace(current, norm=math.inf, residual=math.inf)
        return self._equation.evaluate(v)

    def _line_search(self, jacobian: Array) -> bool:
        """Halve Newton's step until the residual falls enough (Armijo's rule), and tell if it did.

        If it does not, a step to a lower energy will do, or once a restart from a multiple of the
        guess.
        """
        current, direction = self._current, self._newton_step(jacobian, 0.0)
        for length in 0.5 ** np.arange(_MAX_BACKTRACKS + 1):
            trial = self._trial(direction, length)
            if trial.v is current.v:  # shorter steps would only creep towards that state
                break
            if trial.norm <= (1 - 0.3 * length) * current.norm:
                self._current = trial
                return True
        # Cancellation within r, as in exp(u) − 1, may keep the residual above rtol. Newton's step
        # then tells the relative error.
        error = self._max_norm(direction) / (self._max_norm(current.v) or math.nan)
        if 0 < error <= self._rtol and current.residual < math.sqrt(self._rtol):
            current.residual = error
            return True
        self._require_above_round_off(jacobian)
        if self._lower_energy(direction, jacobian):
            return True
        if not self._strategy.is_rescaled:
            self._strategy.is_rescaled = True
            for factors in (_NEAR_FACTORS, _FAR_FACTORS):
                if (factor := self._nehari_factor(self._fallback, factors)) is not None:
                    self._current = self._equation.evaluate(factor * self._fallback)
                    return True
        self._fallback = current.v
        is_near = current.residual < _NEAR_RESIDUAL
        self._strategy.bounded_steps = _BOUNDED_STEPS_NEAR if is_near else _BOUNDED_STEPS_FAR
        return False

    def _lower_energy(self, direction: Array, jacobian: Array) -> bool:
        """If r nowhere increases with u, go to the least energy along a step, and return True.

        The defect is the energy's negative gradient, so bisection finds where it is orthogonal to
        the step.
        """
        if self._max_norm(np.maximum(jacobian, 0)) > 0:
            return False
        start = self._current.v
        target = start + direction
        self._equation.hold_at_zero(target)
        descent = self._equation.projected_defects(start, target - start)
        low, high = 0.0, 1.0
        if not descent(low) > 0:
            return False
        for _ in range(0 if descent(high) >= 0 else 50):
            middle = (low + high) / 2
            low, high = (middle, high) if descent(middle) > 0 else (low, middle)
        # `high` lies just past the minimum, and so past any kink there, which the next step sees.
        trial = self._equation.evaluate(start + high * (target - start))
        if high < 1e-12 or math.isinf(trial.norm):
            return False
        if self._max_norm(trial.v - start) > 1e-12 * self._max_norm(start):
            self._last_progress = self.iterations
        self._current = trial
        return True

    def _nehari_factor(self, v: Array, factors: Array) -> float | None:
        """Find the t nearest to 1, within `factors`, for which v·defect(t·v) = 0, or return None.

        Then t·v lies on the Nehari manifold, as every solution does.
        """
        projected_defect = self._equation.projected_defects(np.zeros_like(v), v)
        signs = np.sign([projected_defect(t) for t in factors])
        roots = np.sqrt(factors[1:] * factors[:-1])[signs[1:] * signs[:-1] < 0]
        return min(roots.tolist(), key=lambda t: abs(math.log(t)), default=None)

    def _skip_growth(self) -> None:
        """Go straight to the size at which a growing iterate would level off, if there is one."""
        factor = self._nehari_factor(self._current.v, _FAR_FACTORS[_FAR_FACTORS >= 0.25])
        if factor is None:
            raise self._failure("u grows without bound")
        self._current = self._equation.evaluate(factor * self._current.v)
        self._fallback, self._strategy = self._current.v, _Strategy(is_rescaled=True)

    def _bounded_step(self, jacobian: Array) -> bool:
        """Take one of a limited number of short Newton steps, even if the residual grows.

        Return False if they are used up, or if the residual is not finite. The iterate then goes
        back to where the line search failed.
        """
        damping = 0.0 if self._strategy.is_on_floor else 0.01 * self._max_norm(jacobian)
        current, direction = self._current, self._newton_step(jacobian, damping)
        radius = _TRUST_RADIUS * self._max_norm(self._fallback) or self._equation.size_of_guess
        radius = radius or self._equation.size_of_step(current)
        length = min(1, radius / (self._max_norm(direction) or 1))
        trial = self._trial(direction, length)
        self._strategy.bounded_steps -= 1
        self._strategy.is_on_floor = bool(damping) and trial.norm > 0.7 * current.norm
        if math.isfinite(trial.norm) and self._strategy.bounded_steps > 0:
            if not trial.norm < current.norm:
                self._require_above_round_off(jacobian)
            self._current = trial
            return True
        self._current = self._equation.evaluate(self._fallback)
        return False

    def _pseudo_transient_step(self) -> None:
        """Take an implicit Euler step in pseudo-time, shortened until the residual stays bounded.

        The next step's length follows the ratio of the residuals (switched evolution relaxation).
        """
        current, jacobian = self._current, self._equation.jacobian(self._current)
        if not self._strategy.damping:  # start with enough to make the matrix definite
            self._strategy.damping = 2 * self._max_norm(jacobian) or self._operator.diagonal_entry
        for _ in range(12):
            trial = self._trial(self._newton_step(jacobian, self._strategy.damping))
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
        damping = damping or self._equation.least_damping(jacobian)
        potential = domain.apply_mask(damping - jacobian)
        shift = np.maximum(potential, 0)
        # One number serves as the preconditioner's shift, unless a penalty makes a barrier.
        has_barrier = self._max_norm(shift) - damping > BARRIER * self._operator.diagonal_entry
        krylov.set_potential(potential, shift if has_barrier else domain.mean(shift))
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

    def _require_above_round_off(self, jacobian: Array) -> None:
        """Raise `ConvergenceError` if the residual is so near round-off that it cannot fall."""
        if self._equation.is_at_round_off(self._current, jacobian):
            if self.residual <= self._rtol:
                advice = "The linearised equation is singular, as at a resonance."
                raise self._failure("the residual is small, but not the error", advice)
            raise self._failure("it has stalled", self._equation.advice_at_round_off(self._current))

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
            + (advice or self._equation.advice_without_progress(self._current))
        )
