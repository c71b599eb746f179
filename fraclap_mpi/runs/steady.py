"""Runs of the Poisson and the eigenvalue problem, with or without a directory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.runs.checkpoints import Checkpoint
from fraclap_mpi.runs.identity import fingerprint
from fraclap_mpi.runs.problem import Problem
from fraclap_mpi.runs.results import Eigenpairs, Solution
from fraclap_mpi.runs.run import Launch, Run
from fraclap_mpi.solvers import eigen
from fraclap_mpi.solvers.poisson import PoissonSolver


def run_poisson(problem: Problem, f: FieldSource, launch: Launch | None) -> Solution:
    problem.require_memory()
    rhs = problem.domain.values(f, "f")

    def make(objects: Any) -> PoissonSolver:
        return PoissonSolver(objects, problem.scheme, rhs, problem.exterior, problem.settings)

    def result(solver: PoissonSolver) -> Solution:
        u = solver.solution(solver.iterate)
        return Solution(u, solver.iterations, solver.residual, problem.errors(u))

    if launch is None:
        with problem.solving(make) as solver:
            solver.solve()
        return result(solver)

    identity = {**problem.identity(), "problem.f": fingerprint(problem.grid, rhs)}
    with Run.open(problem, identity, launch) as run:
        if stored := _stored_result(run, problem):
            u = Field(problem.grid, stored["u"], problem.domain.inside)
            errors = run.amend_errors(problem.errors(u))
            return Solution(u, run.earlier["iterations"], run.earlier["residual"], errors)
        checkpoint = run.newest_checkpoint()
        run.begin()
        with problem.solving(make) as solver:
            if checkpoint is not None:
                solver.iterate, solver.iterations = checkpoint.fields["iterate"], checkpoint.step
            _solve_poisson_in(run, solver)
        solution = result(solver)
        if solution.errors is not None:
            run.summary.figures["errors"] = solution.errors
        run.finish(solution.u)
        return solution


def _solve_poisson_in(run: Run, solver: PoissonSolver) -> None:
    def save(iterate: Array) -> None:
        run.save(Checkpoint(solver.iterations, {"iterate": iterate}, {}), solver.solution(iterate))

    def monitor(iterate: Callable[[], Array]) -> bool:
        if _checkpoint_is_due(run, solver):
            save(iterate())
        return run.watch.stop_reason is not None

    run.watch.restart_clock()
    try:
        if not solver.solve(monitor):
            run.stop_if_asked()
    except ConvergenceError:
        if solver.residual < 1e3:  # keep the work, unless it has gone wild
            save(solver.iterate)
        raise
    finally:
        run.summary.figures.update(iterations=solver.iterations, residual=solver.residual)


def run_eigen(problem: Problem, count: int, launch: Launch | None) -> Eigenpairs:
    count = eigen.check_count(problem.domain, count)
    eigen.require_slepc()
    problem.require_memory(count)

    def make(objects: Any) -> eigen.EigenSolver:
        return eigen.EigenSolver(objects, problem.scheme, count, problem.settings)

    def result(solver: eigen.EigenSolver) -> Eigenpairs:
        return Eigenpairs(solver.values, solver.functions(), solver.iterations, solver.residual)

    if launch is None:
        with problem.solving(make) as solver:
            solver.solve()
        return result(solver)

    with Run.open(problem, {**problem.identity(), "problem.count": count}, launch) as run:
        if stored := _stored_result(run, problem):
            functions = [
                Field(problem.grid, u, problem.domain.inside) for u in stored["eigenfunctions"]
            ]
            values = np.array(run.earlier["eigenvalues"])
            return Eigenpairs(values, functions, run.earlier["iterations"], run.earlier["residual"])
        checkpoint = run.newest_checkpoint()
        run.begin()
        with problem.solving(make) as solver:
            if checkpoint is not None:
                solver.vectors, solver.iterations = checkpoint.fields["block"], checkpoint.step
            _solve_eigen_in(run, solver)
        modes = result(solver)
        run.summary.figures["eigenvalues"] = modes.values.tolist()
        run.finish(modes.functions[0], modes)
        return modes


def _solve_eigen_in(run: Run, solver: eigen.EigenSolver) -> None:
    def save() -> None:
        run.save(
            Checkpoint(solver.iterations, {"block": solver.vectors}, {}), solver.functions()[0]
        )

    run.watch.restart_clock()
    try:
        while not solver.solve(lambda: _checkpoint_is_due(run, solver)):
            save()
            run.stop_if_asked()
    except ConvergenceError:
        save()
        raise
    finally:
        run.summary.figures.update(iterations=solver.iterations, residual=solver.residual)


def _checkpoint_is_due(run: Run, solver: PoissonSolver | eigen.EigenSolver) -> bool:
    done, residual = solver.iterations, solver.residual
    run.report(done, None, f"residual {residual:.2e}", iterations=done, residual=residual)
    return run.watch.checkpoint_is_due(done)


def _stored_result(run: Run, problem: Problem) -> dict[str, Any] | None:
    """A finished solve stands unless the request is for a smaller residual."""
    return run.stored_result(lambda summary: summary["residual"] <= problem.settings.rtol)
