"""Steady nonlinear problems, (−Δ)^(α/2) u = r(u, x), from a guess."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import DEFAULT_EXTERIOR, ExteriorData, FarField
from fraclap_mpi.equations.base import identity
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.keys import EXACT, FLOW, REACTION, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution
from fraclap_mpi.equations.base.stationary import SingleFieldEquation
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.drift.flow import FlowData, VectorSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.output import Destination, RunRequest, request_for
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction
from fraclap_mpi.solvers.nonlinear.stationary import StationaryNewton


@with_shared_entries
def solve_steady(
    A: FractionalLaplacian,
    initial: FieldSource,
    reaction: FieldSource,
    *,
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
    """Solve a nonlinear steady problem by Newton's method, starting from a guess.

    The equation in the domain is::

        (−Δ)^(α/2) u = r(u, x).

    Where it has several solutions, the guess decides which one is found, and that may be an
    unstable one. A warning says if the result is only the constant value outside the domain.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like
        The guess.
    reaction : str or callable
        The term r: an expression in u, x, y, z, or a function ``r(u)`` or ``r(u, x, y)``,
        with z after y in 3D. It must work node by node, and needs no derivative.
    {flow}
    {exterior}
    {rtol}
    {solver}
    {exact}
    {output}

    Returns
    -------
    Solution
        The solution ``u``. Its ``iterations`` are Newton's, and ``trivial`` tells whether
        u is constant.

    {raises}

    Examples
    --------
    In 1D with α = 1, the soliton 2/(1 + x²) solves the equation for r = u² − u.

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-50, 50)], n=4000), alpha=1)
    >>> round(fl.solve_steady(A, "2*exp(-x^2)", "u^2 - u").u.max(), 2)
    2.0
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = Steady(initial, reaction, exact, drift, velocity)
    outside = ExteriorData(exterior, far_field)
    return equation.solve(discrete_operator(A), settings, request_for(output), outside)


class Steady(SingleFieldEquation[StationaryNewton]):
    """The equation "steady": (−Δ)^(α/2) u = r(u, x)."""

    name = "steady"
    keys: ClassVar[Mapping[str, Key]] = {
        "problem.initial": Key("field"),
        **REACTION,
        **EXACT,
        **FLOW,
    }
    fields_in_memory = 26
    fields_in_state = 2

    def __init__(
        self,
        initial: FieldSource,
        reaction: FieldSource,
        exact: FieldSource | None,
        drift: VectorSource = None,
        velocity: VectorSource = None,
    ) -> None:
        self.flow = FlowData(drift, velocity)
        self._initial, self._given, self.exact = initial, reaction, exact

    def prepare(self, problem: Problem) -> None:
        self._reaction = UserReaction(problem.grid, self._given)
        self._is_root = problem.grid.comm.rank == 0
        if self._reaction.functions[0].uses_time:
            message = f"The reaction depends on t, but '{self.name}' has no time. Leave t out."
            raise InputError(message)
        self._guess = problem.initial_state({"u": self._initial}, self._reaction)

    def identity(self, problem: Problem) -> Identity:
        """Include the guess, since it decides which solution is found."""
        near = self._guess + problem.background
        (reaction,) = identity.of_reactions(self._reaction, problem.operator, near, end=0.0)
        initial = fingerprint(problem.grid, self._guess[0])
        return {"problem.initial": initial, "problem.reaction": reaction}

    def make_solver(self, problem: Problem, objects: PetscObjects) -> StationaryNewton:
        (unknown,), (guess,) = problem.species, self._guess
        del self._guess  # the solver frees its memory once it has moved on
        return StationaryNewton(objects, unknown, self._reaction, guess, problem.settings)

    def statistics(self, solver: StationaryNewton) -> dict[str, Any]:
        if solver.is_beyond_a_pole and self._is_root:
            logging.getLogger(__name__).warning(
                "The reaction has a pole between the guess and the solution that was found. "
                "That solution probably has no meaning, and there may be none on the guess's side."
            )
        return {"trivial": solver.is_trivial, "krylov_iterations": solver.krylov_iterations}

    def run(self, problem: Problem, request: RunRequest | None) -> Solution:
        result, value = super().run(problem, request), problem.boundary.background
        if result.trivial and problem.grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"Newton's method ended at the trivial solution, u = {value:g}. If there is "
                "another, start from a guess that is larger, or nearer to it."
            )
        return result
