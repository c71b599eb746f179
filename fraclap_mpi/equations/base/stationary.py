"""The base classes of equations without a time, which one iterative solver solves."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from fraclap_mpi.equations.base.equation import Equation, ResultT
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution, SystemSolution, fields_of
from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.output import RunRequest
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.iteration import ResumableSolver
from fraclap_mpi.solvers.linear.krylov import BoundaryValueSolver
from fraclap_mpi.solvers.linear.no_flux import NoFluxSolver
from fraclap_mpi.solvers.nonlinear.stationary import StationaryNewton

SolverT = TypeVar("SolverT", bound=ResumableSolver)
FieldSolverT = TypeVar("FieldSolverT", bound=BoundaryValueSolver | NoFluxSolver | StationaryNewton)

# A failed solve is worth a checkpoint unless its relative residual has grown beyond this.
_DIVERGED_RESIDUAL = 1e3


class StationaryEquation(Equation[ResultT], Generic[SolverT, ResultT]):
    """An equation that an iterative solver takes to a tolerance, with checkpoints on the way."""

    @abstractmethod
    def make_solver(self, problem: Problem, objects: PetscObjects) -> SolverT:
        """Make the iterative solver."""

    @abstractmethod
    def current_field(self, solver: SolverT) -> Field:
        """Return the solver's current approximation, which a checkpoint stores as `u`."""

    def current_fields(self, solver: SolverT) -> dict[str, Field]:
        """Return the current approximation of each unknown by its name, the main one first."""
        return {"u": self.current_field(solver)}

    @abstractmethod
    def result(self, problem: Problem, solver: SolverT) -> ResultT:
        """Make the result from a solver that has converged."""

    @abstractmethod
    def store(self, run: Run, result: ResultT) -> None:
        """Save the result in the run directory, with its statistics, by calling `run.finish`."""

    @abstractmethod
    def stored(self, problem: Problem, run: Run, fields: dict[str, Any]) -> ResultT:
        """Load the result of a finished run, from its stored fields and its summary."""

    def run(self, problem: Problem, request: RunRequest | None) -> ResultT:
        solving = problem.solving(partial(self.make_solver, problem))
        if request is None:
            with solving as solver:
                solver.solve()
            return self.result(problem, solver)
        with Run.open(self.metadata(problem), request) as run:
            # A finished solve stands unless the request is for a smaller residual.
            rtol = problem.settings.rtol
            if fields := run.stored_result(lambda summary: summary["residual"] <= rtol):
                return self.stored(problem, run, fields)
            checkpoint = run.newest_checkpoint()
            run.begin()
            with solving as solver:
                if checkpoint is not None:
                    solver.restore(checkpoint.fields, checkpoint.state, checkpoint.step)
                _Checkpointing(run, solver, partial(self.current_fields, solver)).solve()
            result = self.result(problem, solver)
            self.store(run, result)
            return result


class SolutionEquation(StationaryEquation[FieldSolverT, Solution]):
    """A stationary equation whose result is one field for each unknown, as a `Solution`."""

    fields_in_state = 1

    def statistics(self, solver: FieldSolverT) -> dict[str, Any]:
        """Return the solver's own entries for the run's summary."""
        return {}

    def current_field(self, solver: FieldSolverT) -> Field:
        return solver.solution()

    def result(self, problem: Problem, solver: FieldSolverT) -> Solution:
        fields, self._statistics = self.current_fields(solver), self.statistics(solver)
        errors, trivial = problem.errors(fields), self._statistics.get("trivial")
        return _solution(problem, fields, solver.iterations, solver.residual, errors, trivial)

    def store(self, run: Run, result: Solution) -> None:
        errors = {"errors": result.errors} if result.errors else {}
        run.summary.statistics.update(self._statistics, **errors)
        run.finish(fields_of(result))

    def stored(self, problem: Problem, run: Run, fields: dict[str, Any]) -> Solution:
        fields, summary = problem.fields(fields), run.previous_summary
        errors = run.amend_errors(problem.errors(fields))
        iterations, residual = summary["iterations"], summary["residual"]
        return _solution(problem, fields, iterations, residual, errors, summary.get("trivial"))


def _solution(problem: Problem, fields: dict[str, Field], *statistics: Any) -> Solution:
    """Make a result from the unknowns' fields, of which the main one is first."""
    u = next(iter(fields.values()))
    if problem.is_system:
        return SystemSolution(u, *statistics, species=fields)
    return Solution(u, *statistics)


@dataclass
class _Checkpointing:
    """Follows an iterative solve in a run directory: it reports progress and writes checkpoints."""

    run: Run
    solver: ResumableSolver
    current_fields: Callable[[], dict[str, Field]]

    def solve(self) -> None:
        """Run the solver, and leave a checkpoint if it fails or must stop."""
        run, solver = self.run, self.solver
        run.checkpoint_policy.restart_clock()
        try:
            if not solver.solve(self):
                run.stop_if_asked()
        except ConvergenceError:
            if solver.residual < _DIVERGED_RESIDUAL:
                self.take_state()
            raise
        finally:
            run.summary.statistics.update(iterations=solver.iterations, residual=solver.residual)

    def wants_state(self) -> bool:
        done, residual = self.solver.iterations, self.solver.residual
        self.run.report(done, None, f"residual {residual:.2e}", iterations=done, residual=residual)
        return self.run.checkpoint_policy.checkpoint_is_due(done)

    def take_state(self) -> bool:
        checkpoint = Checkpoint(self.solver.iterations, *self.solver.state())
        self.run.save_checkpoint(checkpoint, self.current_fields())
        return self.run.checkpoint_policy.stop_reason is not None
