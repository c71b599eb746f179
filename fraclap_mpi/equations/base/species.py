"""The species of a system as the user gives them: their keys, and the unknowns that they define."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fraclap_mpi.domain.boundary_condition import BoundaryCondition, ExteriorData
from fraclap_mpi.equations.base.keys import FLOW, Key, check_species_names
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.operator.drift.operator import with_flow
from fraclap_mpi.operator.factory import make_operator
from fraclap_mpi.solvers.species import Species

SPECIES_KEYS = {
    "initial": Key("field"),
    "reaction": Key("formula", 0.0, of_state=True, of_time=True),
    "alpha": Key("quantity", None),
    "coefficient": Key("quantity", None),
    "exterior": Key("field", None, of_time=True),
    "far_field": Key("formula", None, of_time=True),
    **{name.removeprefix("problem."): key for name, key in FLOW.items()},
    "exact": Key("field", None, of_time=True),
}


class SpeciesTable:
    """The checked keys of each species, by its name.

    A species without its own `alpha`, `coefficient`, flow or exterior data takes that of the case.
    """

    def __init__(
        self, species: Mapping[str, Mapping[str, Any]], keys: Mapping[str, Key], initial: str
    ) -> None:
        """Check the user's dictionary against the allowed `keys`.

        `initial` is a phrase, such as "a guess", for the error message if a species lacks that key.
        """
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
            for key in given.keys() - keys.keys():
                raise InputError(f"species.{name} has no key '{key}'. {suggestion(str(key), keys)}")
            if given.get("initial") is None:
                raise InputError(f"species.{name} lacks initial. Give it {initial}.")
        self.names = list(species)
        self._given = {
            name: {key: value for key, value in given.items() if value is not None}
            for name, given in species.items()
        }

    def column(self, key: str, default: Any = None) -> dict[str, Any]:
        """Return one key's value for each species, by its name."""
        return {name: given.get(key, default) for name, given in self._given.items()}

    @property
    def couplings(self) -> float:
        """The mean number of species that a reaction uses. Each gives an entry of ∂r/∂u.

        A reaction that is a Python function counts as using all species.
        """
        names, count = {name.lower() for name in self.names}, 0
        for reaction in self.column("reaction", "").values():
            text = getattr(reaction, "text", reaction)
            words = re.findall(r"\w+", text.lower()) if isinstance(text, str) else names
            count += len(names.intersection(words))
        return count / len(names)

    def unknowns(
        self, operator: DiscreteOperator, outside: ExteriorData, common_flow: FlowData
    ) -> list[Species]:
        """Make each species' operator and boundary condition from the case's. Collective."""
        found = []
        for name, given in self._given.items():
            changes = {key: given[key] for key in ("alpha", "coefficient") if key in given}
            try:
                flow = FlowData(given.get("drift"), given.get("velocity"))
                diffusion = operator
                if changes:
                    definition = replace(operator.detached_definition(), **changes)
                    diffusion = make_operator(operator.domain, definition)
            except InputError as error:
                raise InputError(f"species.{name}: {error}") from None
            owner = f"species.{name}."
            boundary = BoundaryCondition(operator.domain, outside.for_species(given), owner=owner)
            carried = with_flow(diffusion, flow or common_flow, owner if flow else "")
            found.append(Species(name, carried, boundary))
        return found
