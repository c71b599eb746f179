"""Reaction–diffusion systems, ∂u_i/∂t = −κ_i·(−Δ)^(α_i/2) u_i + r_i(u_1, u_2, …, x, t)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import ExteriorData
from fraclap_mpi.equations.base.keys import FLOW, Key
from fraclap_mpi.equations.base.parabolic import TIME, ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.species import SPECIES_KEYS, SpeciesTable
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.memory import GMRES_FIELDS_IN_A_STEP
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme


class System(ParabolicEquation):
    """The equation "reaction-diffusion" for several species."""

    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = {**FLOW, **TIME}
    species_keys: ClassVar[Mapping[str, Key]] = {
        **SPECIES_KEYS,
        "absolute_tolerance": Key("number", None),
    }

    def __init__(
        self,
        species: Mapping[str, Mapping[str, Any]],
        absolute_tolerance: float | None,
        **stepping: Any,
    ) -> None:
        self._species = SpeciesTable(species, self.species_keys, "its values at t = 0")
        absolute = list(self._species.column("absolute_tolerance", absolute_tolerance).values())
        super().__init__(0.0, absolute_tolerance=absolute, **stepping)
        self.initial_values = self._species.column("initial")
        if len(species) > 1 and not self.schedule.tolerance:  # GMRES replaces conjugate gradients
            self.fields_in_memory += GMRES_FIELDS_IN_A_STEP
        self.fields_in_memory += self._species.couplings - 1

    def species(self, operator: DiscreteOperator, outside: ExteriorData) -> list[Species]:
        return self._species.unknowns(operator, outside, self.flow)

    def exact_solutions(self) -> Mapping[str, FieldSource | None]:
        return self._species.column("exact")

    def make_reaction(self, problem: Problem) -> Reaction:
        return UserReaction(problem.grid, self._species.column("reaction", 0.0))

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        row: dict[str, float] = {}
        for index, name in enumerate(self._species.names):
            columns = f"mass_{name}", f"min_{name}", f"max_{name}"
            row.update(zip(columns, scheme.system.mass_and_extremes(scheme.v, index), strict=True))
        return row

    def identity(self, problem: Problem) -> Identity:
        """Include the species' order, which fixes that of the diagnostics and of checkpoints."""
        keys = {**super().identity(problem), **self.reaction_identity(problem)}
        return {"species": self._species.names, **keys}
