"""Where in time a run is, and where its next step ends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fraclap_mpi.errors import (
    InputError,
    require_flag,
    require_number,
    require_positive,
)

# A goal within this fraction of dt from a step's time is that time.
_SAME_TIME = 1e-7
# Two times that differ by this share are one.
_ROUND_OFF = 1e-12


@dataclass
class Schedule:
    dt: float
    end: float
    damped_start: bool = False
    tolerance: float = 0.0  # for adaptive steps, of which dt is the first
    stops: Sequence[float] = ()  # rising times that steps end on

    def __post_init__(self) -> None:
        self.dt, self.end = require_positive("dt", self.dt), require_number("end", self.end)
        self.damped_start = require_flag("damped_start", self.damped_start)
        if self.end < 0:
            raise InputError(f"end = {self.end:g} lies before the start. Runs start at t = 0.")
        self.tolerance = require_number("tolerance", self.tolerance)
        if self.tolerance and not 1e-10 <= self.tolerance < 1:
            raise InputError(
                f"tolerance = {self.tolerance:g} is out of range. Choose 1e-10 <= tolerance < 1, "
                "or 0 for fixed steps."
            )
        if self.end / self.dt > 1e9 and not self.tolerance:
            raise InputError(f"dt = {self.dt:g} needs over 10^9 steps to end = {self.end:g}.")


@dataclass
class Span:
    now: float
    then: float
    length: float
    is_regular: bool = False  # it keeps to the multiples of dt


@dataclass
class Clock:
    """Times count from the last change of step length, so that no round-off adds up."""

    dt: float
    step: int = 0
    origin_step: int = 0
    origin_time: float = 0.0
    last_length: float = 0.0

    def time_at(self, step: int) -> float:
        """A short decimal where one lies within round-off: 3 × 0.1 is 0.3."""
        if step == self.origin_step:
            return self.origin_time
        time = self.origin_time + (step - self.origin_step) * self.dt
        decimal = float(f"{time:.12g}")
        return decimal if abs(decimal - time) <= 2 * math.ulp(time) else time

    def steps_to(self, end: float) -> int:
        """How many steps of dt are left. The last is shorter if dt does not divide the time."""
        ratio = (end - self.time_at(self.step)) / self.dt
        return max(math.ceil(ratio - _SAME_TIME), int(self.step == 0 and end > 0))

    def is_at_a_stop(self, schedule: Schedule) -> bool:
        now = self.time_at(self.step)
        times = (now,) if self.steps_to(schedule.end) else (now, schedule.end)
        return any(abs(stop - t) <= _ROUND_OFF * stop for stop in schedule.stops for t in times)

    def change_to(self, dt: float) -> None:
        if dt != self.dt:
            self.origin_time, self.origin_step, self.dt = self.time_at(self.step), self.step, dt

    def fixed_span(self, schedule: Schedule) -> Span:
        now, then, goal = self.time_at(self.step), self.time_at(self.step + 1), self._goal(schedule)
        if then - goal > _SAME_TIME * self.dt:
            return Span(now, goal, goal - now)
        if goal - then > _SAME_TIME * self.dt:
            return Span(now, then, self.dt, is_regular=True)
        # Users' functions may not be defined an instant later.
        return Span(now, goal, self.dt, is_regular=goal in (then, schedule.end))

    def free_span(self, schedule: Schedule, length: float) -> Span:
        """At most so long. Two equal steps reach a goal, in place of a long one and a sliver."""
        now, goal = self.time_at(self.step), self._goal(schedule)
        if goal - now < length * (1 + _SAME_TIME):
            return Span(now, goal, goal - now)
        then = now + min(length, (goal - now) / 2)
        return Span(now, then, then - now)

    def record(self, span: Span) -> None:
        self.step, self.last_length = self.step + 1, span.length
        if not span.is_regular:
            self.origin_step, self.origin_time = self.step, span.then

    def _goal(self, schedule: Schedule) -> float:
        now, end = self.time_at(self.step), schedule.end
        ahead = (stop for stop in schedule.stops if stop - now > _ROUND_OFF * stop)
        stop = next(ahead, end)
        return stop if end - stop > _ROUND_OFF * end else end
