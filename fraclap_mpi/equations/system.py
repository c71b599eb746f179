"""Reaction–diffusion systems, ∂u_i/∂t = −κ_i·(−Δ)^(α_i/2) u_i + r_i(u_1, u_2, …, x, t)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from fraclap_mpi.domain.boundary_condition import BoundaryCondition, ExteriorData
from fraclap_mpi.equations.base.keys import Key, check_species_names
from fraclap_mpi.equations.base.parabolic import TIME, ParabolicEquation
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.memory import GMRES_FIELDS_IN_A_STEP
from fraclap_mpi.solvers.nonlinear.reaction import Reaction, UserReaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme


class System(ParabolicEquation):
    """A species that has no `alpha`, `coefficient` or exterior data of its own takes the case's."""

    name = "reaction-diffusion"
    keys: ClassVar[Mapping[str, Key]] = TIME
    species_keys: ClassVar[Mapping[str, Key]] = {
        "initial": Key("field"),
        "reaction": Key("formula", 0.0, of_state=True, of_time=True),
        "alpha": Key("quantity", None),
        "coefficient": Key("quantity", None),
        "exterior": Key("field", None, of_time=True),
        "far_field": Key("formula", None, of_time=True),
        "exact": Key("field", None, of_time=True),
    }

    def __init__(self, species: Mapping[str, Mapping[str, Any]], **shared: Any) -> None:
        super().__init__(0.0, **shared)
        self._species = _checked(species)
        self.initials = {name: own["initial"] for name, own in self._species.items()}
        # A row of the nodes' Jacobians, and GMRES in place of conjugate gradients.
        self.fields_in_memory += len(species) - 1 + GMRES_FIELDS_IN_A_STEP * (len(species) > 1)

    def species(self, operator: DiscreteOperator, outside: ExteriorData) -> list[Species]:
        found = []
        for name, own in self._species.items():
            changes = {key: own[key] for key in ("alpha", "coefficient") if key in own}
            try:
                definition = replace(operator.definition, **changes)
                ours = make_operator(operator.domain, definition) if changes else operator
            except InputError as error:
                raise InputError(f"species.{name}: {error}") from None
            found.append(
                Species(
                    name,
                    ours,
                    BoundaryCondition(
                        operator.domain, outside.for_species(own), owner=f"species.{name}."
                    ),
                )
            )
        return found

    def exact_solutions(self) -> Mapping[str, FieldSource | None]:
        return {name: own.get("exact") for name, own in self._species.items()}

    def make_reaction(self, problem: Problem) -> Reaction:
        given = {name: own.get("reaction", 0.0) for name, own in self._species.items()}
        return UserReaction(problem.grid, given)

    def measure(self, scheme: TimeScheme) -> dict[str, float]:
        row: dict[str, float] = {}
        for index, name in enumerate(self._species):
            columns = f"mass_{name}", f"min_{name}", f"max_{name}"
            row.update(zip(columns, scheme.system.mass_and_extremes(scheme.v, index), strict=True))
        return row

    def identity(self, problem: Problem) -> Identity:
        """The species' order is that of the columns, and of a checkpoint's numbers."""
        keys = {**super().identity(problem), **self.reaction_identity(problem)}
        return {"species": list(self._species), **keys}


def _checked(species: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    is_nested = isinstance(species, Mapping) and all(
        isinstance(s, Mapping) for s in species.values()
    )
    if not is_nested or not species:
        raise InputError(
            'species must map each name to its keys, as in {"u": {"initial": 1, "reaction": '
            '"-u*v"}, "v": {"initial": 0}}.'
        )
    check_species_names(species)
    for name, own in species.items():
        for key in own.keys() - System.species_keys.keys():
            hint = suggestion(str(key), System.species_keys)
            raise InputError(f"species.{name} has no key '{key}'. {hint}")
        if own.get("initial") is None:
            raise InputError(f"species.{name} lacks initial. Give it its values at t = 0.")
    return {
        name: {key: value for key, value in own.items() if value is not None}
        for name, own in species.items()
    }
