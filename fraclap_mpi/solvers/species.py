"""One unknown field, with its operator and its values outside the domain."""

from __future__ import annotations

from dataclasses import dataclass

from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.solvers.exterior import Exterior


@dataclass
class Species:
    name: str
    scheme: Scheme
    exterior: Exterior
