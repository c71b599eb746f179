"""What the solvers return. Every rank gets the same numbers, and its own block of each field."""

from __future__ import annotations

from dataclasses import dataclass, fields

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array


@dataclass(eq=False)
class _Described:
    def __repr__(self) -> str:
        """An attribute a line. Not collective."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        lines = [f"  {name}: {_brief(v)}" for name, v in values.items() if v is not None]
        return "\n".join([type(self).__name__, *lines])


def _brief(value: object) -> str:
    if isinstance(value, list):
        return f"{len(value)} fields"
    if isinstance(value, dict):
        entries = (f"{k} = {v:.6g}" if isinstance(v, int | float) else k for k, v in value.items())
        return ", ".join(entries)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@dataclass(eq=False, repr=False)
class Solution(_Described):
    """`residual` is ‖f − Au‖/‖f‖. `errors` holds "max" and "l2", given `exact`.

    `trivial` says whether a nonlinear problem's u is its constant value outside the domain.
    """

    u: Field
    iterations: int
    residual: float
    errors: dict[str, float] | None = None
    trivial: bool | None = None


class _WithSpecies(_Described):
    u: Field
    species: dict[str, Field] | None

    def __getitem__(self, name: str) -> Field:
        """A species by its name."""
        fields = self.species or {"u": self.u}
        if name not in fields:
            raise InputError(f"There is no species {name!r}. Choose from: {', '.join(fields)}.")
        return fields[name]


@dataclass(eq=False, repr=False)
class Evolution(_WithSpecies):
    """`finished` is False if an observer stopped the run. `diagnostics` maps columns to arrays.

    A system's fields are in `species`, and `u` is the one of that name, or else the first.
    """

    u: Field
    time: float
    steps: int
    iterations: int
    finished: bool
    diagnostics: dict[str, Array]
    errors: dict[str, float] | None = None
    species: dict[str, Field] | None = None


@dataclass(eq=False, repr=False)
class Eigenpairs(_Described):
    """Rising eigenvalues, and their eigenfunctions with h^d Σ u² = 1."""

    values: Array
    functions: list[Field]
    iterations: int
    residual: float


Result = Solution | Evolution | Eigenpairs


@dataclass(eq=False, repr=False)
class Step(_WithSpecies):
    """What an observer sees: the step's number, time and diagnostics, and a copy of u."""

    step: int
    time: float
    diagnostics: dict[str, float]
    u: Field
    species: dict[str, Field] | None = None
