"""A solver's link to its run directory: ownership, log, summary, checkpoints and stopping."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import Any

from fraclap_mpi.errors import FraclapError, InputError, Interrupted, StorageError
from fraclap_mpi.files import atomic, store
from fraclap_mpi.grid import rounding
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import format_shape
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs import signals
from fraclap_mpi.runs.checkpoints import Checkpoint, Checkpoints
from fraclap_mpi.runs.directory import CASE_HEADER, RunDirectory, read_json, write_json
from fraclap_mpi.runs.identity import STEPPING_KEYS, Identity, first_difference
from fraclap_mpi.runs.launch import Launch
from fraclap_mpi.runs.lock import Lock
from fraclap_mpi.runs.output import Output
from fraclap_mpi.runs.subject import Subject
from fraclap_mpi.runs.summary import Summary
from fraclap_mpi.runs.watch import Watch
from fraclap_mpi.solvers import petsc

_log = logging.getLogger(__name__)
_SUMMARY_SECONDS = 2.0


def follows_round_off_in(output: Output, comm: MPI.Comm) -> bool:
    """False for a run that release 0.1.0 began, which keeps the nodes that round-off gave it."""
    path = RunDirectory(output.directory).identity
    stored = on_root(comm, lambda: {} if output.overwrite else read_json(path))
    return bool(stored.get("follows_round_off", not stored))


class Run:
    """Holds a directory for one problem. Methods are collective unless they say otherwise."""

    def __init__(self, subject: Subject, launch: Launch) -> None:
        self._subject, self._identity, self._launch = subject, subject.identity, launch
        self._grid, self.output = subject.scheme.grid, launch.output
        self.directory = RunDirectory(self.output.directory)
        self.watch = Watch(self._grid, self.output, launch.started)
        self.summary = Summary(subject)
        self.earlier: dict[str, Any] = {}  # the summary that was found in the directory
        self._checkpoints = Checkpoints(
            self.directory, self._grid, self._identity, self.output.keep_checkpoints
        )
        self._saved_step: int | None = None
        self._active, self._last_summary = False, monotonic()

    @classmethod
    @contextmanager
    def open(cls, subject: Subject, launch: Launch) -> Iterator[Run]:
        """Lock the directory and check that it is this problem's. How the body ends is recorded."""
        run = cls(subject, launch)
        with ExitStack() as stack:
            stack.enter_context(signals.catching())
            run.earlier = on_root(subject.scheme.grid.comm, lambda: run._claim(stack))
            try:
                yield run
            except BaseException as error:
                # Nothing collective here: the error may be this rank's alone.
                if run._active:
                    status = "stopped" if isinstance(error, Interrupted) else "failed"
                    message = str(error) if isinstance(error, FraclapError) else repr(error)
                    run._write_log(f"{status}: {message}")
                    run._try_summary(status, message=message)
                raise

    def stored_result(self, is_enough: Callable[[dict[str, Any]], bool]) -> dict[str, Any] | None:
        """The solution's fields, if the run has finished and its summary meets the request."""
        if self.earlier.get("status") != "finished" or not is_enough(self.earlier):
            return None
        if not on_root(self._grid.comm, self.directory.solution.exists):
            return None
        try:
            fields = store.read_fields(self.directory.solution, self._grid)
        except StorageError as error:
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
            self._saved_step = checkpoint.step
            self.summary.earlier_applications = checkpoint.state["operator_applications"]
        return checkpoint

    def begin(self) -> None:
        """Record the case, from which point the directory alone can resume the run."""
        grid, directory = self._grid, self.directory
        self._record_inputs()
        # Last, since it marks the directory as a run's.
        record = {"keys": self._identity, "follows_round_off": rounding.is_enabled()}
        on_root(grid.comm, lambda: write_json(directory.identity, record))
        on_root(grid.comm, lambda: write_json(directory.summary, self.summary.record("running")))
        self._active = True
        self.note(
            f"{self._subject.equation}, alpha = {self._subject.scheme.alpha:g}: "
            f"{self._subject.scheme.domain.size:,} unknowns on {format_shape(grid.shape)} nodes, "
            f"{grid.comm.size} rank(s), {grid.decomposition.kind}"
        )
        if self._subject.scheme.has_moved_walls:
            self.note("a side of the box is no multiple of h, so it acts as the next longer one")
        if self._saved_step is not None:
            self.note(f"resuming from the checkpoint of step {self._saved_step}")

    def report(self, done: int, total: int | None, text: str, **figures: Any) -> None:
        """Show progress, and keep it in the summary for `fraclap status`. Not collective."""
        self.summary.figures.update(figures)
        if self._grid.comm.rank == 0 and self._launch.progress:
            self._launch.progress(done, total, text)
        if monotonic() - self._last_summary > _SUMMARY_SECONDS:
            self._try_summary("running")

    def save(self, checkpoint: Checkpoint, u: Field, **attributes: float) -> None:
        if checkpoint.step == self._saved_step:
            return
        start = monotonic()
        checkpoint.state["operator_applications"] = self.summary.applications
        with petsc.stage(self._grid, "I/O"):
            self._checkpoints.write(checkpoint, u, self.attributes(**attributes))
        self._saved_step = checkpoint.step
        self.watch.checkpoint_written(monotonic() - start)
        self._write_log(f"checkpoint at step {checkpoint.step}")

    def stop_if_asked(self) -> None:
        if self.watch.stop_reason is not None:
            self.summary.gather()
            raise Interrupted(
                f"{self.watch.stop_reason}; step {self._saved_step} is checkpointed in "
                f"{self.directory.path}. Run the same command again to resume."
            )

    def finish(
        self,
        u: Field,
        stacks: store.Blocks | None = None,
        by_mode: Mapping[str, Sequence[float]] | None = None,
        **attributes: float,
    ) -> None:
        """Write the result: u, and perhaps stacks of fields with a number for each."""
        with petsc.stage(self._grid, "I/O"):
            store.write_fields(
                self.directory.solution,
                self._grid,
                {"u": u.local, **(stacks or {})},
                inside=u.inside,
                attributes=self.attributes(**attributes),
                by_mode=by_mode,
            )
        self.close("finished")

    def close(self, status: str) -> None:
        self.summary.gather()
        record = self.summary.record(status)
        on_root(self._grid.comm, lambda: write_json(self.directory.summary, record))
        self._write_log(status)
        self._active = False

    def attributes(self, **more: float) -> dict[str, float]:
        scheme, far_field = self._subject.scheme, self._subject.far_field
        return {"alpha": scheme.alpha, "gamma": scheme.gamma, "far_field": far_field, **more}

    def note(self, text: str, level: int = logging.INFO) -> None:
        """Tell the user and the log, once. Not collective."""
        if self._grid.comm.rank == 0:
            _log.log(level, text)
        self._write_log(text)

    def _claim(self, stack: ExitStack) -> dict[str, Any]:
        directory = self.directory
        atomic.make_folder(directory.path)
        with atomic.writing(directory.path):
            stack.callback(Lock(directory.path).release)
            stale = directory.leftovers()
            if self.output.overwrite:
                stale += [directory.identity, *directory.results(), *directory.pictures()]
            for path in stale:
                path.unlink(missing_ok=True)
        stored, summary = read_json(directory.identity), directory.read_summary()
        if stored:
            lenient = self._launch.new_stepping or summary.get("status") == "failed"
            self._require_same(stored["keys"], STEPPING_KEYS if lenient else ())
        elif results := directory.results():
            raise InputError(
                f"{directory.path} holds results of an unknown case, such as {results[0].name}. "
                "Choose another directory, or overwrite them (--overwrite)."
            )
        return summary

    def _require_same(self, stored: Identity, ignored: tuple[str, ...]) -> None:
        if difference := first_difference(stored, self._identity, ignored):
            key = difference.split()[0]
            resume = f"go on from the last step with `fraclap resume DIR --set {key}=...`, "
            go_on = resume if key in STEPPING_KEYS else ""
            raise InputError(
                f"{self.directory.path} holds another case: {difference}. Restore that value, "
                f"{go_on}choose another directory, or start again with --overwrite."
            )

    def _record_inputs(self) -> None:
        while self._launch.inputs:  # popped, so that their memory is free for the solver
            key, values = self._launch.inputs.popitem()
            on_root(self._grid.comm, lambda: atomic.make_folder(self.directory.inputs))
            values.save(self.directory.input_copy(key))
        on_root(self._grid.comm, self._record_case)

    def _record_case(self) -> None:
        case, text = self.directory.case, self._launch.case_text
        if case.exists():
            with atomic.writing(case):
                ours = case.read_bytes().startswith(CASE_HEADER.encode())
                if text is not None and not ours:  # the user's own file, with their comments
                    case.replace(_unused(case.with_name("case.original.toml")))
                elif text is None and ours:  # `fraclap resume` must not run a stale case
                    case.unlink()
        if text is not None:
            atomic.write_text(case, text)

    def _try_summary(self, status: str, **more: Any) -> None:
        self._last_summary = monotonic()
        if self._grid.comm.rank == 0:
            with suppress(FraclapError):  # a full disk is reported where it loses data
                write_json(self.directory.summary, {**self.summary.record(status), **more})

    def _write_log(self, text: str) -> None:
        if self._grid.comm.rank == 0:
            with suppress(OSError), open(self.directory.log, "a", encoding="utf-8") as file:
                file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}\n")


def _unused(path: Path) -> Path:
    while path.exists():
        path = path.with_suffix(".old.toml")
    return path
