"""The base class of the real equations in time, ∂u/∂t = −(−Δ)^(α/2) u + r(u, x, t)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.equations.base import identity
from fraclap_mpi.equations.base.keys import EXACT, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.time_dependent import TimeDependentEquation
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction
from fraclap_mpi.solvers.timestepping.adaptive.bdf import MAX_ORDER, BackwardDifferences
from fraclap_mpi.solvers.timestepping.fixed.crank_nicolson import CrankNicolson
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

TIME = {**TimeDependentEquation.keys, "time.damped_start": Key("flag", False)}


class ParabolicEquation(TimeDependentEquation):
    """Diffusion with a reaction r. A subclass makes r, and adds the keys that r depends on."""

    keys: ClassVar[Mapping[str, Key]] = {"problem.initial": Key("field"), **EXACT, **TIME}
    fields_in_memory = 19.5
    fields_in_state = 2

    def __init__(self, initial: FieldSource, **stepping: Any) -> None:
        super().__init__(**stepping)
        self.initial_values = {"u": initial}
        if self.schedule.tolerance:
            self.fields_in_memory, self.fields_in_state = 22, MAX_ORDER + 1

    @abstractmethod
    def make_reaction(self, problem: Problem) -> Reaction:
        """Make the reaction r."""

    def diagnostics(self, scheme: TimeScheme) -> dict[str, float]:
        """Compute further columns of the diagnostics, beside mass, min and max. Collective."""
        return {}

    def prepare(self, problem: Problem) -> None:
        self.reaction = self.make_reaction(problem)
        self.initial_state = problem.initial_state(self.initial_values, self.reaction)

    def make_scheme(self, problem: Problem, objects: PetscObjects) -> TimeScheme:
        scheme = BackwardDifferences if self.schedule.tolerance else CrankNicolson
        system = SemiDiscreteSystem(objects, problem.species, self.reaction)
        return scheme(system, self.schedule, problem.settings)

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        mass, least, most = scheme.system.mass_and_extremes(scheme.v)
        return {"mass": mass, **self.diagnostics(scheme), "min": least, "max": most}

    def identity(self, problem: Problem) -> Identity:
        schedule, keys = self.schedule, super().identity(problem)
        for unknown, v in zip(problem.species, self.initial_state, strict=True):
            keys[problem.key(unknown.name, "initial")] = fingerprint(problem.grid, v)
        return keys | {"time.damped_start": schedule.damped_start}

    def reaction_identity(self, problem: Problem) -> Identity:
        """Return the fingerprints of the user's reactions, which a resumed run must match."""
        assert isinstance(self.reaction, UserReaction)
        u = self.initial_state + problem.background
        fingerprints = identity.of_reactions(self.reaction, problem.operator, u, self.end)
        keys = (problem.key(unknown.name, "reaction") for unknown in problem.species)
        return dict(zip(keys, fingerprints, strict=True))
