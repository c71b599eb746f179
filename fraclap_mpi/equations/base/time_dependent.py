"""The base class of all equations in time: it runs the time loop, and makes the result."""

from __future__ import annotations

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np

from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.recording import DirectoryRecorder, MemoryRecorder
from fraclap_mpi.equations.base.results import Evolution, Step, fields_of
from fraclap_mpi.errors import ConvergenceError, InputError, StorageError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.lock import LockLost
from fraclap_mpi.runs.output import RunRequest, checked_times
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.timestepping.clock import Schedule
from fraclap_mpi.solvers.timestepping.loop import Callback, TimeLoop
from fraclap_mpi.solvers.timestepping.scheme import StepFailure, TimeScheme

# The user's function, called on every rank at the start and after each step. True stops the run.
Observer = Callable[[Step], bool | None]


class TimeDependentEquation(Equation[Evolution]):
    """An equation in time. A subclass sets `initial_state` in `prepare`, and picks the scheme."""

    keys: ClassVar[Mapping[str, Key]] = {
        "time.dt": Key("number"),
        "time.end": Key("number"),
        "time.tolerance": Key("number", None),
        "time.absolute_tolerance": Key("number", None),
        "time.max_dt": Key("number", None, is_a_bound=True),
        "output.snapshot_times": Key("numbers", None),
    }
    is_time_dependent = True
    initial_state: Array  # the stack v at t = 0

    def __init__(
        self,
        dt: float,
        end: float,
        *,
        tolerance: float | None = None,
        absolute_tolerance: Any = None,
        max_dt: float | None = None,
        damped_start: bool = False,
        snapshot_times: Sequence[float] | None = None,
        observer: Observer | None = None,
        exact: FieldSource | None = None,
    ) -> None:
        """`absolute_tolerance` is one for all species, or a list with one for each."""
        absolute = (
            absolute_tolerance if isinstance(absolute_tolerance, list) else [absolute_tolerance]
        )
        if tolerance is None and any(absolute):
            raise InputError(
                "absolute_tolerance is for steps that adapt. Give a relative tolerance too."
            )
        self.schedule = Schedule(
            dt,
            end,
            damped_start,
            0.0 if tolerance is None else tolerance,
            checked_times(snapshot_times),
            [0.0 if value is None else value for value in absolute],
            math.inf if max_dt is None else max_dt,
        )
        self.end, self._observer, self.exact = self.schedule.end, observer, exact

    def identity(self, problem: Problem) -> Identity:
        """Add how the run steps. Keys that earlier releases lack stand only where they are set."""
        schedule = self.schedule
        optional = {
            "time.tolerance": schedule.tolerance,
            "time.absolute_tolerance": any(schedule.absolute_tolerance)
            and schedule.absolute_tolerance,
            "time.max_dt": schedule.max_dt < math.inf and schedule.max_dt,
        }
        return (
            super().identity(problem)
            | {"time.dt": schedule.dt}
            | {key: value for key, value in optional.items() if value}
        )

    @abstractmethod
    def make_scheme(self, problem: Problem, objects: PetscObjects) -> TimeScheme:
        """Make the time scheme, with the system that it advances."""

    @abstractmethod
    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        """Compute the diagnostics of the current state, by column name. Collective.

        One name must start with "mass", since the progress line shows it.
        """

    def check_schedule(self, numbers: Mapping[str, Any]) -> None:
        """Refuse times that the scheme cannot serve, before the run's directory is changed.

        `numbers` is the metadata of the scheme's state in the checkpoint from which the run
        resumes. It is empty for a new run.
        """
        return

    def run(self, problem: Problem, request: RunRequest | None) -> Evolution:
        if request is None:
            return self._run_in_memory(problem)
        self.schedule.stops = tuple(request.output.snapshot_times)
        with Run.open(self.metadata(problem), request) as run:
            return self._finished_result(problem, run) or self._run_in_directory(problem, run)

    def _run_in_memory(self, problem: Problem) -> Evolution:
        with self._time_loop(problem, None) as loop:
            recorder = MemoryRecorder(loop)
            try:
                loop.run([recorder.record, self._observer_callback(problem, loop)])
            except StepFailure as failure:
                raise ConvergenceError(f"{failure} {loop.scheme.advice()}") from None
            return _result(problem, loop, recorder.columns)

    def _run_in_directory(self, problem: Problem, run: Run) -> Evolution:
        with self._time_loop(problem, self._begin(run)) as loop:
            recorder = DirectoryRecorder(loop, run, partial(_fields, problem, loop.scheme))
            observe = self._observer_callback(problem, loop)
            try:
                loop.run([recorder.record, observe, recorder.checkpoint_if_due])
            except StorageError as error:
                if not isinstance(error, LockLost):
                    recorder.try_checkpoint()
                raise
            except StepFailure as failure:
                step, is_kept = loop.scheme.clock.step, recorder.try_checkpoint()
                kept = f" Step {step} is checkpointed, and the run can go on from there."
                advice = loop.scheme.advice()  # only now, since it takes time
                raise ConvergenceError(f"{failure} {advice}{kept if is_kept else ''}") from None
            recorder.checkpoint()
            result = _result(
                problem, loop, on_root(problem.grid.comm, run.directory.read_diagnostics)
            )
        if result.errors is not None:
            run.summary.statistics["errors"] = result.errors
        if result.finished:
            run.finish(fields_of(result), step=result.steps, time=result.time)
        else:
            run.close("stopped")
        return result

    def _finished_result(self, problem: Problem, run: Run) -> Evolution | None:
        """Read the result from the directory, if the run there has already reached this end."""
        if not (blocks := run.stored_result(lambda summary: summary["time"] == self.end)):
            return None
        fields, columns = (
            problem.fields(blocks),
            on_root(problem.grid.comm, run.directory.read_diagnostics),
        )
        return Evolution(
            time=self.end,
            steps=run.previous_summary["steps"],
            iterations=run.previous_summary["iterations"],
            finished=True,
            diagnostics={name: np.array(values) for name, values in columns.items()},
            errors=run.amend_errors(problem.errors(fields, self.end)),
            **_as_arguments(problem, fields),
        )

    def _begin(self, run: Run) -> Checkpoint | None:
        """Check the end against what the directory holds, and return its newest checkpoint."""
        end, checkpoint = self.end, run.newest_checkpoint()
        reached = 0.0 if checkpoint is None else checkpoint.state["row"]["time"]
        if run.previous_summary.get("status") == "finished":
            reached = run.previous_summary["time"]
        if reached > end * (1 + 1e-12):
            raise InputError(
                f"time.end = {end:g} lies before t = {reached:g}, which the run in "
                f"{run.directory.path} has reached. Choose a later end, or another directory."
            )
        self.check_schedule({} if checkpoint is None else checkpoint.state)
        if checkpoint is None and run.previous_summary.get("steps"):
            run.note("No checkpoint is left, so the run starts again from t = 0.", logging.WARNING)
        run.begin()
        if late := [stop for stop in self.schedule.stops if stop > end * (1 + 1e-12)]:
            text = f"snapshot_times from {late[0]:g} on lie after the end, {end:g}."
            run.note(text, logging.WARNING)
        return checkpoint

    @contextmanager
    def _time_loop(self, problem: Problem, checkpoint: Checkpoint | None) -> Iterator[TimeLoop]:
        """Set up the time loop, at the initial state or at a checkpoint."""
        with problem.solving(partial(self.make_scheme, problem)) as scheme:
            loop = TimeLoop(scheme, self.measure)
            if checkpoint is None:
                loop.start(self.initial_state)
            else:
                loop.restore(checkpoint.fields, checkpoint.state)
            del self.initial_state  # a resumed run needs its memory no longer
            yield loop

    def _observer_callback(self, problem: Problem, loop: TimeLoop) -> Callback:
        """Wrap the user's observer, so that its wish to stop reaches every rank."""
        scheme, seen_before_resuming = loop.scheme, loop.scheme.clock.step or None

        def observe() -> bool:
            if self._observer is None or scheme.clock.step == seen_before_resuming:
                return False
            fields = _as_arguments(problem, _fields(problem, scheme))
            step = Step(scheme.clock.step, scheme.time, dict(loop.row), **fields)
            return bool(problem.grid.comm.allreduce(bool(self._observer(step)), op=MPI.LOR))

        return observe


def _fields(problem: Problem, scheme: TimeScheme) -> dict[str, Field]:
    """Return the current solution by name, with the main species first."""
    fields = scheme.fields()
    return {unknown.name: fields[unknown.name] for unknown in problem.species_main_first}


def _as_arguments(problem: Problem, fields: dict[str, Field]) -> dict[str, Any]:
    """Arrange the fields as the `u` and `species` arguments of a result."""
    return {"u": next(iter(fields.values())), "species": fields if problem.is_system else None}


def _result(problem: Problem, loop: TimeLoop, columns: Mapping[str, Sequence[float]]) -> Evolution:
    """Make the result of a time loop that has ended or been stopped."""
    scheme, fields = loop.scheme, _fields(problem, loop.scheme)
    return Evolution(
        time=scheme.time,
        steps=scheme.clock.step,
        iterations=loop.krylov_iterations,
        finished=not scheme.steps_left,
        diagnostics={name: np.array(values) for name, values in columns.items()},
        errors=problem.errors(fields, scheme.time),
        **_as_arguments(problem, fields),
    )
