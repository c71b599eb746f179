"""The loop over the time steps, with its diagnostics, observer, snapshots and checkpoints."""

from __future__ import annotations

import logging
from array import array
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution, Step
from fraclap_mpi.errors import ConvergenceError, InputError, StorageError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.lock import LockLost
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.timestepping.clock import Schedule
from fraclap_mpi.solvers.timestepping.crank_nicolson import StepFailure, Stepper
from fraclap_mpi.solvers.timestepping.diagnosis import advice

# Called on every rank at the start and after each step. True on any rank stops the run.
Observer = Callable[[Step], bool | None]


class TimeLoop:
    """One pass from `start`, the stepper's stack, to the schedule's end. Collective."""

    def __init__(
        self,
        problem: Problem,
        start: Array,
        schedule: Schedule,
        make_stepper: Callable[[PetscObjects], Stepper],
        columns: Callable[[Stepper], dict[str, float]],
        observer: Observer | None,
    ) -> None:
        self._problem, self._grid, self._start = problem, problem.grid, start
        self._schedule, self._make_stepper = schedule, make_stepper
        self._columns, self._observer = columns, observer
        self._iterations = 0
        self._row: dict[str, Any] = {}

    def in_memory(self) -> Evolution:
        columns: dict[str, array[float]] = {}
        with self._problem.solving(self._make_stepper) as stepper:
            self._restore(stepper, None)
            while True:
                for name, value in self._row.items():
                    columns.setdefault(name, array("d")).append(value)
                if self._observer_stops(stepper) or not stepper.steps_left:
                    return self._result(stepper, columns)
                try:
                    self._advance(stepper)
                except StepFailure as failure:
                    raise ConvergenceError(f"{failure} {advice(stepper)}") from None

    def in_directory(self, run: Run) -> Evolution:
        problem, end = self._problem, self._schedule.end

        def columns() -> dict[str, list[float]]:
            return on_root(self._grid.comm, run.directory.read_diagnostics)

        if stored := run.stored_result(lambda summary: summary["time"] == end):
            fields = problem.fields(stored)
            return Evolution(
                time=end,
                steps=run.earlier["steps"],
                iterations=run.earlier["iterations"],
                finished=True,
                diagnostics=_arrays(columns()),
                errors=run.amend_errors(problem.errors(fields, end)),
                **self._unknowns(fields),
            )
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
        if late := [stop for stop in self._schedule.stops if stop > end * (1 + 1e-12)]:
            run.note(
                f"snapshot_times from {late[0]:g} on lie after the end, {end:g}.", logging.WARNING
            )
        with problem.solving(self._make_stepper) as stepper:
            self._restore(stepper, checkpoint)
            self._series = run.series(stepper.clock.step)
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
                raise ConvergenceError(f"{failure} {advice(stepper)}{kept}") from None
            self._save(run, stepper)
            result = self._result(stepper, columns())
        if result.errors is not None:
            run.summary.statistics["errors"] = result.errors
        if result.finished:
            run.finish(result.species or {"u": result.u}, step=result.steps, time=result.time)
        else:
            run.close("stopped")
        return result

    def _step_in(self, run: Run, stepper: Stepper) -> None:
        every, first = run.output.snapshot_every, stepper.clock.step
        run.checkpoint_policy.restart_clock()
        while True:
            step, time, left = stepper.clock.step, stepper.time, stepper.steps_left
            self._series.add_row(self._row)
            is_counted = every and (step % every == 0 or not left)
            if is_counted or stepper.clock.is_at_a_stop(self._schedule):
                attributes = run.attributes(step=step, time=time)
                self._series.add_snapshot(self._fields(stepper), attributes)
            mass = next(name for name in self._row if name.startswith("mass"))
            text = f"t = {time:.6g}, {mass} = {self._row[mass]:.6g}"
            statistics = {
                "steps": step,
                "time": time,
                "end": self._schedule.end,
                **stepper.statistics,
            }
            run.report(step, step + left, text, **statistics, iterations=self._iterations)
            # A resumed run's observer has seen this step already.
            unseen = step > first or step == 0
            if (unseen and self._observer_stops(stepper)) or not left:
                return
            # Every launch makes a step, so that a run that is requeued in a loop gets on.
            if step > first and run.checkpoint_policy.checkpoint_is_due(step):
                self._save(run, stepper)
                run.stop_if_asked()
            self._advance(stepper)

    def _advance(self, stepper: Stepper) -> None:
        stepper.newton.newton_iterations = stepper.newton.krylov_iterations = 0
        applications = self._problem.applications
        stepper.advance()
        self._iterations += stepper.newton.krylov_iterations
        self._measure(stepper, self._problem.applications - applications)

    def _measure(self, stepper: Stepper, applications: int = 0) -> None:
        self._row = {
            "step": stepper.clock.step,
            "time": stepper.time,
            **self._columns(stepper),
            "newton_iterations": stepper.newton.newton_iterations,
            "krylov_iterations": stepper.newton.krylov_iterations,
            "operator_applications": applications,
        }

    def _observer_stops(self, stepper: Stepper) -> bool:
        if self._observer is None:
            return False
        unknowns = self._unknowns(self._fields(stepper))
        step = Step(stepper.clock.step, stepper.time, dict(self._row), **unknowns)
        return bool(self._grid.comm.allreduce(bool(self._observer(step)), op=MPI.LOR))

    def _save(self, run: Run, stepper: Stepper) -> None:
        step, (blocks, numbers) = stepper.clock.step, stepper.state()
        self._series.secure()
        state = {**numbers, "row": self._row, "iterations": self._iterations}
        run.save(
            Checkpoint(step, blocks, state), self._fields(stepper), step=step, time=stepper.time
        )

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
            stepper.restore(checkpoint.fields, checkpoint.state)
            self._row, self._iterations = checkpoint.state["row"], checkpoint.state["iterations"]
        del self._start

    def _fields(self, stepper: Stepper) -> dict[str, Field]:
        fields = stepper.solutions()
        return {each.name: fields[each.name] for each in self._problem.species_main_first}

    def _unknowns(self, fields: dict[str, Field]) -> dict[str, Any]:
        """As a result has them."""
        return {
            "u": next(iter(fields.values())),
            "species": fields if self._problem.is_system else None,
        }

    def _result(self, stepper: Stepper, columns: Mapping[str, Sequence[float]]) -> Evolution:
        fields = self._fields(stepper)
        return Evolution(
            time=stepper.time,
            steps=stepper.clock.step,
            iterations=self._iterations,
            finished=not stepper.steps_left,
            diagnostics=_arrays(columns),
            errors=self._problem.errors(fields, stepper.time),
            **self._unknowns(fields),
        )


def _arrays(columns: Mapping[str, Sequence[float]]) -> dict[str, Array]:
    return {name: np.array(values) for name, values in columns.items()}
