"""The fractional Poisson equation, (−Δ)^(α/2) u + V·u = f."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from fraclap_mpi.domain.boundary_condition import ZERO, ExteriorData, FarField
from fraclap_mpi.equations.base.identity import of_potential
from fraclap_mpi.equations.base.keys import EXACT, POTENTIAL, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution
from fraclap_mpi.equations.base.stationary import SingleFieldEquation
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.solvers.linear.boundary_value import BoundaryValueSolver


def solve_poisson(
    A: FractionalLaplacian,
    f: FieldSource,
    *,
    potential: FieldSource | None = None,
    exterior: FieldSource = ZERO,
    far_field: FarField = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Solution:
    """Solve (−Δ)^(α/2) u + V·u = f in A's domain, where V is `potential`. Collective.

    The other solvers share these keywords:

    - `exterior`: u outside the domain. A number, or any field on the box's nodes; where there
      is a time, a function may take t last. `far_field` is u beyond the box: a number, or a
      function or an expression, which is then also the default of `exterior`.
    - `rtol`: the bound on the unpreconditioned residual, relative to the right-hand side.
    - `max_iterations`: for one linear or eigenvalue solve. Reaching it is a `ConvergenceError`.
    - `preconditioner`: "auto", "sine", "multigrid" or "none".
    - `exact`: a known solution, against which the result's `errors` are measured.
    - `output`: a directory or an `Output`. The same call then resumes an unfinished run there.

    On (−1, 1) with α = 1 and f = 1, the solution is sqrt(1 − x²):

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=1000), alpha=1)
    >>> round(fl.solve_poisson(A, f=1).u.max(), 2)
    1.0
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = Poisson(f, potential, exact)
    return equation.solve(
        discrete_operator(A), settings, request_for(output), ExteriorData(exterior, far_field)
    )


class Poisson(SingleFieldEquation[BoundaryValueSolver]):
    name = "poisson"
    keys: ClassVar[Mapping[str, Key]] = {"problem.f": Key("field"), **POTENTIAL, **EXACT}

    def __init__(
        self, f: FieldSource, potential: FieldSource | None, exact: FieldSource | None = None
    ) -> None:
        self._f, self._given_potential, self.exact = f, potential, exact
        # f, u, three vectors of CG, the true residual, and the heap's slack. A potential brings
        # itself, the diagonal, the preconditioner's weights, and perhaps MINRES.
        self.fields_in_memory = 6.5 + 11 * (potential is not None)

    def prepare(self, problem: Problem) -> None:
        self._rhs = problem.domain.values(self._f, "f")
        self._potential = problem.potential(self._given_potential)

    def identity(self, problem: Problem) -> Identity:
        return {
            "problem.f": fingerprint(problem.grid, self._rhs),
            **of_potential(problem.grid, self._potential),
        }

    def make_solver(self, problem: Problem, objects: PetscObjects) -> BoundaryValueSolver:
        return BoundaryValueSolver(
            objects,
            problem.operator,
            self._rhs,
            self._potential,
            problem.boundary,
            problem.settings,
        )
