"""Equations in time, whatever steps them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.equations.base.time_loop import Observer, TimeLoop
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.output import RunRequest, checked_times
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.timestepping.clock import Schedule
from fraclap_mpi.solvers.timestepping.crank_nicolson import Stepper


class TimeDependentEquation(Equation[Evolution]):
    """`prepare` sets `start`, the stack from which the stepper starts."""

    keys: ClassVar[Mapping[str, Key]] = {
        "time.dt": Key("number"),
        "time.end": Key("number"),
        "output.snapshot_times": Key("numbers", None),
    }
    is_time_dependent = True
    start: Array

    def __init__(
        self, schedule: Schedule, snapshot_times: Sequence[float] | None, observer: Observer | None
    ) -> None:
        self.schedule = replace(schedule, stops=checked_times(snapshot_times))
        self.end, self._observer = schedule.end, observer

    @abstractmethod
    def make_stepper(self, problem: Problem, objects: PetscObjects) -> Stepper: ...

    @abstractmethod
    def measure(self, stepper: Stepper) -> dict[str, float]:
        """The columns of the diagnostics, a mass first. Collective."""

    def run(self, problem: Problem, request: RunRequest | None) -> Evolution:
        if request is None:
            return self._march(problem).in_memory()
        self.schedule.stops = tuple(request.output.snapshot_times)
        with Run.open(self.metadata(problem), request) as run:
            return self._march(problem).in_directory(run)

    def _march(self, problem: Problem) -> TimeLoop:
        # The start is handed over, so that a resumed run can free it.
        start, make = vars(self).pop("start"), partial(self.make_stepper, problem)
        return TimeLoop(problem, start, self.schedule, make, self.measure, self._observer)
