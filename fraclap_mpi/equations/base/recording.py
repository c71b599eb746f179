"""The time loop's callbacks that keep a run's records: in memory, or in a run directory."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from fraclap_mpi.errors import StorageError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.timestepping.loop import TimeLoop


class MemoryRecorder:
    """Collects the rows of diagnostics in `columns`."""

    def __init__(self, loop: TimeLoop) -> None:
        self._loop = loop
        self.columns: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def record(self) -> None:
        """Append the current row."""
        for name, value in self._loop.row.items():
            self.columns[name].append(value)


class DirectoryRecorder:
    """Writes diagnostics, snapshots and checkpoints to a run directory. Collective.

    `fields` returns the current solution, by the name of each species.
    """

    def __init__(self, loop: TimeLoop, run: Run, fields: Callable[[], dict[str, Field]]) -> None:
        self._loop, self._scheme, self._run, self._fields = loop, loop.scheme, run, fields
        self._first_step = loop.scheme.clock.step
        self._series = run.open_time_series(self._first_step)
        run.checkpoint_policy.restart_clock()

    def record(self) -> None:
        """Write the current row, and a snapshot if one is due, and report the progress."""
        scheme, run, row = self._scheme, self._run, self._loop.row
        step, time, left = scheme.clock.step, scheme.time, scheme.steps_left
        self._series.add_row(row)
        every = run.output.snapshot_every
        is_due_by_count = every and (step % every == 0 or not left)
        if is_due_by_count or scheme.clock.is_at_a_stop(scheme.schedule):
            self._series.add_snapshot(self._fields(), run.attributes(step=step, time=time))
        mass = next(name for name in row if name.startswith("mass"))
        progress = {"steps": step, "time": time, "end": scheme.schedule.end, **scheme.statistics}
        text = f"t = {time:.6g}, {mass} = {row[mass]:.6g}"
        run.report(step, step + left, text, **progress, iterations=self._loop.krylov_iterations)

    def checkpoint_if_due(self) -> None:
        """Write a checkpoint if one is due, and raise `Interrupted` if the run must also stop."""
        step = self._scheme.clock.step
        # Every launch takes a step first, so that a job that is requeued again and again advances.
        is_under_way = step > self._first_step and self._scheme.steps_left
        if is_under_way and self._run.checkpoint_policy.checkpoint_is_due(step):
            self.checkpoint()
            self._run.stop_if_asked()

    def checkpoint(self) -> None:
        """Write a checkpoint of the current step."""
        step, time = self._scheme.clock.step, self._scheme.time
        self._series.flush_to_disk()
        checkpoint = Checkpoint(step, *self._loop.checkpoint())
        self._run.save_checkpoint(checkpoint, self._fields(), step=step, time=time)

    def try_checkpoint(self) -> bool:
        """Write a checkpoint if the disk allows it, and tell whether it did."""
        with suppress(StorageError):  # the older checkpoints still stand
            self.checkpoint()
            return True
        return False
