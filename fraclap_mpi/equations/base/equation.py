"""The base class of all equations: what case files, plans and run directories ask of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, TypeVar

from fraclap_mpi.domain.boundary_condition import BoundaryCondition, ExteriorData
from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.fields.node_function import is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.operator.drift.operator import DriftOperator, with_flow
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.operator.zero import ZeroOperator
from fraclap_mpi.petsc.settings import RTOL, SolverSettings
from fraclap_mpi.runs import ownership
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.runs.summary import RunMetadata
from fraclap_mpi.solvers.memory import MemoryFactors, solver_bytes
from fraclap_mpi.solvers.species import Species

ResultT = TypeVar("ResultT")


class Equation(ABC, Generic[ResultT]):
    """An equation with its data. Derive from `StationaryEquation` or `TimeDependentEquation`.

    A case file passes each of the `keys` to the constructor by the last part of its name, so that
    "problem.delta" becomes `delta`. The constructor must not need MPI.
    """

    name: ClassVar[str]
    keys: ClassVar[Mapping[str, Key]]
    species_keys: ClassVar[Mapping[str, Key]] = {}  # the keys of each [species.NAME]
    default_rtol: ClassVar[float] = RTOL
    default_exterior: ClassVar[float] = 0.0
    vanishes_outside: ClassVar[bool] = False  # whether exterior data is refused
    is_time_dependent: ClassVar[bool] = False
    is_complex: ClassVar[bool] = False
    needs_symmetry: ClassVar[bool] = False
    sized_by: ClassVar[str] = "n"  # the keys that a message suggests lowering if memory is short

    exact: FieldSource | None = None
    flow = FlowData()
    end = 0.0
    # How many real field-sized arrays a species needs: at a solve's peak on a box, which may be a
    # fraction, and in a checkpoint.
    fields_in_memory: float
    fields_in_state: int

    def solve(
        self,
        operator: DiscreteOperator,
        settings: SolverSettings,
        request: RunRequest | None,
        outside: ExteriorData,
    ) -> ResultT:
        """Check the input and solve, in a run directory if one is requested. Collective."""
        if request is not None:
            ownership.adapt_request(request, operator.grid.comm)
        follows_round_off = request is None or request.follows_round_off
        with operator.lock, round_off.enabled(follows_round_off):
            # The first release compared exactly in formulas such as x < 0.5. Its runs must resume
            # that way, or nodes on the boundary would change sides.
            if not follows_round_off and is_function(operator.domain.region):
                domain = Domain(operator.grid, operator.domain.region)
                operator = make_operator(domain, operator.definition)
            problem = self._checked_problem(self.species(operator, outside), settings)
            if request is not None and request.output.snapshot_times and not self.is_time_dependent:
                raise InputError(f"'{self.name}' has no time. Leave out snapshot_times.")
            self.prepare(problem)
            return self.run(problem, request)

    def species(self, operator: DiscreteOperator, outside: ExteriorData) -> list[Species]:
        """Make the unknowns, each with its operator and its boundary condition."""
        boundary = BoundaryCondition(operator.domain, outside, self.default_exterior)
        return [Species("u", with_flow(operator, self.flow), boundary)]

    def exact_solutions(self) -> Mapping[str, FieldSource | None]:
        """Return the known solution of each species by its name, or None where there is none."""
        return {"u": self.exact}

    def _checked_problem(self, species: list[Species], settings: SolverSettings) -> Problem:
        """Make the problem, unless the input is faulty or the solver would not fit in memory."""
        for unknown in species:
            self._check_species(unknown)
        exact, is_system = self.exact_solutions(), bool(self.species_keys)
        problem = Problem(
            species, settings, exact, self.end, is_system=is_system, is_complex=self.is_complex
        )
        grid, split = problem.grid, problem.grid.decomposition
        self.check(problem.domain.size)
        fields, stepping = self.fields_in_memory, self.is_time_dependent
        factors = map(MemoryFactors.of, species)
        needed = sum(solver_bytes(grid, split, fields, f, settings, stepping) for f in factors)
        grid.require_memory(needed, "The solver", self.sized_by)
        return problem

    def _check_species(self, unknown: Species) -> None:
        """Refuse an operator or exterior data that this equation cannot use."""
        if unknown.boundary.uses_time and not self.is_time_dependent:
            raise InputError(
                f"The exterior data depends on t, but '{self.name}' has no time. Leave t out."
            )
        operator = unknown.operator
        if (
            isinstance(operator, DriftOperator)
            and operator.time_functions
            and not self.is_time_dependent
        ):
            raise InputError(
                f"The {operator.flow.key} depends on t, but '{self.name}' has no time. Leave t out."
            )
        allows_zero_coefficient = self.is_time_dependent or self.species_keys
        if isinstance(unknown.operator.diffusion, ZeroOperator) and not allows_zero_coefficient:
            raise InputError(f"coefficient = 0 leaves '{self.name}' no operator. Make it positive.")
        if self.needs_symmetry and not unknown.operator.is_self_adjoint:
            raise InputError(
                f"An alpha that varies does not go with '{self.name}', which needs a symmetric "
                "operator. Make alpha one number."
            )

    def check(self, unknowns: int) -> None:
        """Refuse a problem that cannot work with this count of nodes, before allocating any."""
        return

    def prepare(self, problem: Problem) -> None:
        """Evaluate and check the equation's own fields, before a run directory is touched."""
        return

    @abstractmethod
    def run(self, problem: Problem, request: RunRequest | None) -> ResultT:
        """Solve the prepared problem, and return its result."""

    def identity(self, problem: Problem) -> Identity:
        """Return the equation's own data that a resumed run must match, by case key.

        The numbers of [problem] are taken from the attributes of the same names. A subclass adds a
        `fingerprint` for each of its fields.
        """
        constant = (name for name, key in self.keys.items() if not key.varies)
        names = (name for name in constant if name.startswith("problem."))
        return {name: getattr(self, name.removeprefix("problem.")) for name in names}

    def metadata(self, problem: Problem) -> RunMetadata:
        """Describe the problem for its run directory."""
        identity = {"equation": self.name, **problem.identity(), **self.identity(problem)}
        return RunMetadata(self.name, problem.species_main_first, identity, self.is_complex)
