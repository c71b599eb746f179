"""A solver's link to its run directory: ownership, log, summary, checkpoints and stopping."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from fraclap_mpi.errors import FraclapError, Interrupted
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import format_shape
from fraclap_mpi.parallel.collective import all_arrive, on_root
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.checkpoint_policy import CheckpointPolicy, Throttle
from fraclap_mpi.runs.checkpoints import Checkpoint, Checkpoints
from fraclap_mpi.runs.directory import CASE_HEADER, RunDirectory, write_json
from fraclap_mpi.runs.lock import LockLost
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.runs.ownership import DirectoryOwnership
from fraclap_mpi.runs.series import TimeSeries
from fraclap_mpi.runs.status import order_text
from fraclap_mpi.runs.summary import RunMetadata, Summary
from fraclap_mpi.storage import atomic, field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError

_log = logging.getLogger(__name__)
_SUMMARY_SECONDS = 2.0


class Run:
    """Holds a directory for one problem. Methods are collective unless they say otherwise."""

    def __init__(
        self, metadata: RunMetadata, request: RunRequest, claim: DirectoryOwnership
    ) -> None:
        self._metadata, self._request, self._claim = metadata, request, claim
        self._grid, self.output = metadata.operator.grid, request.output
        self.directory = RunDirectory(self.output.directory)
        self.earlier = claim.summary  # the one that was found in the directory
        self.checkpoint_policy = CheckpointPolicy(self._grid, self.output, request.started)
        self.checkpoint_policy.checkpoint_cost = self.earlier.get("checkpoint_cost")
        self.summary = Summary(metadata)
        self.summary.statistics["checkpoint_cost"] = self.checkpoint_policy.checkpoint_cost
        self._checkpoints = Checkpoints(
            self.directory, self._grid, metadata.identity, self.output.keep_checkpoints
        )
        self._saved_step: int | None = None
        self._active, self._pace = False, Throttle(_SUMMARY_SECONDS)

    @classmethod
    @contextmanager
    def open(cls, metadata: RunMetadata, request: RunRequest) -> Iterator[Run]:
        """Lock the directory and check that it is this problem's. How the body ends is recorded."""
        comm, run = metadata.operator.grid.comm, None
        with signals.catching(), ExitStack() as stack:
            try:
                run = cls(
                    metadata, request, DirectoryOwnership(request, metadata.identity, comm, stack)
                )
                yield run
            except BaseException as error:
                # The error may be this rank's alone. If not, the others wait out a slow disk.
                together = isinstance(error, FraclapError) and all_arrive(comm)
                if run is not None and run._active:
                    run._record_end(error)
                stack.close()
                if together:
                    comm.Barrier()
                raise
            stack.close()
            comm.Barrier()

    def stored_result(self, is_enough: Callable[[dict[str, Any]], bool]) -> dict[str, Any] | None:
        """The solution's fields, if the run has finished and its summary meets the request."""
        if self.earlier.get("status") != "finished" or not is_enough(self.earlier):
            return None
        if not on_root(self._grid.comm, lambda: file_system.exists(self.directory.solution)):
            return None
        try:
            fields = field_store.read_fields(self.directory.solution, self._grid)
        except DamagedFileError as error:
            self.note(f"{error} It is made again.", logging.WARNING)
            return None
        again = "A later time.end extends it, and " if "time" in self.earlier else ""
        self.note(
            f"{self.directory.path} has already finished, so there is nothing to do. "
            f"{again}--overwrite runs it afresh."
        )
        return fields

    def amend_errors(self, errors: dict[str, float] | None) -> dict[str, float] | None:
        """Record a finished run's errors against an exact solution that has changed."""
        old = self.earlier.get("errors")
        if (old and old["max"]) != (errors and errors["max"]):
            self._record_inputs()
            record = {key: value for key, value in self.earlier.items() if key != "errors"}
            record.update({"errors": errors} if errors else {})
            on_root(self._grid.comm, lambda: write_json(self.directory.summary, record))
        return errors

    def newest_checkpoint(self) -> Checkpoint | None:
        checkpoint = self._checkpoints.newest(lambda text: self.note(text, logging.WARNING))
        if checkpoint is not None:
            for name in self._metadata.names:  # they are for the user
                del checkpoint.fields[name]
            self._saved_step = checkpoint.step
            self.summary.earlier_applications = checkpoint.state["operator_applications"]
        return checkpoint

    def begin(self) -> None:
        """Record the case, from which point the directory alone can resume the run."""
        grid = self._grid
        self._record_inputs()
        # Last, since it marks the directory as a run's.
        on_root(grid.comm, self._claim.record)
        on_root(grid.comm, lambda: self._write_summary("running"))
        self._active = True
        self.note(
            f"{self._metadata.equation}, alpha = {order_text(self._metadata.orders)}: "
            f"{self._metadata.operator.domain.size:,} unknowns on "
            f"{format_shape(grid.shape)} nodes, "
            f"{grid.comm.size} rank(s), {grid.decomposition.kind}"
        )
        if self._metadata.operator.has_shifted_boundary:
            self.note("a side of the box is no multiple of h, so it acts as the next longer one")
        if self._saved_step is not None:
            self.note(f"resuming from the checkpoint of step {self._saved_step}")

    def report(self, done: int, total: int | None, text: str, **statistics: Any) -> None:
        """Show progress, and keep it in the summary for `fraclap status`. Not collective."""
        self.summary.statistics.update(statistics)
        if self._grid.comm.rank == 0 and self._request.progress:
            self._request.progress(done, total, text)
        if self._pace.is_due():
            self._try_summary("running")

    def save(
        self, checkpoint: Checkpoint, fields: Mapping[str, Field], **attributes: float
    ) -> None:
        if checkpoint.step == self._saved_step:
            return
        if self.checkpoint_policy.is_out_of_time:
            # If the job ends before the checkpoint does, the next launch knows to stop earlier.
            too_little = max(
                self.checkpoint_policy.seconds_left, self.checkpoint_policy.checkpoint_cost or 0
            )
            self._try_summary("running", checkpoint_cost=too_little)
        start = monotonic()
        on_root(self._grid.comm, self._claim.require_held)
        checkpoint.state["operator_applications"] = self.summary.applications
        with petsc.stage(self._grid, "I/O"):
            self._checkpoints.write(checkpoint, fields, self.attributes(**attributes))
        self._saved_step = checkpoint.step
        self.checkpoint_policy.checkpoint_written(monotonic() - start)
        self.summary.statistics["checkpoint_cost"] = self.checkpoint_policy.checkpoint_cost
        self._write_log(f"checkpoint at step {checkpoint.step}")

    def stop_if_asked(self) -> None:
        if self.checkpoint_policy.stop_reason is not None:
            self.summary.gather()
            raise Interrupted(
                f"{self.checkpoint_policy.stop_reason}; step {self._saved_step} is checkpointed in "
                f"{self.directory.path}. Run the same command again to resume."
            )

    def finish(
        self,
        fields: Mapping[str, Field],
        stacks: field_store.Blocks | None = None,
        by_mode: Mapping[str, Sequence[float]] | None = None,
        **attributes: float,
    ) -> None:
        """Write the result: the unknowns, and perhaps stacks of fields with a number for each."""
        on_root(self._grid.comm, self._claim.require_held)
        with petsc.stage(self._grid, "I/O"):
            field_store.write_unknowns(
                self.directory.solution,
                fields,
                stacks or {},
                attributes=self.attributes(**attributes),
                by_mode=by_mode,
            )
        self.close("finished")

    def close(self, status: str) -> None:
        self.summary.gather()
        on_root(self._grid.comm, lambda: self._write_summary(status))
        self._write_log(status)
        self._active = False

    def attributes(self, **more: float) -> dict[str, Any]:
        return {**self._metadata.attributes(), **more}

    def series(self, step: int) -> TimeSeries:
        metadata = self._metadata
        return TimeSeries(self.directory, self._grid, step, metadata.names, metadata.is_complex)

    def note(self, text: str, level: int = logging.INFO) -> None:
        """Tell the user and the log, once. Not collective."""
        if self._grid.comm.rank == 0:
            _log.log(level, text)
        self._write_log(text)

    def _record_end(self, error: BaseException) -> None:
        status = "stopped" if isinstance(error, Interrupted) else "failed"
        message = str(error) if isinstance(error, FraclapError) else repr(error)
        if not isinstance(error, LockLost):
            self._write_log(f"{status}: {message}")
            self._try_summary(status, message=message)

    def _record_inputs(self) -> None:
        while self._request.inputs:  # popped, so that their memory is free for the solver
            key, values = self._request.inputs.popitem()
            on_root(self._grid.comm, lambda: file_system.make_folder(self.directory.inputs))
            if isinstance(values, Field):
                values.save(self.directory.input_copy(key))
            else:
                on_root(
                    self._grid.comm,
                    partial(self._copy, values, self.directory.original(key, values)),
                )
        on_root(self._grid.comm, self._record_case)

    def _copy(self, source: Path, copy: Path) -> None:
        """A file, or a folder of images."""

        def once() -> None:
            if source.is_dir():
                shutil.copytree(source, copy, dirs_exist_ok=True)
            else:
                atomic.write_bytes(copy, source.read_bytes())

        if source.resolve() != copy.resolve():
            file_system.attempt("copy", source, once)

    def _record_case(self) -> None:
        case, text = self.directory.case, self._request.case_text
        if (found := file_system.read_bytes(case)) is not None:
            ours = found.startswith(CASE_HEADER.encode())
            if text is not None and not ours:  # the user's own file, with their comments
                file_system.rename(case, _unused(case.with_name("case.original.toml")))
            elif text is None and ours:  # `fraclap resume` must not run a stale case
                file_system.remove(case)
        if text is not None:
            atomic.write_text(case, text)

    def _write_summary(self, status: str, **more: Any) -> None:
        with self._pace.timing():
            write_json(self.directory.summary, {**self.summary.record(status), **more})

    def _try_summary(self, status: str, **more: Any) -> None:
        if self._grid.comm.rank == 0:
            with suppress(FraclapError):  # a full disk is reported where it loses data
                self._write_summary(status, **more)

    def _write_log(self, text: str) -> None:
        def append() -> None:
            with open(self.directory.log, "a", encoding="utf-8") as file:
                file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}\n")

        if self._grid.comm.rank == 0:
            with suppress(FraclapError):
                file_system.attempt("write", self.directory.log, append)


def _unused(path: Path) -> Path:
    while file_system.exists(path):
        path = path.with_suffix(".old.toml")
    return path
