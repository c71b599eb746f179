"""Reaction–diffusion systems, ∂u_i/∂t = −κ_i·(−Δ)^(α_i/2) u_i + r_i(u_1, u_2, …, x, t)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import BoundaryCondition, ExteriorData
from fraclap_mpi.equations.base.keys import FLOW, Key, check_species_names
from fraclap_mpi.equations.base.parabolic import TIME, ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.operator.drift.operator import with_flow
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.memory import GMRES_FIELDS_IN_A_STEP
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme


class System(ParabolicEquation):
    """The equation "reaction-diffusion" for several species.

    A species without its own `alpha`, `coefficient`, flow or exterior data takes that of the case.
    """

    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = {**FLOW, **TIME}
    species_keys: ClassVar[Mapping[str, Key]] = {
        "initial": Key("field"),
        "reaction": Key("formula", 0.0, of_state=True, of_time=True),
        "alpha": Key("quantity", None),
        "coefficient": Key("quantity", None),
        "exterior": Key("field", None, of_time=True),
        "far_field": Key("formula", None, of_time=True),
        **{name.removeprefix("problem."): key for name, key in FLOW.items()},
        "exact": Key("field", None, of_time=True),
        "absolute_tolerance": Key("number", None),
    }

    def __init__(
        self,
        species: Mapping[str, Mapping[str, Any]],
        absolute_tolerance: float | None,
        **stepping: Any,
    ) -> None:
        self._species = _checked_species(species)
        absolute = [
            keys.get("absolute_tolerance", absolute_tolerance) for keys in self._species.values()
        ]
        super().__init__(0.0, absolute_tolerance=absolute, **stepping)
        self.initial_values = {name: given["initial"] for name, given in self._species.items()}
        if len(species) > 1 and not self.schedule.tolerance:  # GMRES replaces conjugate gradients
            self.fields_in_memory += GMRES_FIELDS_IN_A_STEP
        # ∂r/∂u has an entry for each species in a reaction. A function counts as using them all.
        texts = [
            getattr(r := keys.get("reaction", ""), "text", r) for keys in self._species.values()
        ]
        named = [
            set(re.findall(r"\w+", text.lower())) if isinstance(text, str) else None
            for text in texts
        ]
        names = {name.lower() for name in species}
        self.fields_in_memory += (
            sum(len(names if n is None else n & names) for n in named) / len(names) - 1
        )

    def species(self, operator: DiscreteOperator, outside: ExteriorData) -> list[Species]:
        found = []
        for name, given in self._species.items():
            changes = {key: given[key] for key in ("alpha", "coefficient") if key in given}
            try:
                flow = FlowData(given.get("drift"), given.get("velocity"))
                diffusion = operator
                if changes:
                    diffusion = make_operator(
                        operator.domain, replace(operator.definition, **changes)
                    )
            except InputError as error:
                raise InputError(f"species.{name}: {error}") from None
            owner = f"species.{name}."
            boundary = BoundaryCondition(operator.domain, outside.for_species(given), owner=owner)
            carried = with_flow(diffusion, flow, owner) if flow else with_flow(diffusion, self.flow)
            found.append(Species(name, carried, boundary))
        return found

    def exact_solutions(self) -> Mapping[str, FieldSource | None]:
        return {name: given.get("exact") for name, given in self._species.items()}

    def make_reaction(self, problem: Problem) -> Reaction:
        reactions = {name: given.get("reaction", 0.0) for name, given in self._species.items()}
        return UserReaction(problem.grid, reactions)

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        row: dict[str, float] = {}
        for index, name in enumerate(self._species):
            columns = f"mass_{name}", f"min_{name}", f"max_{name}"
            row.update(zip(columns, scheme.system.mass_and_extremes(scheme.v, index), strict=True))
        return row

    def identity(self, problem: Problem) -> Identity:
        """Include the species' order, which fixes that of the diagnostics and of checkpoints."""
        keys = {**super().identity(problem), **self.reaction_identity(problem)}
        return {"species": list(self._species), **keys}


def _checked_species(species: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Check the user's dictionary of species, and drop the keys that are None."""
    is_nested = isinstance(species, Mapping) and all(
        isinstance(s, Mapping) for s in species.values()
    )
    if not is_nested or not species:
        raise InputError(
            'species must map each name to its keys, as in {"u": {"initial": 1, "reaction": '
            '"-u*v"}, "v": {"initial": 0}}.'
        )
    check_species_names(species)
    for name, given in species.items():
        for key in given.keys() - System.species_keys.keys():
            hint = suggestion(str(key), System.species_keys)
            raise InputError(f"species.{name} has no key '{key}'. {hint}")
        if given.get("initial") is None:
            raise InputError(f"species.{name} lacks initial. Give it its values at t = 0.")
    return {
        name: {key: value for key, value in given.items() if value is not None}
        for name, given in species.items()
    }
