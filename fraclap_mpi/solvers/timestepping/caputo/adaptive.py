"""Steps for Caputo's derivative that follow a tolerance.

The *curvature* of a step of length h is its difference from an embedded solution of order 1, and is
about 0.2·h²·v″. The error of the whole run goes like h² too, so bounding the curvature makes that
error proportional to the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.timestepping import diagnosis
from fraclap_mpi.solvers.timestepping.adaptive.base import AdaptiveScheme
from fraclap_mpi.solvers.timestepping.caputo.base import CaputoScheme
from fraclap_mpi.solvers.timestepping.caputo.history import GAMMA_EULER, GAMMA_SDIRK2
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# The relative accuracy of the sum of exponentials, and so the least tolerance that can be met.
LEAST_TOLERANCE = 1e-6
_SAFETY, _MAX_GROWTH = 0.85, 3.0
# A species' error is measured against the largest of its size, _PEAK_FLOOR times its largest size
# so far, and _EXPECTED_FLOOR times the size that it is expected to reach if it starts near 0.
_PEAK_FLOOR, _EXPECTED_FLOOR = 1e-6, 1e-3
# A jump in the data can start a transient that is too fast for the round-off of t. A step below
# this fraction of t may pass over it, since the method is L-stable.
_VERY_SHORT_STEP = 1e-10
# The bound on μ/σ, for the Jacobian's rate of growth μ and the stage's shift σ. At μ/σ = 1 the
# stage's equation is singular.
_MOST_GROWTH = 0.9
_EPSILON = float(np.finfo(float).eps)


class AdaptiveCaputo(CaputoScheme, AdaptiveScheme):
    """Alexander's method of order 2, with steps that adapt."""

    def __init__(
        self, system: SemiDiscreteSystem, schedule: Schedule, settings: SolverSettings, order: float
    ) -> None:
        rtol = min(settings.rtol, schedule.tolerance / 100)
        super().__init__(system, schedule, replace(settings, rtol=rtol), order)
        self._sign_guard.accuracy = min(1e-5, schedule.tolerance / 100)
        self._expected_sizes, self._predicted_until = np.zeros(len(system.species)), 0.0
        self._may_grow = True
        # The run's error is about 0.2·β times the curvature, and more where errors add up.
        self._allowed_curvature = min(2 * schedule.tolerance / math.sqrt(max(order, 0.04)), 0.1)

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        stacks, numbers = super().export_state()
        expected = [self._expected_sizes.tolist(), self._predicted_until]
        return stacks, {**numbers, **self.counters(), "expected": expected}

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        super().import_state(stacks, numbers)
        self.restore_counters(numbers)
        if stored := numbers.get("expected"):
            self._expected_sizes, self._predicted_until = np.array(stored[0]), stored[1]

    def advance(self) -> None:
        self._notice_jump()
        self._may_grow = True
        with np.errstate(all="ignore"):
            super().advance()
        self._warn_if_jump_unresolved()

    def attempt(self, step: TimeStep) -> float:
        self._stages = stages = self._try_step(step, GAMMA_SDIRK2)
        error = float((self.system.max_norms(stages.curvature) / self._allowed_errors()).max())
        if step.length < _VERY_SHORT_STEP * step.start:
            error = min(error, (_SAFETY / _MAX_GROWTH) ** 2)
        # A disturbance with D^β e = μ·e grows like exp(z·t), where z^β = μ. However small it is, a
        # step must follow that growth, or it would be damped away.
        longest = min(math.sqrt(5 * self.schedule.tolerance), 1)  # the z·h that is allowed
        allowed = stages.sigma * min((GAMMA_SDIRK2 * longest) ** self.order, _MOST_GROWTH)
        ratio = self._trial_rates(step, fast=allowed / 2).fastest_growth / allowed
        return max(error, min(max(ratio, 0), 1e3) ** min(2 / self.order, 20))

    def accept(self, step: TimeStep, error: float) -> float:
        self._accept_trial(self._stages)
        del self._stages
        return min(_growth(error), _MAX_GROWTH if self._may_grow else 1.0)

    def reject(self, step: TimeStep, error: float) -> float:
        self._may_grow = False
        if not math.isfinite(error):
            return 0.1
        self._look_ahead()
        return max(_growth(error), 0.1)

    def advice(self) -> str:
        length = self.clock.last_length or self.clock.dt
        response = 1 / self._history.kernel.symbol(1 / length)
        return (
            self._remedy
            or diagnosis.undefined_data(self)
            or f"So {diagnosis.cause_of_standstill(self, response)}"
        )

    def _solve_stage(self, sigma: float, rhs: Array, time: float) -> None:
        """Prefer the sign guard's solver if there may be stiff couplings, poles or roots."""
        system, newton, guard = self.system, self._newton, self._sign_guard
        if len(system.species) == 1 and system.reaction.is_smooth:
            super()._solve_stage(sigma, rhs, time)
            return
        # Once it has been negative, a species' history can take it there again.
        guard.is_nonnegative &= system.extremes(self.v)[:, 0] >= 0
        guard.solve(newton.v, sigma, rhs, time, self.peaks)
        system.linear.multiply(newton.v, newton.product)

    def _allowed_errors(self) -> Array:
        """Return the curvature that the trial step may have in each species."""
        system, schedule = self.system, self.schedule
        floors = np.maximum(_PEAK_FLOOR * self.peaks, _EXPECTED_FLOOR * self._expected_sizes)
        sizes = np.max([system.sizes(self.v), system.sizes(self._newton.v), floors], axis=0)
        round_off = 100 * _EPSILON * np.abs(system.background.ravel()) + 1e-280
        return np.asarray(self._allowed_curvature * sizes + schedule.absolute_tolerance + round_off)

    def _look_ahead(self) -> None:
        """Estimate the size that a species will reach, if a rejected step raised it from near 0.

        Two backward Euler steps to the next snapshot, switch or the end give its order of
        magnitude.
        """
        reached = self.system.sizes(self._newton.v)
        known = np.maximum(self.peaks, _EXPECTED_FLOOR * self._expected_sizes)
        if not (is_new := known < 1e-2 * reached).any():
            return
        step = self.clock.next_adaptive_step(self.schedule, self.system.events, self.schedule.end)
        if step.end > self._predicted_until:
            self._predicted_until = step.end
            with suppress(ConvergenceError):
                self._try_step(step, GAMMA_EULER)
                reached = np.maximum(reached, self.system.sizes(self._newton.v))
        self._expected_sizes = np.maximum(self._expected_sizes, reached * is_new)


def _growth(error: float) -> float:
    """Return the factor on the step's length that would bring its error to just below 1."""
    return _SAFETY / math.sqrt(max(error, 1e-30))
