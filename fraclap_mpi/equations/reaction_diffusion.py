"""Reaction–diffusion, u_t = −(−Δ)^(α/2) u + r(u, x, t), with the user's own r."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import ZERO, ExteriorData, FarField
from fraclap_mpi.equations.base.keys import REACTION, Key
from fraclap_mpi.equations.base.parabolic import ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.equations.base.time_dependent import Observer
from fraclap_mpi.equations.system import System
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction


def solve_reaction_diffusion(
    A: FractionalLaplacian,
    initial: FieldSource | None = None,
    reaction: FieldSource = ZERO,
    *,
    species: Mapping[str, Mapping[str, Any]] | None = None,
    dt: float,
    end: float,
    damped_start: bool = False,
    tolerance: float | None = None,
    observer: Observer | None = None,
    exterior: FieldSource = ZERO,
    far_field: FarField = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    exact: FieldSource | None = None,
    output: Destination = None,
) -> Evolution:
    """Step u_t = −(−Δ)^(α/2) u + r, with the keywords of `solve_allen_cahn`. Collective.

    `reaction` is r(u), r(u, t), r(u, x, y) or r(u, x, y, t), with z after y in 3D. It works node
    by node, and needs no derivative.

    For a system, `species` takes the place of `initial`, `reaction` and `exact`. It maps each name
    to those, and if wanted to its own `alpha`, `coefficient`, `exterior` and `far_field`.
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    steps: dict[str, Any] = {
        "dt": dt,
        "end": end,
        "damped_start": damped_start,
        "tolerance": tolerance,
    }
    equation: ParabolicEquation
    is_keyed = isinstance(initial, Mapping) or isinstance(reaction, Mapping)
    if species is None and initial is not None and not is_keyed:
        equation = ReactionDiffusion(reaction, initial, exact=exact, observer=observer, **steps)
    elif species is not None and initial is None and reaction is ZERO and exact is None:
        equation = System(species, observer=observer, **steps)
    else:
        raise InputError(
            "Give either initial and reaction for one field, or species with those for each."
        )
    return equation.solve(
        discrete_operator(A), settings, request_for(output), ExteriorData(exterior, far_field)
    )


class ReactionDiffusion(ParabolicEquation):
    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = {**ParabolicEquation.keys, **REACTION}

    def __init__(self, reaction: FieldSource, *shared: Any, **named: Any) -> None:
        super().__init__(*shared, **named)
        self._given = reaction

    def make_reaction(self, problem: Problem) -> Reaction:
        return UserReaction(problem.grid, self._given)

    def identity(self, problem: Problem) -> Identity:
        return {**super().identity(problem), **self.reaction_identity(problem)}
