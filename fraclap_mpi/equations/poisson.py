"""The fractional Poisson equation, (−Δ)^(α/2) u + V·u = f."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import DEFAULT_EXTERIOR, ExteriorData, FarField
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.identity import of_potential
from fraclap_mpi.equations.base.keys import EXACT, FLOW, POTENTIAL, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution, remember_problem
from fraclap_mpi.equations.base.stationary import SolutionEquation
from fraclap_mpi.equations.sensitivity.solved_problem import SolvedProblem
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.drift.flow import FlowData, VectorSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.output import Destination, RunRequest, request_for
from fraclap_mpi.solvers.linear.krylov import BoundaryValueSolver
from fraclap_mpi.solvers.linear.no_flux import NoFluxSolver

PoissonSolver = BoundaryValueSolver | NoFluxSolver


@with_shared_entries
def solve_poisson(
    A: FractionalLaplacian,
    f: FieldSource,
    *,
    potential: FieldSource | None = None,
    drift: VectorSource = None,
    velocity: VectorSource = None,
    exterior: FieldSource = DEFAULT_EXTERIOR,
    far_field: FarField = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Solution:
    """Solve the fractional Poisson equation, with u given outside the domain.

    The equation in the domain is::

        (−Δ)^(α/2) u + V·u = f.

    It is solved by preconditioned conjugate gradients, or by MINRES if V is negative
    anywhere, or by GMRES if α varies or there is a flow. If the sizes of the matrix's rows differ
    widely, as with a penalty potential, the residual is also bounded with each row divided by its
    size.

    With a no-flux boundary and no V, the mean of f must be zero up to the grid's error. Of the
    many solutions, that of mean zero is returned, and a warning says so.

    {field_like}

    Parameters
    ----------
    {A}
    f : field_like
        The source term.
    potential : field_like, optional
        The potential V. The default is 0.
    {flow}
    {exterior}
    {rtol}
    {solver}
    {exact}
    {output}

    Returns
    -------
    Solution
        The solution ``u``, with the number of iterations and the final residual.

    {raises}

    Examples
    --------
    On (−1, 1) with α = 1, f = 1 and u = 0 outside, the solution is sqrt(1 − x²).

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=1000), alpha=1)
    >>> round(fl.solve_poisson(A, f=1).u.max(), 2)
    1.0
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = Poisson(f, potential, exact, drift, velocity)
    outside = ExteriorData(exterior, far_field)
    return equation.solve(discrete_operator(A), settings, request_for(output), outside)


class Poisson(SolutionEquation[PoissonSolver]):
    """The equation "poisson": (−Δ)^(α/2) u + V·u = f."""

    name = "poisson"
    keys: ClassVar[Mapping[str, Key]] = {"problem.f": Key("field"), **POTENTIAL, **EXACT, **FLOW}

    def __init__(
        self,
        f: FieldSource,
        potential: FieldSource | None,
        exact: FieldSource | None = None,
        drift: VectorSource = None,
        velocity: VectorSource = None,
    ) -> None:
        self.flow = FlowData(drift, velocity)
        self._f, self._given_potential, self.exact = f, potential, exact
        # f, u, three vectors of CG, and heap overhead. A potential adds V, the matrix's
        # diagonal, the preconditioner's weights, MINRES's own vectors and the true residual.
        self.fields_in_memory = 5.2 + 12.3 * (potential is not None)

    def prepare(self, problem: Problem) -> None:
        self._rhs = problem.domain.values(self._f, "f")
        self._potential = problem.potential(self._given_potential)

    def identity(self, problem: Problem) -> Identity:
        rhs = fingerprint(problem.grid, self._rhs)
        return {"problem.f": rhs, **of_potential(problem.grid, self._potential)}

    def make_solver(self, problem: Problem, objects: PetscObjects) -> PoissonSolver:
        (unknown,), data = problem.species, (self._rhs, self._potential, problem.settings)
        if problem.domain.is_closed:
            return NoFluxSolver(objects, unknown.operator, *data)
        return BoundaryValueSolver(objects, unknown, *data)

    def run(self, problem: Problem, request: RunRequest | None) -> Solution:
        result = super().run(problem, request)
        del self._rhs  # frees memory for the copy of u that SolvedProblem keeps
        remember_problem(result, SolvedProblem(problem, result.u, self._potential, None))
        return result

    def statistics(self, solver: PoissonSolver) -> dict[str, Any]:
        if isinstance(solver, NoFluxSolver) and self._potential is None:
            return {"imbalance": solver.imbalance}
        return {}
