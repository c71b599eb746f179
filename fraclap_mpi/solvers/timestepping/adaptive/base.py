"""What all schemes with adaptive steps share: the search for a step that is accepted."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.solvers.timestepping import diagnosis
from fraclap_mpi.solvers.timestepping.adaptive.pulses import up_to_first_pulse
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# Proposed lengths are rounded down to powers of 2^(1/8). So round-off hardly ever changes one, and
# runs on different numbers of ranks take the same steps.
_LENGTHS_PER_OCTAVE = 8
# A step below this fraction of the time so far is lost in the round-off of t.
_SHORTEST_STEP = 1e-13
# A run has stalled if over 20 % of 2000 tries fail, and they gain under 0.1 % of the time elapsed
# or left, whichever is less. That happens where r pushes u towards a jump or a pole from both
# sides.
_WINDOW, _MANY_FAILURES, _LITTLE_PROGRESS = 2000, 0.2, 1e-3


class AdaptiveScheme(TimeScheme):
    """A scheme that estimates each step's error, and tries again shorter if that is too large.

    The clock's dt is the length that it will try next.
    """

    def __init__(self, system: SemiDiscreteSystem, schedule: Schedule) -> None:
        super().__init__(system, schedule)
        self.rejected_steps = 0
        self._window_start: list[float] = [0, 0, 0.0]  # the tries, the failures and the time then

    @abstractmethod
    def attempt(self, step: TimeStep) -> float:
        """Compute a step and return its error over the one allowed, or raise `ConvergenceError`."""

    @abstractmethod
    def accept(self, step: TimeStep, error: float) -> float:
        """Make the last attempt the current state, and return by what factor the next may grow."""

    @abstractmethod
    def reject(self, step: TimeStep, error: float) -> float:
        """Drop the last attempt, and return the factor by which to shorten it."""

    def advance(self) -> None:
        clock, length, now = self.clock, self.clock.dt, self.time
        cause: object = "the error stays above the tolerance"
        shortest = _SHORTEST_STEP * now or 1e-100 * self.schedule.end
        while length >= shortest and not self._has_stalled():
            step = clock.next_adaptive_step(
                self.schedule, self.system.events, min(length, self.schedule.max_dt)
            )
            step = up_to_first_pulse(self.system, self.schedule, self.v, step)
            try:
                error = self.attempt(step)
            except ConvergenceError as failure:
                cause, error = failure, math.inf
            if error <= 1:
                clock.dt = rounded_down(step.length * self.accept(step, error))
                clock.record(step)
                return
            self.rejected_steps += 1
            length = rounded_down(step.length * self.reject(step, error))
        raise self.failure(f"with steps as short as {length:.1e}, {cause}")

    def advice(self) -> str:
        return diagnosis.undefined_data(self) or f"So {diagnosis.cause_of_standstill(self)}"

    @property
    def statistics(self) -> dict[str, float]:
        return {"rejected_steps": self.rejected_steps}

    def counters(self) -> dict[str, Any]:
        """Return the numbers of this class that a checkpoint must hold."""
        return {"control": {"rejected": self.rejected_steps, "window": self._window_start}}

    def restore_counters(self, numbers: Mapping[str, Any]) -> None:
        """Take up what `counters` returned. A run with fixed steps has none."""
        stored = numbers.get("control", {})
        self.rejected_steps = stored.get("rejected", 0)
        tries = self.clock.step + self.rejected_steps
        self._window_start = stored.get("window", [tries, self.rejected_steps, self.time])

    def _has_stalled(self) -> bool:
        """Tell whether the last window of tries barely advanced the time, and often failed.

        It is False until the window is full. Then the window is judged, and the next one begins.
        """
        tries, failures, time = self._window_start
        if self.clock.step + self.rejected_steps < tries + _WINDOW:
            return False
        self._window_start = [tries + _WINDOW, self.rejected_steps, self.time]
        is_slow = self.time - time < _LITTLE_PROGRESS * min(
            self.schedule.end - self.time, self.time
        )
        return is_slow and self.rejected_steps - failures > _MANY_FAILURES * _WINDOW


def rounded_down(length: float) -> float:
    """Round a length down to a power of 2^(1/8)."""
    exponent = math.floor(_LENGTHS_PER_OCTAVE * math.log2(length) + 1e-3)
    return float(2 ** (exponent / _LENGTHS_PER_OCTAVE))
