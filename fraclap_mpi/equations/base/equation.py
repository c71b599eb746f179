"""What the case reader, the plan and the run directory ask of an equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, TypeVar

from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid import rounding
from fraclap_mpi.grid.domain import Domain
from fraclap_mpi.grid.functions import is_function
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.runs import claim
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.launch import Launch
from fraclap_mpi.runs.subject import Subject
from fraclap_mpi.solvers.exterior import Exterior, FarField
from fraclap_mpi.solvers.memory import solver_bytes
from fraclap_mpi.solvers.settings import Settings

ResultT = TypeVar("ResultT")


class Equation(ABC, Generic[ResultT]):
    """An equation with its data. Derive from `Stationary` or from `Evolving`.

    The constructor takes each key by the last part of its name, and needs no MPI.
    """

    name: ClassVar[str]
    keys: ClassVar[Mapping[str, Key]]
    default_exterior: ClassVar[float] = 0.0
    vanishes_outside: ClassVar[bool] = False  # no other exterior value makes sense
    is_stepped: ClassVar[bool] = False
    sized_by: ClassVar[str] = "n"  # what to lower when memory is short

    exact: FieldSource | None = None
    end = 0.0
    # Arrays of a field's size: at the peak of a solve on a plain box, and in a checkpoint.
    fields_in_memory: float
    fields_in_state: int

    def solve(
        self,
        scheme: Scheme,
        settings: Settings,
        launch: Launch | None,
        exterior: FieldSource = 0.0,
        far_field: FarField = None,
    ) -> ResultT:
        """Check the input and solve, in a run directory if there is a `launch`. Collective."""
        if launch is not None:
            claim.settle(launch, scheme.grid.comm)
        follows_round_off = launch is None or launch.follows_round_off
        with rounding.enabled(follows_round_off):
            if not follows_round_off and is_function(scheme.domain.region):
                scheme = scheme.on(Domain(scheme.grid, scheme.domain.region))
            problem = self._checked_problem(scheme, settings, exterior, far_field)
            self.prepare(problem)
            return self.run(problem, launch)

    def _checked_problem(
        self, scheme: Scheme, settings: Settings, exterior: FieldSource, far_field: FarField
    ) -> Problem:
        outside = Exterior(scheme.domain, exterior, far_field, self.default_exterior)
        if outside.uses_time and not self.is_stepped:
            raise InputError(
                f"The exterior data depends on t, but '{self.name}' has no time. Leave t out."
            )
        problem = Problem(scheme, settings, outside, self.exact, self.end)
        self.check(scheme.domain.size)
        needed = solver_bytes(
            scheme.grid.decomposition,
            self.fields_in_memory,
            scheme.alpha,
            settings,
            scheme.engine.asked,
            stepping=self.is_stepped,
            masked=scheme.domain.inside is not None,
            corrected=scheme.is_corrected,
            exterior_data=not outside.is_uniform,
            far_formula=outside.has_far_formula,
            any_shape=not scheme.has_closed_form_correction,
        )
        scheme.grid.require_memory(needed, "The solver", self.sized_by)
        return problem

    def check(self, unknowns: int) -> None:
        """Refuse what cannot work on so many nodes, before anything is allocated."""
        return

    def prepare(self, problem: Problem) -> None:
        """Evaluate the equation's fields, before a run directory is touched."""
        return

    @abstractmethod
    def run(self, problem: Problem, launch: Launch | None) -> ResultT: ...

    def identity(self, problem: Problem) -> Identity:
        """What a resumed run must match, beyond the operator and the exterior data.

        The numbers in [problem] are read from the attributes of their names. Add a
        `fingerprint` for each field.
        """
        return {
            name: getattr(self, name.removeprefix("problem."))
            for name, key in self.keys.items()
            if name.startswith("problem.") and not key.varies
        }

    def subject(self, problem: Problem) -> Subject:
        identity = {"equation": self.name, **problem.identity(), **self.identity(problem)}
        return Subject(self.name, problem.scheme, problem.exterior.value_beyond, identity)
