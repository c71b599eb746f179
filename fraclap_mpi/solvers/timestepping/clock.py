"""Where in time a run is, and where its next step ends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fraclap_mpi.errors import InputError, require_flag, require_number, require_positive
from fraclap_mpi.expressions.time_events import TimeEvents

# A step that ends within this fraction of dt from a stop ends on that stop.
_SAME_TIME = 1e-7
# Two times with this relative difference count as equal.
_ROUND_OFF = 1e-12
# Data that jumps at a time t has its one-sided values at t·(1 ± this).
_ONE_SIDED = 4 * _ROUND_OFF


@dataclass
class Schedule:
    """How a run is to step through time, as the user has asked."""

    dt: float
    end: float
    damped_start: bool = False
    tolerance: float = 0.0  # if it is not 0, steps adapt, and dt is only the first
    stops: Sequence[float] = ()  # increasing times, on each of which a step must end
    absolute_tolerance: Sequence[float] = (0.0,)  # one for all species, or one for each
    max_dt: float = math.inf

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
        self.absolute_tolerance = [
            require_number("absolute_tolerance", value) for value in self.absolute_tolerance
        ]
        if min(self.absolute_tolerance) < 0:
            raise InputError("absolute_tolerance cannot be negative. Use 0 for the default.")
        if self.max_dt != math.inf:
            self.max_dt = require_positive("max_dt", self.max_dt)
            self.dt = min(self.dt, self.max_dt)
        if self.end / (self.max_dt if self.tolerance else math.inf) > 1e9:
            raise InputError(
                f"max_dt = {self.max_dt:g} needs over 10^9 steps to end = {self.end:g}."
            )
        if self.end / self.dt > 1e9 and not self.tolerance:
            raise InputError(f"dt = {self.dt:g} needs over 10^9 steps to end = {self.end:g}.")

    def either_side(self, time: float) -> tuple[float, float]:
        """Return the times just before and just after one, as far as they lie within the run."""
        offset = _ONE_SIDED * time or 1e-100 * self.end
        return max(time - offset, 0.0), min(time + offset, self.end)

    def has_stop_at(self, time: float) -> bool:
        """Tell whether a time is one of the stops, but for round-off."""
        return any(abs(stop - time) <= _ROUND_OFF * stop for stop in self.stops)


@dataclass
class TimeStep:
    """The interval of one step. Its length differs from end − start by 1e-7·dt at most."""

    start: float
    end: float
    length: float
    is_regular: bool = False  # whether it ends on a multiple of dt, counted from the clock's origin
    uses_left_limit: bool = False  # whether the data may jump at its end

    @property
    def evaluation_time(self) -> float:
        """The time at which the data has the values that hold at the end of this step."""
        offset = min(_ONE_SIDED * self.end, self.length / 2)
        return self.end - offset if self.uses_left_limit else self.end


@dataclass
class Clock:
    """The number and the time of the current step. Checkpoints store these attributes by name.

    Times are counted from an *origin*, the last irregular step, so that round-off does not add up.
    """

    dt: float
    step: int = 0
    origin_step: int = 0
    origin_time: float = 0.0
    last_length: float = 0.0

    @property
    def now(self) -> float:
        """The time of the current step."""
        return self._time_at(self.step)

    def steps_to(self, end: float) -> int:
        """Count the steps of dt up to `end`. The last is shorter if dt does not divide the time."""
        steps = math.ceil((end - self.now) / self.dt - _SAME_TIME)
        # However short a run is, it takes one step.
        return max(steps, int(self.step == 0 and end > 0))

    def is_at_a_stop(self, schedule: Schedule) -> bool:
        """Tell whether the current time is one of the schedule's stops."""
        times = (self.now,) if self.steps_to(schedule.end) else (self.now, schedule.end)
        return any(map(schedule.has_stop_at, times))

    def change_dt(self, dt: float) -> None:
        """Let steps of another length begin at the current time."""
        if dt != self.dt:
            self.origin_time, self.origin_step, self.dt = self.now, self.step, dt

    def next_fixed_step(self, schedule: Schedule, events: TimeEvents) -> TimeStep:
        """Return a step of dt, or a shorter one that ends on the next stop or switch."""
        start, end, stop = self.now, self._time_at(self.step + 1), self._next_stop(schedule)
        after_start, horizon = schedule.either_side(start)[1], min(end + _SAME_TIME * self.dt, stop)
        stop = events.first(after_start, horizon, switches_only=True) or stop
        if end - stop > _SAME_TIME * self.dt:
            return TimeStep(start, stop, stop - start)
        if stop - end > _SAME_TIME * self.dt:
            return TimeStep(start, end, self.dt, is_regular=True)
        # It ends exactly on the stop, since users' functions may not be defined an instant later.
        return TimeStep(start, stop, self.dt, is_regular=stop in (end, schedule.end))

    def next_adaptive_step(self, schedule: Schedule, events: TimeEvents, length: float) -> TimeStep:
        """Return a step of at most this length that does not pass the next stop or event.

        Near one, two equal steps take the place of a long one and a very short one.
        """
        start, stop = self.now, self._next_stop(schedule)
        stop = events.first(schedule.either_side(start)[1], min(start + 2 * length, stop)) or stop
        if stop - start < length * (1 + _ROUND_OFF) + _ONE_SIDED * stop:
            return TimeStep(start, stop, stop - start, uses_left_limit=True)
        end = start + min(length, (stop - start) / 2)
        return TimeStep(start, end, end - start)

    def record(self, step: TimeStep) -> None:
        """Move on to the end of a step that has been taken."""
        self.step, self.last_length = self.step + 1, step.length
        if not step.is_regular:
            self.origin_step, self.origin_time = self.step, step.end

    def _time_at(self, step: int) -> float:
        """Return a step's time, as a short decimal if one lies within round-off: 3 × 0.1 is 0.3."""
        if step == self.origin_step:
            return self.origin_time
        time = self.origin_time + (step - self.origin_step) * self.dt
        decimal = float(f"{time:.12g}")
        return decimal if abs(decimal - time) <= 2 * math.ulp(time) else time

    def _next_stop(self, schedule: Schedule) -> float:
        """Return the first stop after the current time, or else the end."""
        now, end = self.now, schedule.end
        stop = next((stop for stop in schedule.stops if stop - now > _ROUND_OFF * stop), end)
        return stop if end - stop > _ROUND_OFF * end else end
