"""Equations of the form u_t = −(−Δ)^(α/2) u + r(u, x, t)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import EXACT, Key
from fraclap_mpi.equations.base.march import March, Observer
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.grid.domain import require_finite
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.parallel.collective import agreed
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.launch import Launch
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.reaction import Reaction
from fraclap_mpi.solvers.settings import Schedule
from fraclap_mpi.solvers.stepper import Stepper


class Evolving(Equation[Evolution]):
    """A subclass gives r in `make_reaction`, and adds the keys that it depends on."""

    keys: ClassVar[Mapping[str, Key]] = {
        "problem.initial": Key("field"),
        **EXACT,
        "time.dt": Key("number"),
        "time.end": Key("number"),
        "time.damped_start": Key("flag", False),
    }
    is_stepped = True
    fields_in_memory = 19.5
    fields_in_state = 2

    def __init__(
        self,
        initial: FieldSource,
        dt: float,
        end: float,
        damped_start: bool = False,
        exact: FieldSource | None = None,
        observer: Observer | None = None,
    ) -> None:
        self.schedule = Schedule(dt, end, damped_start)
        self.end, self.exact = self.schedule.end, exact
        self._initial, self._observer = initial, observer

    @abstractmethod
    def make_reaction(self, problem: Problem) -> Reaction: ...

    def diagnostics(self, stepper: Stepper) -> dict[str, float]:
        """The equation's own columns, beside mass, min and max. Collective."""
        return {}

    def prepare(self, problem: Problem) -> None:
        domain, far_field = problem.domain, problem.exterior.far_field
        self.reaction = self.make_reaction(problem)
        self.start = domain.restrict(domain.values(self._initial, "initial") - far_field)
        self.reaction.check(self.start + far_field, problem.sample_times)
        rate = self.rate(problem, self.start + far_field, 0.0)
        require_finite(problem.grid, rate, "The reaction of the initial state")

    def rate(self, problem: Problem, u: Array, time: float) -> Array:
        """r inside the domain. Collective."""
        with agreed(problem.grid.comm), np.errstate(all="ignore"):
            rate = self.reaction.rate(u, time)
        return problem.domain.restrict(rate)

    def identity(self, problem: Problem) -> Identity:
        return {
            **super().identity(problem),
            "problem.initial": fingerprint(problem.grid, self.start),
            "time.dt": self.schedule.dt,
            "time.damped_start": self.schedule.damped_start,
        }

    def run(self, problem: Problem, launch: Launch | None) -> Evolution:
        if launch is None:
            return self._march(problem).in_memory()
        with Run.open(self.subject(problem), launch) as run:
            return self._march(problem).in_directory(run)

    def _march(self, problem: Problem) -> March:
        # The start is handed over, so that a resumed run can free it.
        start = vars(self).pop("start")
        return March(problem, start, self.reaction, self.schedule, self.diagnostics, self._observer)
