"""`Run`, through which a solve writes to its run directory and resumes from it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from time import monotonic
from typing import Any

from fraclap_mpi.errors import FraclapError, Interrupted
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import format_shape
from fraclap_mpi.parallel.collective import on_root, timed_barrier
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.runs import ownership, signals
from fraclap_mpi.runs.checkpoint_policy import CheckpointPolicy
from fraclap_mpi.runs.checkpoints import Checkpoint, CheckpointStore
from fraclap_mpi.runs.directory import format_order, write_json
from fraclap_mpi.runs.lock import LOCK_NAME, Lock, LockLost
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.runs.series import TimeSeries
from fraclap_mpi.runs.summary import RunMetadata, Summary
from fraclap_mpi.runs.throttle import Throttle
from fraclap_mpi.storage import field_store, file_system
from fraclap_mpi.storage.parallel_writer import require_shared_folder
from fraclap_mpi.storage.safe_reading import DamagedFileError

_log = logging.getLogger(__name__)
_SUMMARY_SECONDS = 2.0  # the shortest pause between two updates of summary.json


class Run:
    """A locked run directory, to which one solve writes its checkpoints, summary, log and result.

    Make one with `open`. A solve first asks for a `stored_result` and the `newest_checkpoint`, then
    calls `begin`, `report` and `save_checkpoint` on its way, and ends with `finish` or `close`.
    `previous_summary` is the summary that the previous launch left, or {}. Methods are collective
    unless they say not.
    """

    def __init__(self, metadata: RunMetadata, request: RunRequest, cleanup: ExitStack) -> None:
        """Lock the directory until `cleanup` closes, and check that it is this problem's."""
        grid, identity = metadata.operator.grid, metadata.identity
        self._metadata, self._request = metadata, request
        self._grid, self._comm = grid, grid.comm
        self.output, self.directory = request.output, request.directory
        holder = on_root(grid.comm, lambda: self._acquire_lock(cleanup))
        # A rank that reads something else in the lock file does not see rank 0's directory.
        lock = self.directory.path / LOCK_NAME
        require_shared_folder(lock, grid.comm, lambda: file_system.read_bytes(lock) == holder)
        self.previous_summary = on_root(grid.comm, lambda: ownership.take_over(request, identity))
        self.checkpoint_policy = CheckpointPolicy(grid, self.output, request.started)
        self.checkpoint_policy.checkpoint_cost = self.previous_summary.get("checkpoint_cost")
        self.summary = Summary(metadata)
        self.summary.statistics["checkpoint_cost"] = self.checkpoint_policy.checkpoint_cost
        keep = self.output.keep_checkpoints
        self._checkpoints = CheckpointStore(self.directory.checkpoints, grid, identity, keep)
        self._summary_throttle = Throttle(_SUMMARY_SECONDS)
        self._saved_step: int | None = None
        self._is_running = False

    @classmethod
    @contextmanager
    def open(cls, metadata: RunMetadata, request: RunRequest) -> Iterator[Run]:
        """Hold the directory and catch stop signals in a `with` block, and record any error."""
        comm, run = metadata.operator.grid.comm, None
        with signals.catching(), ExitStack() as cleanup:
            try:
                run = cls(metadata, request, cleanup)
                yield run
            except BaseException as error:
                # An error of one rank alone must not wait at a barrier. If all ranks have it, they
                # wait for rank 0 to record it, since the first one to exit ends the job.
                is_on_all_ranks = isinstance(error, FraclapError) and timed_barrier(comm)
                if run is not None and run._is_running:
                    run._record_error(error)
                cleanup.close()
                if is_on_all_ranks:
                    comm.Barrier()
                raise
            cleanup.close()
            comm.Barrier()

    # Before the solve

    def stored_result(self, is_enough: Callable[[dict[str, Any]], bool]) -> dict[str, Any] | None:
        """Read a finished run's solution, if `is_enough` accepts its summary. Else return None."""
        summary = self.previous_summary
        if summary.get("status") != "finished" or not is_enough(summary):
            return None
        if not on_root(self._comm, lambda: file_system.exists(self.directory.solution)):
            return None
        try:
            fields = field_store.read_fields(self.directory.solution, self._grid)
        except DamagedFileError as error:
            self.note(f"{error} It is made again.", logging.WARNING)
            return None
        extend = "A later time.end extends it, and " if "time" in summary else ""
        self.note(
            f"{self.directory.path} has already finished, so there is nothing to do. "
            f"{extend}--overwrite runs it afresh."
        )
        return fields

    def amend_errors(self, errors: dict[str, float] | None) -> dict[str, float] | None:
        """Update a finished run's errors if its exact solution has changed, and return them."""
        old = self.previous_summary.get("errors")
        if (old and old["max"]) != (errors and errors["max"]):
            ownership.record_inputs(self._request, self._comm)
            record = {key: value for key, value in self.previous_summary.items() if key != "errors"}
            record.update({"errors": errors} if errors else {})
            on_root(self._comm, lambda: write_json(self.directory.summary, record))
        return errors

    def newest_checkpoint(self) -> Checkpoint | None:
        """Read the checkpoint from which to resume, or return None if there is none."""
        checkpoint = self._checkpoints.newest(lambda text: self.note(text, logging.WARNING))
        if checkpoint is not None:
            for name in self._metadata.names:  # stored for the user, and no part of the state
                del checkpoint.fields[name]
            self._saved_step = checkpoint.step
            self.summary.earlier_applications = checkpoint.state["operator_applications"]
        return checkpoint

    def begin(self) -> None:
        """Record the case and announce the solve. From here on, the directory can resume it."""
        grid, metadata = self._grid, self._metadata
        ownership.record_inputs(self._request, self._comm)
        # The identity follows the inputs, since it marks the directory as one that can resume.
        on_root(self._comm, lambda: ownership.record_identity(self.directory, metadata.identity))
        on_root(self._comm, lambda: self._write_summary("running"))
        self._is_running = True
        self.note(
            f"{metadata.equation}, alpha = {format_order(metadata.orders)}: "
            f"{metadata.operator.domain.size:,} unknowns on {format_shape(grid.shape)} nodes, "
            f"{grid.comm.size} rank(s), {grid.decomposition.kind}"
        )
        if metadata.operator.has_shifted_boundary:
            self.note("a side of the box is no multiple of h, so it acts as the next longer one")
        if self._saved_step is not None:
            self.note(f"resuming from the checkpoint of step {self._saved_step}")

    # During the solve

    def open_time_series(self, step: int) -> TimeSeries:
        """Return the writer of the diagnostics and snapshots, to continue from a step. Collective.

        It deletes the rows of diagnostics.csv from that step on, and the snapshots after it.
        """
        names, is_complex = self._metadata.names, self._metadata.is_complex
        return TimeSeries(self.directory, self._grid, step, names, is_complex)

    def attributes(self, **more: float) -> dict[str, Any]:
        """Return the attributes for one of the run's HDF5 files, with `more`. Not collective."""
        return {**self._metadata.attributes(), **more}

    def report(self, done: int, total: int | None, text: str, **statistics: Any) -> None:
        """Show progress, and keep it in the summary for `fraclap status`. Not collective."""
        self.summary.statistics.update(statistics)
        if self._comm.rank == 0 and self._request.progress:
            self._request.progress(done, total, text)
        if self._summary_throttle.is_due():
            self._try_to_write_summary("running")

    def note(self, text: str, level: int = logging.INFO) -> None:
        """Send a message to the user and to run.log, from rank 0 only. Not collective."""
        if self._comm.rank == 0:
            _log.log(level, text)
        self._write_log(text)

    def save_checkpoint(
        self, checkpoint: Checkpoint, fields: Mapping[str, Field], **attributes: float
    ) -> None:
        """Write a checkpoint, with the current solution `fields`, unless its step has one."""
        if checkpoint.step == self._saved_step:
            return
        policy = self.checkpoint_policy
        if policy.is_out_of_time:
            # If the job ends before the checkpoint does, the next launch knows to stop earlier.
            least_cost = max(policy.seconds_left, policy.checkpoint_cost or 0)
            self._try_to_write_summary("running", checkpoint_cost=least_cost)
        start = monotonic()
        on_root(self._comm, lambda: self._lock.require_held())
        checkpoint.state["operator_applications"] = self.summary.applications
        with petsc.stage(self._grid, "I/O"):
            self._checkpoints.write(checkpoint, fields, self.attributes(**attributes))
        self._saved_step = checkpoint.step
        policy.checkpoint_written(monotonic() - start)
        self.summary.statistics["checkpoint_cost"] = policy.checkpoint_cost
        self._write_log(f"checkpoint at step {checkpoint.step}")

    # At the end of the solve

    def stop_if_asked(self) -> None:
        """Raise `Interrupted` if a signal or the wall-time budget has asked the run to stop."""
        if self.checkpoint_policy.stop_reason is not None:
            self.summary.gather()
            raise Interrupted(
                f"{self.checkpoint_policy.stop_reason}; step {self._saved_step} is checkpointed in "
                f"{self.directory.path}. Run the same command again to resume."
            )

    def finish(
        self,
        fields: Mapping[str, Field],
        stacks: field_store.NamedBlocks | None = None,
        by_mode: Mapping[str, Sequence[float]] | None = None,
        **attributes: float,
    ) -> None:
        """Write solution.h5, and mark the run as finished.

        Beside the unknowns `fields`, it may hold `stacks`, which are lists of fields such as
        eigenfunctions, and lists `by_mode` with one number for each field of a stack.
        """
        stacks = stacks or {}
        on_root(self._comm, lambda: self._lock.require_held())
        with petsc.stage(self._grid, "I/O"):
            path, header = self.directory.solution, self.attributes(**attributes)
            field_store.write_unknowns(path, fields, stacks, attributes=header, by_mode=by_mode)
        self.close("finished")

    def close(self, status: str) -> None:
        """Write the final summary, with the status "finished" or "stopped"."""
        self.summary.gather()
        on_root(self._comm, lambda: self._write_summary(status))
        self._write_log(status)
        self._is_running = False

    # The work of rank 0, none of which is collective

    def _acquire_lock(self, cleanup: ExitStack) -> bytes:
        """Create and lock the directory, and return the lock file's content. For rank 0 only."""
        file_system.make_folder(self.directory.path)
        self._lock = Lock(self.directory.path)
        cleanup.callback(self._lock.release)
        return self._lock.holder

    def _record_error(self, error: BaseException) -> None:
        """Put the error that ends the run in the log and the summary, unless the lock is lost."""
        status = "stopped" if isinstance(error, Interrupted) else "failed"
        message = str(error) if isinstance(error, FraclapError) else repr(error)
        if not isinstance(error, LockLost):
            self._write_log(f"{status}: {message}")
            self._try_to_write_summary(status, message=message)

    def _write_summary(self, status: str, **more: Any) -> None:
        """Write summary.json, with `more` entries. For rank 0 only."""
        with self._summary_throttle.timing():
            write_json(self.directory.summary, {**self.summary.record(status), **more})

    def _try_to_write_summary(self, status: str, **more: Any) -> None:
        """Write summary.json on rank 0, and ignore a failure of the file system."""
        if self._comm.rank == 0:
            # The summary is optional. A full disk raises later, at a checkpoint or the result.
            with suppress(FraclapError):
                self._write_summary(status, **more)

    def _write_log(self, text: str) -> None:
        """Append a line with the time to run.log on rank 0, and ignore a failure to do so."""

        def append() -> None:
            """Open the log and add the line."""
            with open(self.directory.log, "a", encoding="utf-8") as file:
                file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}\n")

        if self._comm.rank == 0:
            with suppress(FraclapError):
                file_system.with_retries("write", self.directory.log, append)
