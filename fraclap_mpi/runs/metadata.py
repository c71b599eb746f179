"""All that a run directory is told about the problem that it holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.species import Species, applications


@dataclass
class RunMetadata:
    equation: str
    species: Sequence[Species]  # the main one first
    identity: Identity
    is_complex: bool = False

    def __post_init__(self) -> None:
        self.operator, self.names = self.species[0].operator, [each.name for each in self.species]
        orders = [alpha for each in self.species for alpha in each.operator.orders]
        ends = min(orders), max(orders)
        # As the summary has them.
        self.orders: dict[str, Any] = (
            {"alpha": ends[0]} if ends[0] == ends[1] else {"alpha": None, "alpha_range": ends}
        )

    @property
    def applications(self) -> int:
        return applications(self.species)

    def attributes(self) -> dict[str, Any]:
        """Of its HDF5 files, with NaN for what is not one number."""
        far_fields = {s.name: _or_nan(s.exterior.value_beyond) for s in self.species}
        attributes: dict[str, Any] = {
            "alpha": _or_nan(self.orders["alpha"]),
            "gamma": self.operator.definition.gamma,
            "far_field": far_fields[self.names[0]],
        }
        if self.names != ["u"]:
            attributes["species"] = np.bytes_(" ".join(self.names).encode())
            attributes |= {f"{name}/far_field": value for name, value in far_fields.items()}
        return attributes


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value
