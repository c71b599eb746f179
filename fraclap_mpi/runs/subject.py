"""All that a run directory is told about the problem that it holds."""

from __future__ import annotations

from dataclasses import dataclass

from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.runs.identity import Identity


@dataclass
class Subject:
    equation: str
    scheme: Scheme
    far_field: float | None  # None for a formula
    identity: Identity
