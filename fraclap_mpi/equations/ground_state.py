"""The ground state of the Schrödinger equation: its least energy at a given mass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import ExteriorData
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.identity import of_potential
from fraclap_mpi.equations.base.keys import EXACT, POTENTIAL, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Solution
from fraclap_mpi.equations.base.stationary import StationaryEquation
from fraclap_mpi.errors import InputError, require_number, require_positive
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.least_energy.collapse import CollapseGuard
from fraclap_mpi.solvers.least_energy.energy import Energy
from fraclap_mpi.solvers.least_energy.search import LeastEnergySolver


@dataclass(eq=False, repr=False)
class GroundState(Solution):
    """The result of `solve_ground_state`.

    Attributes
    ----------
    u : Field
        The state, which is real and positive. ``u.norm()**2`` is the mass.
    energy : float
        Its energy, as the diagnostics of `solve_schrodinger` define it.
    chemical_potential : float
        The number μ for which exp(−iμt)·u solves the Schrödinger equation. It is the
        derivative of the energy with respect to the mass.
    iterations : int
        The number of Newton's steps, summed over all the initial states that were tried.
    residual : float
        The 2-norm of the stationary equation's residual, relative to the size of its terms.
    errors : dict or None
        The largest error "max" and the discrete L² error "l2" in the domain, if the solver
        was given an ``exact`` solution.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-8, 8)], n=64), alpha=2, stencil="spectral")
    >>> state = fl.solve_ground_state(A, potential="x^2", mass=3)
    >>> round(state.energy, 8), round(state.chemical_potential, 8)
    (3.0, 1.0)
    """

    energy: float = field(kw_only=True)
    chemical_potential: float = field(kw_only=True)


@with_shared_entries
def solve_ground_state(
    A: FractionalLaplacian,
    initial: FieldSource | None = None,
    *,
    potential: FieldSource | None = None,
    interaction: float = 0.0,
    power: float = 1.0,
    mass: float = 1.0,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> GroundState:
    """Find the state of least energy of the Schrödinger equation, at a given mass.

    Among the states with ∫ u² = `mass`, and u = 0 outside or a no-flux boundary, it minimises::

        E = ∫ u·(−Δ)^(α/2) u + V·u² + g/(p + 1)·|u|^(2p + 2).

    The result solves ``(−Δ)^(α/2) u + V·u + g·|u|^(2p)·u = μ·u``. For g < 0 there may be several
    local minima, so the solver starts from several places. There is no minimum if g < 0 and
    p > α/d, or if p = α/d and the mass is above a critical one, where d is the dimension. That
    raises an `InputError`, unless p > α/d and `initial` leads to a local minimum.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like, optional
        A guess. Only its modulus is used, rescaled to the given mass. It chooses among states of
        equal energy. For g < 0 and p > α/d it is required, and a local minimum is sought from it.
    potential : field_like, optional
        The real potential V. The default is 0.
    interaction : float, default 0
        The strength g of the nonlinear term. It is negative for a focusing one.
    power : float, default 1
        The exponent p. The default gives the cubic equation.
    mass : float, default 1
        The integral of u².
    rtol : float, default 1e-8
        The bound on the residual's 2-norm, relative to the size of the equation's terms.
    {solver}
    {exact}
    {output}

    Returns
    -------
    GroundState
        The state ``u``, its ``energy`` and its ``chemical_potential`` μ.

    {raises}

    Examples
    --------
    A condensate in a harmonic trap. When it evolves in time, only its phase changes:

    >>> import fraclap_mpi as fl
    >>> grid = fl.Grid([(-16, 16)], n=256)
    >>> A = fl.FractionalLaplacian(grid, alpha=2, coefficient=0.5, stencil="spectral")
    >>> trap = {"potential": "x^2/2", "interaction": 400}
    >>> state = fl.solve_ground_state(A, **trap)
    >>> round(state.energy, 5), round(state.chemical_potential, 5)
    (21.36007, 35.57746)
    >>> run = fl.solve_schrodinger(A, state.u, **trap, dt=0.01, end=0.1, tolerance=1e-8)
    >>> (abs(run.u) - state.u).norm("max") < 1e-7
    True
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = GroundStateEquation(initial, potential, interaction, power, mass, exact)
    return equation.solve(discrete_operator(A), settings, request_for(output), ExteriorData())


class GroundStateEquation(StationaryEquation[LeastEnergySolver, GroundState]):
    """The equation "ground-state": the least energy of "schrodinger" at a given mass."""

    name = "ground-state"
    keys: ClassVar[Mapping[str, Key]] = {
        "problem.initial": Key("field", None, may_be_complex=True),
        **POTENTIAL,
        "problem.interaction": Key("number", 0.0),
        "problem.power": Key("number", 1.0),
        "problem.mass": Key("number", 1.0),
        **EXACT,
    }
    vanishes_outside = needs_symmetry = True
    fields_in_memory = 22
    fields_in_state = 3

    def __init__(
        self,
        initial: FieldSource | None,
        potential: FieldSource | None,
        interaction: float,
        power: float,
        mass: float,
        exact: FieldSource | None,
    ) -> None:
        self._initial, self._given_potential, self.exact = initial, potential, exact
        self.interaction = require_number("interaction", interaction)
        self.power, self.mass = require_positive("power", power), require_positive("mass", mass)

    def prepare(self, problem: Problem) -> None:
        self._potential = problem.potential(self._given_potential)
        self._guess: Array | None = None
        if self._initial is not None:
            self._guess = abs(problem.domain.values(self._initial, "initial", may_be_complex=True))
            if not problem.field(self._guess).any():
                raise InputError("initial is zero in all the domain. Change it, or leave it out.")
        self._guard = CollapseGuard(problem.operator, self.interaction, self.power, self.mass)
        self._guard.check_problem(has_guess=self._guess is not None)

    def identity(self, problem: Problem) -> Identity:
        """Include the guess, since it chooses among states of equal energy."""
        identity = {**super().identity(problem), **of_potential(problem.grid, self._potential)}
        if self._guess is not None:
            identity["problem.initial"] = fingerprint(problem.grid, self._guess)
        return identity

    def make_solver(self, problem: Problem, objects: PetscObjects) -> LeastEnergySolver:
        energy = Energy(problem.operator, self._potential, self.interaction, self.power, self.mass)
        guess, self._guess, self._potential = self._guess, None, None  # frees their memory
        return LeastEnergySolver(objects, energy, self._guard, guess, problem.settings)

    def current_field(self, solver: LeastEnergySolver) -> Field:
        return solver.solution()

    def result(self, problem: Problem, solver: LeastEnergySolver) -> GroundState:
        u, self._statistics = solver.solution(), solver.statistics
        energy, mu = solver.energy_and_chemical_potential()
        outcome = solver.iterations, solver.residual, problem.errors({"u": u})
        return GroundState(u, *outcome, energy=energy, chemical_potential=mu)

    def store(self, run: Run, result: GroundState) -> None:
        numbers = {"energy": result.energy, "chemical_potential": result.chemical_potential}
        errors = {"errors": result.errors} if result.errors else {}
        run.summary.statistics.update(self._statistics, **numbers, **errors)
        if self._guard.is_supercritical:
            run.summary.statistics["metastable"] = True
        run.finish({"u": result.u})

    def stored(self, problem: Problem, run: Run, fields: dict[str, Any]) -> GroundState:
        u, summary = problem.field(fields["u"]), run.previous_summary
        errors = run.amend_errors(problem.errors({"u": u}))
        outcome = summary["iterations"], summary["residual"], errors
        energy, mu = summary["energy"], summary["chemical_potential"]
        return GroundState(u, *outcome, energy=energy, chemical_potential=mu)
