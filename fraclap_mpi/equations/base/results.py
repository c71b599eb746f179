"""What the solvers return. Every rank gets the same numbers, and its own block of each field."""

from __future__ import annotations

from dataclasses import dataclass, field

from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array


@dataclass
class Solution:
    """`residual` is ‖f − Au‖/‖f‖. `errors` holds "max" and "l2", given `exact`."""

    u: Field
    iterations: int
    residual: float
    errors: dict[str, float] | None = None


@dataclass
class Evolution:
    """`finished` is False if an observer stopped the run. `diagnostics` maps columns to arrays."""

    u: Field
    time: float
    steps: int
    iterations: int
    finished: bool
    diagnostics: dict[str, Array] = field(repr=False)
    errors: dict[str, float] | None = None


@dataclass
class Eigenpairs:
    """Rising eigenvalues, and their eigenfunctions with h^d Σ u² = 1."""

    values: Array
    functions: list[Field] = field(repr=False)
    iterations: int
    residual: float


Result = Solution | Evolution | Eigenpairs


@dataclass
class Step:
    """What an observer sees: the step's number, time and diagnostics, and a copy of u."""

    step: int
    time: float
    diagnostics: dict[str, float]
    u: Field = field(repr=False)
