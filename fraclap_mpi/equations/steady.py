"""Steady nonlinear problems, (−Δ)^(α/2) u = r(u, x), from a guess, for one field or a system."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import DEFAULT_EXTERIOR, ExteriorData, FarField
from fraclap_mpi.equations.base import identity
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.keys import EXACT, FLOW, REACTION, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution, remember_problem
from fraclap_mpi.equations.base.species import SPECIES_KEYS, SpeciesTable
from fraclap_mpi.equations.base.stationary import SolutionEquation
from fraclap_mpi.equations.sensitivity.solved_problem import SolvedProblem
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.flow import FlowData, VectorSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.operator.zero import ZeroOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.output import Destination, RunRequest, request_for
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction
from fraclap_mpi.solvers.nonlinear.stationary import STATE_NAMES, StationaryNewton
from fraclap_mpi.solvers.species import Species


@with_shared_entries
def solve_steady(
    A: FractionalLaplacian,
    initial: FieldSource | None = None,
    reaction: FieldSource | None = None,
    *,
    species: Mapping[str, Mapping[str, Any]] | None = None,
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

    For one unknown, give `initial` and `reaction`. For a system, give `species` instead: each
    species then has its own equation of this form, and its r may depend on all of them.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like, optional
        The guess.
    reaction : str or callable, optional
        The term r: an expression in u, x, y, z, or a function ``r(u)`` or ``r(u, x, y)``,
        with z after y in 3D. It must work node by node, and needs no derivative.
        The default is 0.
    species : dict, optional
        For each species' name, a dictionary with its guess "initial" and its "reaction", and
        if wanted its own "alpha", "coefficient", "exterior", "far_field", "drift" or "velocity",
        and "exact". A reaction's arguments are the species in order, or any of the species, x,
        y and z by name. If the system conserves a fixed sum of species, the solution has the
        same value of it as the guess.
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
        u is constant. In a system, ``result["v"]`` is the species v.

    {raises}

    Examples
    --------
    In 1D with α = 1, the soliton 2/(1 + x²) solves the equation for r = u² − u.

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-50, 50)], n=4000), alpha=1)
    >>> round(fl.solve_steady(A, "2*exp(-x^2)", "u^2 - u").u.max(), 2)
    2.0

    The species a has a source. The species b is immobile, is produced at the rate a, and decays at
    the rate 2b, so that b = a/2.

    >>> species = {
    ...     "a": {"initial": 0, "reaction": "exp(-x^2) - a"},
    ...     "b": {"initial": 0, "reaction": "a - 2*b", "coefficient": 0},
    ... }
    >>> pair = fl.solve_steady(A, species=species)
    >>> round(pair["b"].max() / pair["a"].max(), 6)
    0.5
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    is_keyed = isinstance(initial, Mapping) or isinstance(reaction, Mapping)
    if species is None and initial is not None and not is_keyed:
        equation = Steady(initial, 0.0 if reaction is None else reaction, exact, drift, velocity)
    elif species is not None and initial is None and reaction is None and exact is None:
        equation = SteadySystem(species, drift, velocity)
    else:
        raise InputError(
            "Give either initial and reaction for one field, or species with those for each."
        )
    outside = ExteriorData(exterior, far_field)
    return equation.solve(discrete_operator(A), settings, request_for(output), outside)


class Steady(SolutionEquation[StationaryNewton]):
    """The equation "steady": (−Δ)^(α/2) u = r(u, x)."""

    name = "steady"
    keys: ClassVar[Mapping[str, Key]] = {
        "problem.initial": Key("field"),
        **REACTION,
        **EXACT,
        **FLOW,
    }
    fields_in_memory = 26.0
    fields_in_state = 2

    def __init__(
        self,
        initial: FieldSource,
        reaction: FieldSource | Mapping[str, FieldSource],
        exact: FieldSource | None,
        drift: VectorSource = None,
        velocity: VectorSource = None,
    ) -> None:
        self.flow = FlowData(drift, velocity)
        self._initial, self._given, self.exact = {"u": initial}, reaction, exact

    def prepare(self, problem: Problem) -> None:
        self._reaction = UserReaction(problem.grid, self._given)
        self._is_root = problem.grid.comm.rank == 0
        if any(function.uses_time for function in self._reaction.functions):
            message = f"The reaction depends on t, but '{self.name}' has no time. Leave t out."
            raise InputError(message)
        self._guess = problem.initial_state(self._initial, self._reaction)

    def identity(self, problem: Problem) -> Identity:
        """Include the guess, since it decides which solution is found."""
        near = self._guess + problem.background
        reactions = identity.of_reactions(self._reaction, problem.operator, near, end=0.0)
        keys: Identity = {}
        for unknown, guess, reaction in zip(problem.species, self._guess, reactions, strict=True):
            keys[problem.key(unknown.name, "initial")] = fingerprint(problem.grid, guess)
            keys[problem.key(unknown.name, "reaction")] = reaction
        return keys

    def make_solver(self, problem: Problem, objects: PetscObjects) -> StationaryNewton:
        guess = self._guess
        del self._guess  # the solver frees its memory once it has moved on
        return StationaryNewton(objects, problem.species, self._reaction, guess, problem.settings)

    def statistics(self, solver: StationaryNewton) -> dict[str, Any]:
        if solver.is_beyond_a_pole and self._is_root:
            logging.getLogger(__name__).warning(
                "The reaction has a pole between the guess and the solution that was found. "
                "That solution probably has no meaning, and there may be none on the guess's side."
            )
        if not solver.is_isolated and self._is_root:
            logging.getLogger(__name__).warning(
                "This stationary state is one of a family, as when reactions compete for a "
                "species, or conserve a sum whose weights vary in space. It may be far from the "
                "one that a run in time reaches from the guess. For that, run it in time."
            )
        return {"trivial": solver.is_trivial, "krylov_iterations": solver.krylov_iterations}

    def run(self, problem: Problem, request: RunRequest | None) -> Solution:
        result = super().run(problem, request)
        if len(problem.species) == 1 and not isinstance(problem.operator.diffusion, ZeroOperator):
            remember_problem(result, SolvedProblem(problem, result.u, None, self._reaction))
        if result.trivial and self._is_root:
            values = ", ".join(f"{s.name} = {s.boundary.background:g}" for s in problem.species)
            logging.getLogger(__name__).warning(
                f"Newton's method ended at the trivial solution, {values}. If there is "
                "another, start from a guess that is larger, or nearer to it."
            )
        return result


class SteadySystem(Steady):
    """The equation "steady" for several species."""

    keys: ClassVar[Mapping[str, Key]] = FLOW
    species_keys: ClassVar[Mapping[str, Key]] = SPECIES_KEYS

    def __init__(
        self,
        species: Mapping[str, Mapping[str, Any]],
        drift: VectorSource = None,
        velocity: VectorSource = None,
    ) -> None:
        self._species = table = SpeciesTable(species, self.species_keys, "a guess")
        for name in set(table.names).intersection(STATE_NAMES):
            raise InputError(f"species.{name} would hide that of checkpoints. Choose another name.")
        super().__init__(0.0, table.column("reaction", 0.0), None, drift, velocity)
        self._initial = table.column("initial")
        if len(table.names) > 1:  # GMRES's basis, and ∂r/∂u both unscaled and scaled
            self.fields_in_memory = 64 + 2 * table.couplings

    def species(self, operator: DiscreteOperator, outside: ExteriorData) -> list[Species]:
        return self._species.unknowns(operator, outside, self.flow)

    def exact_solutions(self) -> Mapping[str, FieldSource | None]:
        return self._species.column("exact")

    def identity(self, problem: Problem) -> Identity:
        """Include the order of the species, since checkpoints store their fields in that order."""
        return {"species": self._species.names, **super().identity(problem)}

    def current_fields(self, solver: StationaryNewton) -> dict[str, Field]:
        return dict(sorted(solver.fields().items(), key=lambda item: item[0] != "u"))
