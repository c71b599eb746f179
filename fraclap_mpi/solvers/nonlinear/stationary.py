"""A globalised Newton method for stationary equations K·v = r(u, x) + s, one or several.

The symbols are those of `newton_problem`. Three strategies follow each other, each where the
one before has failed:

1. A line search, which backtracks on the residual's norm. If that fails and ∂r/∂u ≤ 0 at every
   node, it minimises the convex energy along the Newton direction. If that does not apply or
   fails, it restarts once from t·guess, where guess·defect(t·guess) = 0 (Nehari scaling).
2. Bounded (trust-region) steps, which are accepted even if the residual grows. They follow a
   curved valley of the residual, as when a soliton has to move to its place. They add a small
   shift to the Jacobian, except after a shifted step that has cut the residual by less than 30 %.
3. Pseudo-transient continuation: linearly implicit Euler steps of v_t = −K·v + r + s. They
   lengthen as the residual falls, until they are Newton's own.

A system has no energy. So a failed line search is followed neither by minimising an energy nor by
Nehari scaling, and the continuation starts from the guess, as a run in time would.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.nonlinear.coupled.equations import CoupledEquations
from fraclap_mpi.solvers.nonlinear.newton_problem import NewtonFailure, NewtonProblem
from fraclap_mpi.solvers.nonlinear.no_flux_equation import NoFluxEquation
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.nonlinear.stationary_equation import ScalarNewtonProblem
from fraclap_mpi.solvers.species import Species

# It gives up after this many steps in which neither the residual has halved nor the energy fallen.
_PATIENCE = 500
# So many steps may fail while the residual is within the round-off of the reaction.
_MAX_NOISY_STEPS = 30
_MAX_BACKTRACKS = 5
# The bounded steps that are allowed from an iterate near a solution, and from any other.
_BOUNDED_STEPS_NEAR, _BOUNDED_STEPS_FAR = 300, 24
_NEAR_RESIDUAL = 1e-2
# The multiples of an iterate that Nehari scaling tries: first those near 1, and then all sizes.
_NEAR_FACTORS, _FAR_FACTORS = 2 ** np.linspace(-5, 5, 41), 4.0 ** np.arange(-100, 101)
# The names of the arrays in a checkpoint.
STATE_NAMES = ("iterate", "stalled_at")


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
    """Newton–Krylov solver for the stationary state of the species, from a guess for their v.

    `iterations` counts Newton's steps. It implements `ResumableSolver`, and all methods are
    collective.
    """

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        guess: Array,
        settings: SolverSettings,
    ) -> None:
        self._species, operator = species, species[0].operator
        self._rtol, self._max_steps = settings.rtol, max(settings.max_iterations, _PATIENCE)
        equation: NewtonProblem[Any]
        if len(species) == 1 and operator.lowest_eigenvalue:
            kind, guess = (
                NoFluxEquation if operator.domain.is_closed else ScalarNewtonProblem,
                guess[0],
            )
            equation = kind(objects, species[0], reaction, guess, settings)
        else:
            equation = CoupledEquations(objects, species, reaction, guess, settings)
        self._equation: NewtonProblem[Any] = equation
        self._max_norm = equation.max_norm
        self._guess = None if reaction.is_smooth else guess
        self._current = equation.evaluate(guess)
        # The iterate to fall back on: the guess, and later that at which the line search failed.
        self._fallback = guess
        self._strategy, self._least_residual = _Strategy(), math.inf
        self.iterations = self._noisy_steps = 0
        self.is_isolated = True  # False if the solution is found to be one of a continuous family

    @property
    def krylov_iterations(self) -> int:
        """The iterations of all linear solves so far."""
        return self._equation.krylov_iterations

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
        try:
            return self._iterate(monitor)
        except NewtonFailure as failure:
            raise self._failure(*failure.args) from None

    def state(self) -> State:
        """Return the iterate, the one to fall back on and the strategy, for a checkpoint."""
        # Stored checkpoints hold the strategy under the key "way".
        numbers = {"way": asdict(self._strategy), "krylov_iterations": self.krylov_iterations}
        arrays = self._current.v, self._fallback
        is_stack = isinstance(self._equation, CoupledEquations)
        return dict(
            zip(STATE_NAMES, map(list, arrays) if is_stack else arrays, strict=True)
        ), numbers

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Resume from a checkpoint, with the strategy that was in use."""
        v, self._fallback = (np.asarray(state.pop(name)) for name in STATE_NAMES)
        self._current = self._equation.evaluate(v)
        self._strategy = _Strategy(**numbers["way"])
        self.iterations, self._equation.krylov_iterations = iterations, numbers["krylov_iterations"]

    def fields(self) -> dict[str, Field]:
        """Return each species' current u on the whole box, exterior data included, by its name."""
        stack = self._current.v.reshape(-1, *self._species[0].operator.grid.local_shape)
        return {s.name: s.boundary.solution(v) for s, v in zip(self._species, stack, strict=True)}

    def solution(self) -> Field:
        """Return the current u of the main species, which is the one named u, or else the first."""
        fields = self.fields()
        return fields.get("u") or next(iter(fields.values()))

    def _iterate(self, monitor: Monitor | None) -> bool:
        """Do the work of `solve`, or raise `NewtonFailure`."""
        self._last_progress, residual_then = self.iterations, math.inf
        while not self._equation.has_converged(self._current):
            if self._equation.has_no_solution(self._current):
                raise NewtonFailure("the sources and sinks do not balance")
            self._least_residual = min(self._least_residual, self.residual)
            if self.residual < residual_then / 2:
                self._last_progress, residual_then = self.iterations, self.residual
            if self.iterations >= self._last_progress + _PATIENCE:
                raise NewtonFailure(f"the last {_PATIENCE} steps have made no progress")
            if self.iterations >= self._max_steps:
                raise NewtonFailure("its steps have reached the limit", "Raise max_iterations.")
            self._step()
            self.iterations += 1
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False
        self.is_isolated = self._equation.is_isolated(self._current)
        return True

    def _step(self) -> None:
        """Take one step by line search, or once that fails a bounded one, or one in pseudo-time."""
        if not self._strategy.damping:
            jacobian = self._equation.jacobian(self._current)
            if not self._strategy.bounded_steps and self._line_search(jacobian):
                return
            if self._bounded_step(jacobian):
                return
        elif isinstance(self._equation, ScalarNewtonProblem) and self._has_grown():
            self._skip_growth(self._equation)
            return
        self._pseudo_transient_step()

    def _has_grown(self) -> bool:
        """Tell whether the continuation has made the iterate a thousand times larger."""
        return 0 < 1e3 * self._max_norm(self._fallback) < self._max_norm(self._current.v)

    def _line_search(self, jacobian: Any) -> bool:
        """Halve Newton's step until the residual falls enough (Armijo's rule), and tell if it did.

        If it does not, a step to a lower energy will do, or once a restart from a multiple of the
        guess.
        """
        equation, current = self._equation, self._current
        direction = equation.newton_step(current, jacobian, 0.0)
        for length in 0.5 ** np.arange(_MAX_BACKTRACKS + 1):
            trial = equation.trial(current, length * direction)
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
        if isinstance(equation, ScalarNewtonProblem):
            if self._lower_energy(equation, direction, jacobian) or self._rescale_guess(equation):
                return True
            self._fallback = current.v
        is_near = current.residual < _NEAR_RESIDUAL
        self._strategy.bounded_steps = _BOUNDED_STEPS_NEAR if is_near else _BOUNDED_STEPS_FAR
        return False

    def _rescale_guess(self, equation: ScalarNewtonProblem) -> bool:
        """Restart from the multiple of the guess that lies on the Nehari manifold.

        This is tried only once. Return whether the iteration has restarted.
        """
        if self._strategy.is_rescaled:
            return False
        self._strategy.is_rescaled = True
        for factors in (_NEAR_FACTORS, _FAR_FACTORS):
            if (factor := _nehari_factor(equation, self._fallback, factors)) is not None:
                self._current = equation.evaluate(factor * self._fallback)
                return True
        return False

    def _lower_energy(
        self, equation: ScalarNewtonProblem, direction: Array, jacobian: Array
    ) -> bool:
        """If r nowhere increases with u, go to the least energy along a step, and return True.

        The defect is the energy's negative gradient, so bisection finds where it is orthogonal to
        the step.
        """
        if self._max_norm(np.maximum(jacobian, 0)) > 0:
            return False
        start = self._current.v
        target = start + direction
        equation.hold_at_zero(target)
        descent = equation.projected_defects(start, target - start)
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

    def _skip_growth(self, equation: ScalarNewtonProblem) -> None:
        """Go straight to the size at which a growing iterate would level off, if there is one."""
        factor = _nehari_factor(equation, self._current.v, _FAR_FACTORS[_FAR_FACTORS >= 0.25])
        if factor is None:
            raise NewtonFailure("u grows without bound")
        self._current = self._equation.evaluate(factor * self._current.v)
        self._fallback, self._strategy = self._current.v, _Strategy(is_rescaled=True)

    def _bounded_step(self, jacobian: Any) -> bool:
        """Take one of a limited number of short Newton steps, even if the residual grows.

        Return False if they are used up, or if the residual is not finite. The iterate then goes
        back to where the line search failed.
        """
        equation, current = self._equation, self._current
        damping = 0.0 if self._strategy.is_on_floor else equation.damping_of_bounded_step(jacobian)
        direction = equation.newton_step(current, jacobian, damping)
        radius = equation.trust_radius(current, self._fallback)
        trial = equation.trial(
            current, min(1, radius / (self._max_norm(direction) or 1)) * direction
        )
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
        equation, current, strategy = self._equation, self._current, self._strategy
        jacobian = equation.jacobian(current)
        strategy.damping = strategy.damping or equation.safe_damping(jacobian)
        for _ in range(12):
            trial = equation.trial(
                current, equation.newton_step(current, jacobian, strategy.damping)
            )
            if trial.norm < 3 * current.norm:
                if not trial.norm < current.norm:
                    self._require_above_round_off(jacobian)
                strategy.damping *= min(equation.relaxation * trial.norm / current.norm, 1.5)
                self._current = trial
                return
            strategy.damping *= 4
        raise NewtonFailure("every step leaves the range where the reaction is finite and smooth")

    def _require_above_round_off(self, jacobian: Any) -> None:
        """Raise `NewtonFailure` if the residual is so near round-off that it cannot fall."""
        if self._equation.is_at_round_off(self._current, jacobian):
            if self.residual <= self._rtol:
                advice = "The linearised equation is singular, as at a resonance."
                raise NewtonFailure("the residual is small, but not the error", advice)
            raise NewtonFailure("it has stalled", self._equation.advice_at_round_off(self._current))
        # A steep r looks like noise too, but Newton's method soon gets past it.
        is_noisy = self._equation.is_within_reaction_noise(self._current)
        self._noisy_steps += is_noisy
        if is_noisy and self._noisy_steps > _MAX_NOISY_STEPS:
            raise NewtonFailure(
                "it has stalled at the round-off in the reaction",
                "Write the reaction without cancellation, as with log1p and expm1, or set rtol = "
                f"{3 * self._least_residual:.0e}.",
            )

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


def _nehari_factor(equation: ScalarNewtonProblem, v: Array, factors: Array) -> float | None:
    """Find the t nearest to 1, within `factors`, for which v·defect(t·v) = 0, or return None.

    Then t·v lies on the Nehari manifold, as every solution does.
    """
    projected_defect = equation.projected_defects(np.zeros_like(v), v)
    signs = np.sign([projected_defect(t) for t in factors])
    roots = np.sqrt(factors[1:] * factors[:-1])[signs[1:] * signs[:-1] < 0]
    return min(roots.tolist(), key=lambda t: abs(math.log(t)), default=None)
