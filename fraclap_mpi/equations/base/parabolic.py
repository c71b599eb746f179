"""The base class of the real equations in time, ∂u/∂t = −(−Δ)^(α/2) u + r(u, x, t).

With `caputo` = β below 1, Caputo's derivative of that order takes the place of ∂u/∂t.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.equations.base import identity
from fraclap_mpi.equations.base.keys import EXACT, FLOW, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.time_dependent import TimeDependentEquation
from fraclap_mpi.errors import InputError, require_number
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.drift.flow import FlowData, VectorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.runs.identity import Identity, fingerprint
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction
from fraclap_mpi.solvers.timestepping.adaptive.bdf import MAX_ORDER, BackwardDifferences
from fraclap_mpi.solvers.timestepping.caputo.adaptive import LEAST_TOLERANCE, AdaptiveCaputo
from fraclap_mpi.solvers.timestepping.caputo.base import kernel_of_run
from fraclap_mpi.solvers.timestepping.caputo.fixed import FixedCaputo
from fraclap_mpi.solvers.timestepping.caputo.kernel import TERMS
from fraclap_mpi.solvers.timestepping.fixed.crank_nicolson import CrankNicolson
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

TIME = {
    **TimeDependentEquation.keys,
    "time.damped_start": Key("flag", False),
    "time.caputo": Key("number", None),
}


class ParabolicEquation(TimeDependentEquation):
    """Diffusion with a reaction r. A subclass makes r, and adds the keys that r depends on."""

    keys: ClassVar[Mapping[str, Key]] = {"problem.initial": Key("field"), **EXACT, **FLOW, **TIME}
    fields_in_memory = 19.5
    fields_in_state = 2

    def __init__(
        self,
        initial: FieldSource,
        caputo: float | None = None,
        drift: VectorSource = None,
        velocity: VectorSource = None,
        **stepping: Any,
    ) -> None:
        super().__init__(**stepping)
        self.flow = FlowData(drift, velocity)
        self.initial_values = {"u": initial}
        self.caputo = _checked_order(caputo, self.schedule.tolerance)
        if self.caputo < 1:
            self.fields_in_memory, self.fields_in_state = 22 + TERMS, 1 + TERMS
        elif self.schedule.tolerance:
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

    def check_schedule(self, numbers: Mapping[str, Any]) -> None:
        if self.caputo < 1:
            kernel_of_run(self.caputo, self.schedule, numbers)

    def make_scheme(self, problem: Problem, objects: PetscObjects) -> TimeScheme:
        system = SemiDiscreteSystem(objects, problem.species, self.reaction)
        if self.caputo < 1:
            fractional = AdaptiveCaputo if self.schedule.tolerance else FixedCaputo
            return fractional(system, self.schedule, problem.settings, self.caputo)
        scheme = BackwardDifferences if self.schedule.tolerance else CrankNicolson
        return scheme(system, self.schedule, problem.settings)

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        mass, least, most = scheme.system.mass_and_extremes(scheme.v)
        return {"mass": mass, **self.diagnostics(scheme), "min": least, "max": most}

    def identity(self, problem: Problem) -> Identity:
        schedule, keys = self.schedule, super().identity(problem)
        for unknown, v in zip(problem.species, self.initial_state, strict=True):
            keys[problem.key(unknown.name, "initial")] = fingerprint(problem.grid, v)
        if self.caputo < 1:  # stored runs with the ordinary derivative lack this key
            keys["time.caputo"] = self.caputo
        return keys | {"time.damped_start": schedule.damped_start}

    def reaction_identity(self, problem: Problem) -> Identity:
        """Return the fingerprints of the user's reactions, which a resumed run must match."""
        assert isinstance(self.reaction, UserReaction)
        u = self.initial_state + problem.background
        fingerprints = identity.of_reactions(self.reaction, problem.operator, u, self.end)
        keys = (problem.key(unknown.name, "reaction") for unknown in problem.species)
        return dict(zip(keys, fingerprints, strict=True))


def _checked_order(caputo: float | None, tolerance: float) -> float:
    """Return the order of the time derivative, or raise if it or the tolerance is out of range."""
    order = 1.0 if caputo is None else require_number("caputo", caputo)
    if not 0 < order <= 1:
        raise InputError(
            f"caputo = {order:g} is out of range. Choose 0 < caputo <= 1, where 1 is the ordinary "
            "derivative."
        )
    if order < 1 and 0 < tolerance < LEAST_TOLERANCE:
        raise InputError(
            f"tolerance = {tolerance:g} does not go with caputo, whose history is kept to about "
            f"{LEAST_TOLERANCE:g}. Choose that tolerance or a larger one."
        )
    return order
