"""Decides, on all ranks alike, when a run checkpoints and when it stops."""

from __future__ import annotations

import signal
from time import monotonic

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.output import Output

# Until a checkpoint has been timed, assume a slow disk, but at most a fraction of the budget.
_ASSUMED_BYTES_PER_SECOND = 1e8
_LARGEST_ASSUMED_FRACTION = 0.1
_SECONDS_TO_EXIT = 1.0


class CheckpointPolicy:
    """Times the checkpoints and the stop, by the step count, the clock and any signals.

    `started` is when the wall-time budget began, on the monotonic clock. `checkpoint_cost` is in
    seconds, and None until this or an earlier launch has measured it.
    """

    def __init__(self, grid: Grid, output: Output, started: float) -> None:
        self._comm, self._output, self._started = grid.comm, output, started
        slow_disk = 24 * grid.size / _ASSUMED_BYTES_PER_SECOND  # the seconds for three fields
        self._assumed_cost = min(slow_disk, _LARGEST_ASSUMED_FRACTION * output.wall_seconds)
        self.checkpoint_cost: float | None = None
        self._longest_step = 0.0
        self._last_poll = self._last_checkpoint = monotonic()
        self.stop_reason: str | None = None
        self.is_out_of_time = False

    @property
    def seconds_left(self) -> float:
        """The time that remains of the wall-time budget."""
        return self._output.wall_seconds - (monotonic() - self._started)

    def restart_clock(self) -> None:
        """Start timing the first step, so that the set-up does not count as part of it."""
        self._last_poll = monotonic()

    def checkpoint_is_due(self, step: int) -> bool:
        """Decide whether to checkpoint now, and set `stop_reason` if the run must also stop.

        Call it once a step. Collective.
        """
        now, output = monotonic(), self._output
        self._longest_step = max(self._longest_step, now - self._last_poll)
        self._last_poll = now
        out_of_time = output.wall_seconds > 0 and self.seconds_left <= self._seconds_to_reserve()
        interval_over = 0 < output.checkpoint_seconds <= now - self._last_checkpoint
        flags = np.array([signals.take(), out_of_time, interval_over], np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        self.is_out_of_time = bool(flags[1])
        if flags[0]:
            self.stop_reason = f"received {signal.Signals(int(flags[0])).name}"
        elif self.is_out_of_time:
            self.stop_reason = f"the budget of {output.wall_seconds:g} s is nearly used up"
        is_due_by_count = output.checkpoint_every > 0 and step % output.checkpoint_every == 0
        return is_due_by_count or bool(flags.any())

    def checkpoint_written(self, seconds: float) -> None:
        """Record that a checkpoint has just been written, and how long that took."""
        # One quick checkpoint does not show that the disk has become quick.
        self.checkpoint_cost = max(seconds, (self.checkpoint_cost or 0) / 2)
        self._last_poll = self._last_checkpoint = monotonic()

    def _seconds_to_reserve(self) -> float:
        """Return how long before the end of the budget the run must stop.

        That is twice the time of a step and a checkpoint, or less where this would leave no time to
        work, plus a moment to exit.
        """
        budget = self._output.wall_seconds
        cost = self._assumed_cost if self.checkpoint_cost is None else self.checkpoint_cost
        needed = self._longest_step + cost
        return min(2 * needed, max(budget / 2, 1.25 * needed)) + min(_SECONDS_TO_EXIT, budget / 5)
