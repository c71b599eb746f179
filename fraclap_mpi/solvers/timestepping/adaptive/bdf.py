"""Backward differentiation formulas with a variable step and an order from 1 to 5.

At order k, the predictor P is the polynomial through the last k + 1 states. With f = −K·v + r + s,
and with ψ_j the time from the j-th last state to the step's end, the new state v solves

    P′ + σ·(v − P) = f(v),    σ = (1 − κ_k)·(1/ψ_1 + … + 1/ψ_k).

For κ = 0 that is the classical formula. The κ_k here give the numerical differentiation formulas
(NDF) of Shampine and Reichelt, SIAM J. Sci. Comput. 18 (1997), which allow longer steps. The step's
error is a known multiple of v − P. The same estimate for k − 1 and k + 1 chooses the order.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.timestepping.adaptive.base import AdaptiveScheme
from fraclap_mpi.solvers.timestepping.adaptive.corrector import Corrector, CorrectorMemory
from fraclap_mpi.solvers.timestepping.adaptive.history import StateHistory, extrapolation_weights
from fraclap_mpi.solvers.timestepping.adaptive.regrowth import can_regrow
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

MAX_ORDER = 5
_KAPPA = {1: -0.185, 2: -1 / 9, 3: -0.0823, 4: -0.0415, 5: 0.0}
# By order. Faster growth of the steps would make the formulas unstable.
_MAX_GROWTH = {1: 10.0, 2: 3.0, 3: 2.0, 4: 1.7, 5: 1.5}
_SAFETY = 0.8
# The corrector may leave this fraction of the error allowed.
_CORRECTOR_SHARE = 0.3
# A species' error is measured relative to a scale, normally its size. That scale is at least
# _PEAK_FLOOR times its largest size so far, and _PREDICTED_FLOOR times its predicted size. Neither
# lower bound applies to a species that has almost died out but can grow again.
_PEAK_FLOOR, _PREDICTED_FLOOR = 1e-14, 1e-9
# Whether a species can grow again is examined below this fraction of its largest size.
_DYING = 1e-6
# If r depends on u, the error scale is at most _CHANGE_WEIGHT times the species' total change so
# far. This cap never lowers the allowed error below _LEAST_CHANGE times the species' size.
_CHANGE_WEIGHT, _LEAST_CHANGE = 30, 1e-11
# A step shorter than about _VERY_SHORT_STEP·t is affected by the round-off of t. The error scale
# is then at least _VERY_SHORT_FLOOR times the larger of the species' peak and predicted sizes.
_VERY_SHORT_STEP, _VERY_SHORT_FLOOR = 1e-10, 1e-3
_EPSILON = float(np.finfo(float).eps)


class BackwardDifferences(AdaptiveScheme):
    """The adaptive scheme of the equations whose unknowns are real."""

    def __init__(
        self, system: SemiDiscreteSystem, schedule: Schedule, settings: SolverSettings
    ) -> None:
        super().__init__(system, schedule)
        self._states = StateHistory(system.linear.shape, MAX_ORDER + 1)
        self._corrector = Corrector(system, settings)
        self._work = np.empty((2, *system.linear.shape))
        # With the local error ε, order 5 takes about ε^(−1/6) steps, whose errors add up to
        # ε^(5/6).
        self._local_tolerance = 0.3 * schedule.tolerance ** (6 / 5)
        self._absolute_tolerances = np.broadcast_to(
            schedule.absolute_tolerance, len(system.species)
        )
        self._order, self._steps_at_order, self._failures = 1, 0, 0
        self._expected_sizes, self._predicted_until = np.zeros(len(system.species)), 0.0
        self._can_regrow = functools.lru_cache(1)(
            lambda peaks: can_regrow(system, np.array(peaks), schedule.end)
        )
        # The sum over the steps of each species' largest change, without and with the one on trial.
        self._change_so_far = self._change = np.zeros(len(system.species))
        self._is_reacting = system.reaction.depends_on_unknowns
        self._slope: Array | None = None  # dv/dt at a start, where there is no earlier state

    def start(self, v: Array) -> None:
        self._states[0][...] = v
        self._note_state(self.system.sizes(v))

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        states = self._states
        numbers = {
            "newest": states.newest,
            "lengths": states.lengths,
            "order": [self._order, self._steps_at_order],
            "expected": [self._expected_sizes.tolist(), self._predicted_until],
            "change": self._change_so_far.clip(max=1e300).tolist(),
            "corrector": dataclasses.asdict(self._corrector.memory),
        }
        stacks = {_state_name(age): states[age] for age in range(len(states))}
        return stacks, {**self.counters(), "bdf": numbers}

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        self.restore_counters(numbers)
        if stored := numbers.get("bdf"):  # after another scheme, it starts afresh from v
            self._states.newest, self._states.lengths = stored["newest"], stored["lengths"]
            self._order, self._steps_at_order = stored["order"]
            self._expected_sizes, self._predicted_until = (
                np.array(stored["expected"][0]),
                stored["expected"][1],
            )
            self._change_so_far = np.array(stored["change"])
            self._corrector.memory = CorrectorMemory(**stored["corrector"])
        for age in range(1, len(self._states)):
            self._states[age][...] = stacks.pop(_state_name(age))
        self.start(stacks.pop("v"))

    @property
    def v(self) -> Array:
        return self._states[0]

    def quadratic_form(self) -> float:
        linear = self.system.linear
        if not self._corrector.iterations:
            return linear.quadratic_form(self.v, linear.product(self.v))
        return self._corrector.quadratic_form(self.v)

    def advance(self) -> None:
        self._failures = 0
        if len(self._states) == 1 or self.system.jumps_at(self.v, self.time, self.schedule):
            self._restart()
        with np.errstate(all="ignore"):
            super().advance()

    def attempt(self, step: TimeStep) -> float:
        states, order, (predictor, rhs) = self._states, self._order, self._work
        if self._slope is not None:  # a state before the start, on the tangent there
            states[1][...], states.lengths = self.v - step.length * self._slope, [step.length]
        distances = states.distances(step.length, order + 1)
        value, slope = extrapolation_weights(distances)
        sigma = (1 - _KAPPA[order]) * float((1 / distances[:order]).sum())
        states.combine([np.r_[0, value], np.r_[0, sigma * value - slope]], self._work)
        states.trial[...] = predictor
        self._add_change(predictor)
        self._solve(states.trial, sigma, rhs, step.evaluation_time)
        self._add_change(states.trial)
        self._trial_sizes = self.system.sizes(states.trial)
        self._allowed = self._allowed_errors(np.maximum(self._sizes, self._trial_sizes), sigma)
        predictor -= states.trial
        return _error_constant(distances) * float(
            (self.system.max_norms(predictor) / self._allowed).max()
        )

    def accept(self, step: TimeStep, error: float) -> float:
        order, states = self._order, self._states
        self._steps_at_order += 1
        errors = {order: error}
        if self._steps_at_order > order:
            errors |= self._errors_at_other_orders(step)
        growth = {k: _growth(k, estimate) for k, estimate in errors.items()}
        self._change_order(max(growth, key=lambda k: growth[k]))
        states.accept_trial(step.length)
        self._change_so_far = self._change
        self._note_state(self._trial_sizes)
        self._slope = None
        # There is no Krylov method, so the counters hold evaluations of ∂r/∂u and corrections.
        self.newton_iterations, self.krylov_iterations = (
            self._corrector.linearisations,
            self._corrector.iterations,
        )
        return min(growth[self._order], 1.0 if self._failures else _MAX_GROWTH[self._order])

    def reject(self, step: TimeStep, error: float) -> float:
        self._failures += 1
        self._corrector.memory.contraction, order = 1.0, self._order
        factor = max(_growth(order, error), 0.1) if math.isfinite(error) else 0.25
        if math.isfinite(error):
            self._look_ahead()
        self._states.trial[...] = 0  # a NaN would spoil combinations that give it the weight 0
        if self._failures >= 2:
            self._change_order(max(order - 1, 1))
        return factor

    def _restart(self) -> None:
        """Begin at order 1, since no polynomial leads across a start or a jump in the data."""
        system, time = self.system, self.schedule.either_side(self.time)[1]
        self._order, self._steps_at_order, self._states.lengths = 1, 0, []
        system.linear.set_time(time)
        with np.errstate(all="ignore"):
            self._slope = np.nan_to_num(
                system.forcing(self.v, time) - system.linear.product(self.v)
            )
            # The first step changes no species by more than the root of the tolerance.
            lifetimes = self._sizes / system.max_norms(self._slope)
        lifetime = lifetimes.min(where=self._sizes > 0, initial=math.inf)
        longest = max(math.sqrt(self._local_tolerance) * lifetime, 1e-10 * self.time)
        self.clock.change_dt(min(self.clock.dt, float(longest)))

    def _solve(self, v: Array, sigma: float, rhs: Array, time: float) -> None:
        """Correct a guess in place."""

        def accuracy(sizes: Array) -> Array:
            return _CORRECTOR_SHARE * self._allowed_errors(sizes, sigma)

        self._corrector.solve(v, sigma, rhs, time, self._sizes, accuracy, self._is_nonnegative)

    def _add_change(self, new: Array) -> None:
        """Count a step to a new state towards the change so far, while that still matters."""
        if (_CHANGE_WEIGHT * self._change_so_far < self._sizes).any() or not self._sizes.all():
            self._change = self._change_so_far + self.system.max_norms(new - self.v)
        else:
            self._change = self._change_so_far + math.inf

    def _allowed_errors(self, sizes: Array, sigma: float) -> Array:
        """Return the error that a step may make in each species, for species of these sizes."""
        floors = np.where(
            self._needs_relative_accuracy,
            0.0,
            np.maximum(_PEAK_FLOOR * self.peaks, _PREDICTED_FLOOR * self._expected_sizes),
        )
        if sigma * _VERY_SHORT_STEP * self.time > 1:
            floors = _VERY_SHORT_FLOOR * np.maximum(self.peaks, self._expected_sizes)
        # A state that has hardly changed may be unstable, and then its small change is what counts.
        change = np.maximum(
            _CHANGE_WEIGHT * self._change, _LEAST_CHANGE / self._local_tolerance * sizes
        )
        scales = np.maximum(np.where(self._is_reacting, np.minimum(sizes, change), sizes), floors)
        allowed = self._local_tolerance * scales + self._absolute_tolerances
        allowed += 100 * _EPSILON * np.abs(self.system.background.ravel())  # the rounding of u
        # No step can be more exact than the round-off in the terms of r, as in r = a − b for a = b.
        if steepest := self._corrector.memory.largest_jacobian:
            allowed += 100 * _EPSILON * (steepest @ sizes) / (sigma + np.diagonal(steepest))
        return np.asarray(allowed + 1e-280)

    def _look_ahead(self) -> None:
        """Find the size that a species is heading for, if a rejected step raised it from nothing.

        Such a species has no size of its own to measure errors against. One backward Euler step
        to the next stop tells its order of magnitude.
        """
        reached = self._trial_sizes
        is_new = np.maximum(self.peaks, _PREDICTED_FLOOR * self._expected_sizes) < 1e-2 * reached
        if not is_new.any():
            return
        step = self.clock.next_adaptive_step(self.schedule, self.system.events, self.schedule.end)
        if step.end > self._predicted_until:
            self._predicted_until, trial = step.end, self._states.trial
            trial[...] = self.v
            with suppress(ConvergenceError):
                self._solve(trial, 1 / step.length, self.v / step.length, step.evaluation_time)
                reached = np.maximum(reached, self.system.sizes(trial))
        self._expected_sizes = np.maximum(
            self._expected_sizes, np.where(self.peaks < 1e-2 * reached, reached, 0)
        )

    def _errors_at_other_orders(self, step: TimeStep) -> dict[int, float]:
        """Estimate the errors that the orders next to the current one would have made."""
        states, highest = self._states, min(MAX_ORDER, len(self._states) - 1)
        orders = [k for k in (self._order - 1, self._order + 1) if 1 <= k <= highest]
        distances = [states.distances(step.length, k + 1) for k in orders]
        misses = self._work[: len(orders)]
        states.combine([np.r_[-1, extrapolation_weights(d)[0]] for d in distances], misses)
        return {
            k: _error_constant(d) * float((self.system.max_norms(miss) / self._allowed).max())
            for k, d, miss in zip(orders, distances, misses, strict=True)
        }

    def _change_order(self, order: int) -> None:
        """Use this order for the next step."""
        if order != self._order:
            self._order, self._steps_at_order = order, 0

    def _note_state(self, sizes: Array) -> None:
        """Record each species' size and sign in the current state."""
        self._sizes, self._is_nonnegative = sizes, self.system.extremes(self.v)[:, 0] >= 0
        self.peaks = np.maximum(self.peaks, self._sizes)
        self._needs_relative_accuracy = (self._sizes > 0) & (self._sizes < _DYING * self.peaks)
        if self._needs_relative_accuracy.any():
            # Powers of 2 change seldom, so that the answer can be reused.
            rounded_peaks = np.ldexp(np.sign(self.peaks), np.frexp(self.peaks)[1])
            self._needs_relative_accuracy &= self._can_regrow(tuple(rounded_peaks))


def _error_constant(distances: Array) -> float:
    """Return a step's error over v − P. For equal steps it is κ_k·(1 + … + 1/k) + 1/(k + 1).

    For some unequal steps the two terms cancel, but the errors of higher order do not. So the
    result is at least 0.39 times the second term, the smallest such ratio for equal steps (k = 3).
    """
    classical = distances[0] / distances[-1]
    numerical = _KAPPA[len(distances) - 1] * (distances[0] / distances[:-1]).sum()
    return float(max(abs(numerical + classical), 0.39 * classical))


def _growth(order: int, error: float) -> float:
    """Return the factor on the step's length that would bring its error to just below 1."""
    return float(_SAFETY * max(error, 1e-30) ** (-1 / (order + 1)))


def _state_name(age: int) -> str:
    """Return the name of a past state in a checkpoint."""
    return f"past-{age}" if age else "v"
