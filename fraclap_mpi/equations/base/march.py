"""The loop over the time steps, with its diagnostics, observer, snapshots and checkpoints."""

from __future__ import annotations

import dataclasses
import logging
from array import array
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution, Step
from fraclap_mpi.errors import ConvergenceError, InputError, StorageError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.lock import LockLost
from fraclap_mpi.runs.run import Run
from fraclap_mpi.runs.series import Series
from fraclap_mpi.solvers.reaction import Reaction
from fraclap_mpi.solvers.settings import Schedule
from fraclap_mpi.solvers.stepper import Clock, StepFailure, Stepper

# Called on every rank at the start and after each step. True on any rank stops the run.
Observer = Callable[[Step], bool | None]


class March:
    """One pass from `start`, which is u − far_field, to the schedule's end. Collective."""

    def __init__(
        self,
        problem: Problem,
        start: Array,
        reaction: Reaction,
        schedule: Schedule,
        diagnostics: Callable[[Stepper], dict[str, float]],
        observer: Observer | None,
    ) -> None:
        self._problem, self._reaction, self._schedule = problem, reaction, schedule
        self._grid, self._start = problem.grid, start
        self._diagnostics, self._observer = diagnostics, observer
        self._iterations = 0
        self._row: dict[str, Any] = {}

    def in_memory(self) -> Evolution:
        columns: dict[str, array[float]] = {}
        with self._problem.solving(self._make_stepper) as stepper:
            stepper.start(self._start)
            self._measure(stepper)
            while True:
                for name, value in self._row.items():
                    columns.setdefault(name, array("d")).append(value)
                if self._observer_stops(stepper) or not stepper.steps_left:
                    return self._result(stepper, columns)
                try:
                    self._advance(stepper)
                except StepFailure as failure:
                    raise ConvergenceError(f"{failure} {stepper.advice()}") from None

    def in_directory(self, run: Run) -> Evolution:
        problem, end = self._problem, self._schedule.end

        def columns() -> dict[str, list[float]]:
            return on_root(self._grid.comm, run.directory.read_diagnostics)

        if stored := run.stored_result(lambda summary: summary["time"] == end):
            u = problem.field(stored["u"])
            steps, iterations = run.earlier["steps"], run.earlier["iterations"]
            history = _arrays(columns())
            errors = run.amend_errors(problem.errors(u, end))
            return Evolution(u, end, steps, iterations, True, history, errors)
        checkpoint = run.newest_checkpoint()
        reached = 0.0 if checkpoint is None else checkpoint.state["row"]["time"]
        if run.earlier.get("status") == "finished":
            reached = run.earlier["time"]
        if reached > end * (1 + 1e-12):
            raise InputError(
                f"time.end = {end:g} lies before t = {reached:g}, which the run in "
                f"{run.directory.path} has reached. Choose a later end, or another directory."
            )
        if checkpoint is None and run.earlier.get("steps"):
            run.note("No checkpoint is left, so the run starts again from t = 0.", logging.WARNING)
        run.begin()
        with problem.solving(self._make_stepper) as stepper:
            self._restore(stepper, checkpoint)
            self._series = Series(run.directory, self._grid, stepper.clock.step)
            try:
                self._step_in(run, stepper)
            except LockLost:
                raise
            except StorageError:
                self._try_saving(run, stepper)
                raise
            except StepFailure as failure:
                kept = (
                    f" Step {stepper.clock.step} is checkpointed, and the run can go on from there."
                )
                kept *= self._try_saving(run, stepper)  # first, since the advice takes time
                raise ConvergenceError(f"{failure} {stepper.advice()}{kept}") from None
            self._save(run, stepper)
            result = self._result(stepper, columns())
        if result.errors is not None:
            run.summary.figures["errors"] = result.errors
        if result.finished:
            run.finish(result.u, step=result.steps, time=result.time)
        else:
            run.close("stopped")
        return result

    def _step_in(self, run: Run, stepper: Stepper) -> None:
        every, first = run.output.snapshot_every, stepper.clock.step
        run.watch.restart_clock()
        while True:
            step, time, left = stepper.clock.step, stepper.time, stepper.steps_left
            self._series.add_row(self._row)
            if every and (step % every == 0 or not left):
                self._series.add_snapshot(stepper.solution(), run.attributes(step=step, time=time))
            text = f"t = {time:.6g}, mass = {self._row['mass']:.6g}"
            figures = {"steps": step, "time": time, "end": self._schedule.end}
            run.report(step, step + left, text, **figures, iterations=self._iterations)
            # A resumed run's observer has seen this step already.
            unseen = step > first or step == 0
            if (unseen and self._observer_stops(stepper)) or not left:
                return
            # Every launch makes a step, so that a run that is requeued in a loop gets on.
            if step > first and run.watch.checkpoint_is_due(step):
                self._save(run, stepper)
                run.stop_if_asked()
            self._advance(stepper)

    def _make_stepper(self, objects: Any) -> Stepper:
        problem = self._problem
        return Stepper(
            objects,
            problem.scheme,
            self._reaction,
            problem.exterior,
            self._schedule,
            problem.settings,
        )

    def _advance(self, stepper: Stepper) -> None:
        stepper.newton.newton_iterations = stepper.newton.krylov_iterations = 0
        applications = self._problem.scheme.applications
        stepper.advance()
        self._iterations += stepper.newton.krylov_iterations
        self._measure(stepper, self._problem.scheme.applications - applications)

    def _measure(self, stepper: Stepper, applications: int = 0) -> None:
        lowest, highest = stepper.extremes()
        self._row = {
            "step": stepper.clock.step,
            "time": stepper.time,
            "mass": stepper.mass(),
            **self._diagnostics(stepper),
            "min": lowest,
            "max": highest,
            "newton_iterations": stepper.newton.newton_iterations,
            "krylov_iterations": stepper.newton.krylov_iterations,
            "operator_applications": applications,
        }

    def _observer_stops(self, stepper: Stepper) -> bool:
        if self._observer is None:
            return False
        step = Step(stepper.clock.step, stepper.time, dict(self._row), stepper.solution())
        return bool(self._grid.comm.allreduce(bool(self._observer(step)), op=MPI.LOR))

    def _save(self, run: Run, stepper: Stepper) -> None:
        clock = stepper.clock
        self._series.secure()
        state = {
            "clock": dataclasses.asdict(clock),
            "row": self._row,
            "iterations": self._iterations,
        }
        checkpoint = Checkpoint(clock.step, {"v": stepper.v, "previous": stepper.previous}, state)
        run.save(checkpoint, stepper.solution(), step=clock.step, time=stepper.time)

    def _try_saving(self, run: Run, stepper: Stepper) -> bool:
        with suppress(StorageError):  # the older checkpoints still stand
            self._save(run, stepper)
            return True
        return False

    def _restore(self, stepper: Stepper, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None:
            stepper.start(self._start)
            self._measure(stepper)
        else:
            fields, state = checkpoint.fields, checkpoint.state
            stepper.start(fields["v"], fields["previous"], Clock(**state["clock"]))
            self._row, self._iterations = state["row"], state["iterations"]
        del self._start

    def _result(self, stepper: Stepper, columns: Mapping[str, Sequence[float]]) -> Evolution:
        u, time, finished = stepper.solution(), stepper.time, not stepper.steps_left
        errors = self._problem.errors(u, time)
        step = stepper.clock.step
        return Evolution(u, time, step, self._iterations, finished, _arrays(columns), errors)


def _arrays(columns: Mapping[str, Sequence[float]]) -> dict[str, Array]:
    return {name: np.array(values) for name, values in columns.items()}
