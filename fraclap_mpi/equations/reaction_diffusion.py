"""Reaction–diffusion, u_t = −(−Δ)^(α/2) u + r(u, x, t), with the user's own r."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from fraclap_mpi.equations.base.evolving import Evolving
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.march import Observer
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Evolution
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, scheme_of
from fraclap_mpi.runs.identity import Identity, fingerprint_in_time
from fraclap_mpi.runs.launch import Destination, launch_to
from fraclap_mpi.solvers.exterior import ZERO, FarField
from fraclap_mpi.solvers.reaction import GivenReaction, Reaction
from fraclap_mpi.solvers.settings import MAX_ITERATIONS, RTOL, Settings


def solve_reaction_diffusion(
    A: FractionalLaplacian,
    initial: FieldSource,
    reaction: FieldSource = 0.0,
    *,
    dt: float,
    end: float,
    damped_start: bool = False,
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
    """
    settings = Settings(rtol, max_iterations, preconditioner)
    equation = ReactionDiffusion(reaction, initial, dt, end, damped_start, exact, observer)
    return equation.solve(scheme_of(A), settings, launch_to(output), exterior, far_field)


class ReactionDiffusion(Evolving):
    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = {
        **Evolving.keys,
        "problem.reaction": Key("formula", 0.0, of_state=True, of_time=True),
    }

    def __init__(self, reaction: FieldSource, *shared: Any, **named: Any) -> None:
        super().__init__(*shared, **named)
        self._given = reaction

    def make_reaction(self, problem: Problem) -> Reaction:
        return GivenReaction(problem.grid, self._given)

    def identity(self, problem: Problem) -> Identity:
        """A reaction is known by its values on a state near the initial one."""
        grid, reaction = problem.grid, self.reaction
        nearby = self.start + problem.exterior.far_field
        nearby += 0.01 * noise(*grid.coordinates, seed=1)
        end = self.end if reaction.uses_time else 0.0
        values = fingerprint_in_time(
            grid, partial(self.rate, problem, nearby), end, reaction.formula
        )
        return {**super().identity(problem), "problem.reaction": values}
