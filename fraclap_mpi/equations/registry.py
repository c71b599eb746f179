"""The equations that a case can name."""

from __future__ import annotations

from typing import Any, TypeVar

from fraclap_mpi.equations.allen_cahn import AllenCahn
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.eigen import Eigen
from fraclap_mpi.equations.ground_state import GroundStateEquation
from fraclap_mpi.equations.poisson import Poisson
from fraclap_mpi.equations.reaction_diffusion import ReactionDiffusion
from fraclap_mpi.equations.schrodinger import Schrodinger
from fraclap_mpi.equations.steady import Steady, SteadySystem
from fraclap_mpi.equations.system import System

Kind = TypeVar("Kind", bound=type[Equation[Any]])

EQUATIONS: dict[str, type[Equation[Any]]] = {
    kind.name: kind
    for kind in (
        Poisson,
        Eigen,
        AllenCahn,
        ReactionDiffusion,
        Steady,
        Schrodinger,
        GroundStateEquation,
    )
}
# Where a case has species, these replace the equation of the same name.
SYSTEMS: dict[str, type[Equation[Any]]] = {kind.name: kind for kind in (System, SteadySystem)}


def register(kind: Kind) -> Kind:
    """Let case files name an equation that is defined outside the package. A class decorator."""
    EQUATIONS[kind.name] = kind
    return kind
