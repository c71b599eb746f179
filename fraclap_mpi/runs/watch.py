"""Decides, on all ranks alike, when a run checkpoints and when it stops."""

from __future__ import annotations

import signal
from time import monotonic

import numpy as np

from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.output import Output

# Until a checkpoint has been timed, assume a slow disk.
_ASSUMED_BYTES_PER_SECOND = 1e8
_SECONDS_TO_EXIT = 1.0


class Watch:
    """`started` is when the wall-clock budget began, on the monotonic clock."""

    def __init__(self, grid: Grid, output: Output, started: float) -> None:
        self._comm, self._output, self._started = grid.comm, output, started
        self._checkpoint_cost = 24 * grid.size / _ASSUMED_BYTES_PER_SECOND
        self._longest_step = 0.0
        self._last_poll = self._last_checkpoint = monotonic()
        self.stop_reason: str | None = None

    def restart_clock(self) -> None:
        """Set-up is over, and must not count as a step."""
        self._last_poll = monotonic()

    def checkpoint_is_due(self, step: int) -> bool:
        """Collective, once a step. It sets `stop_reason` if the run must also stop."""
        now, output = monotonic(), self._output
        self._longest_step = max(self._longest_step, now - self._last_poll)
        self._last_poll = now
        reserve = 2 * (self._longest_step + self._checkpoint_cost)
        reserve += min(_SECONDS_TO_EXIT, output.wall_seconds / 5)
        out_of_time = 0 < output.wall_seconds <= now - self._started + reserve
        interval_over = 0 < output.checkpoint_seconds <= now - self._last_checkpoint
        flags = np.array([signals.take(), out_of_time, interval_over], np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        if flags[0]:
            self.stop_reason = f"received {signal.Signals(int(flags[0])).name}"
        elif flags[1]:
            self.stop_reason = f"the budget of {output.wall_seconds:g} s is nearly used up"
        counted = output.checkpoint_every > 0 and step % output.checkpoint_every == 0
        return counted or bool(flags.any())

    def checkpoint_written(self, seconds: float) -> None:
        self._checkpoint_cost = seconds
        self._last_poll = self._last_checkpoint = monotonic()
