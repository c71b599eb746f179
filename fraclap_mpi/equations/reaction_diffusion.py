"""Reaction–diffusion, u_t = −(−Δ)^(α/2) u + r(u, x, t), with the user's own r."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import DEFAULT_EXTERIOR, ExteriorData, FarField
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.keys import REACTION, Key
from fraclap_mpi.equations.base.parabolic import ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.equations.base.time_dependent import Observer
from fraclap_mpi.equations.system import System
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.drift.flow import VectorSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction

# This very object marks that the caller has not given a reaction.
_NO_REACTION = float("0")


@with_shared_entries
def solve_reaction_diffusion(
    A: FractionalLaplacian,
    initial: FieldSource | None = None,
    reaction: FieldSource = _NO_REACTION,
    *,
    species: Mapping[str, Mapping[str, Any]] | None = None,
    dt: float,
    end: float,
    drift: VectorSource = None,
    velocity: VectorSource = None,
    caputo: float | None = None,
    damped_start: bool = False,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    max_dt: float | None = None,
    observer: Observer | None = None,
    exterior: FieldSource = DEFAULT_EXTERIOR,
    far_field: FarField = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Solve a reaction–diffusion equation, or a system of them, from t = 0 to `end`.

    The equation in the domain is::

        ∂u/∂t = −(−Δ)^(α/2) u + r(u, x, t).

    For one unknown, give `initial` and `reaction`. For a system, give `species` instead: each
    species then has its own equation of this form, and its r may depend on all of them.
    Fixed steps are fully implicit Crank–Nicolson. With a `tolerance`, steps are backward
    differences of order 1 to 5, which mostly reach a given error much sooner.

    {field_like}

    Parameters
    ----------
    {A}
    initial : field_like, optional
        The values of u at t = 0.
    reaction : str, callable or field_like, default 0
        The term r: an expression in u, x, y, z and t, or a function ``r(u)``, ``r(u, t)``,
        ``r(u, x, y)`` or ``r(u, x, y, t)``, with z after y in 3D. It must work node by node,
        and needs no derivative. Any other field is a source that does not change.
    species : dict, optional
        For each species' name, a dictionary with its "initial" and "reaction", and if wanted
        its own "alpha", "coefficient", "exterior", "far_field", "drift" or "velocity",
        "exact" and "absolute_tolerance". A reaction's arguments are the species in order,
        or any of the species, x, y, z and t by name.
    {dt_end}
    {flow}
    {caputo}
    {damped_start}
    {step_control}
    {observer}
    {exterior}
    {rtol}
    {solver}
    {exact}
    {output}

    Returns
    -------
    Evolution
        The final state ``u``, and the ``diagnostics`` of each step. In a system,
        ``result["v"]`` is the species v.

    {raises}

    Examples
    --------
    Under logistic growth, a small population spreads and grows towards 1.

    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(-20, 20)], n=200), alpha=1.5)
    >>> run = fl.solve_reaction_diffusion(A, "0.1*exp(-x^2)", "u*(1 - u)", dt=0.1, end=10)
    >>> round(run.u.max(), 1)
    1.0

    A substance a decays into b, which does not move.

    >>> species = {
    ...     "a": {"initial": "exp(-x^2)", "reaction": "-a"},
    ...     "b": {"initial": 0, "reaction": "a", "coefficient": 0},
    ... }
    >>> run = fl.solve_reaction_diffusion(A, species=species, dt=0.1, end=10)
    >>> round(run["b"].integral(), 1)
    1.8

    With Caputo's derivative of order ½, D^½ u = −u and u(0) = 1 give u(1) = e·erfc(1).

    >>> still = fl.FractionalLaplacian(A.grid, alpha=1.5, coefficient=0)
    >>> run = fl.solve_reaction_diffusion(still, 1, "-u", caputo=0.5, dt=0.02, end=1)
    >>> round(run.u.max(), 4)
    0.4276
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    steps: dict[str, Any] = {
        "dt": dt,
        "end": end,
        "drift": drift,
        "velocity": velocity,
        "caputo": caputo,
        "damped_start": damped_start,
        "tolerance": tolerance,
        "absolute_tolerance": absolute_tolerance,
        "max_dt": max_dt,
    }
    equation: ParabolicEquation
    is_keyed = isinstance(initial, Mapping) or isinstance(reaction, Mapping)
    if species is None and initial is not None and not is_keyed:
        equation = ReactionDiffusion(
            reaction, initial=initial, exact=exact, observer=observer, **steps
        )
    elif species is not None and initial is None and reaction is _NO_REACTION and exact is None:
        equation = System(species, observer=observer, **steps)
    else:
        raise InputError(
            "Give either initial and reaction for one field, or species with those for each."
        )
    return equation.solve(
        discrete_operator(A), settings, request_for(output), ExteriorData(exterior, far_field)
    )


class ReactionDiffusion(ParabolicEquation):
    """The equation "reaction-diffusion" for one unknown, with the user's own reaction."""

    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = {**ParabolicEquation.keys, **REACTION}

    def __init__(self, reaction: FieldSource, **shared: Any) -> None:
        super().__init__(**shared)
        self._given = reaction

    def make_reaction(self, problem: Problem) -> Reaction:
        return UserReaction(problem.grid, self._given)

    def identity(self, problem: Problem) -> Identity:
        return {**super().identity(problem), **self.reaction_identity(problem)}
