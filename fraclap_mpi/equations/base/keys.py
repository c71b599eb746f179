"""How an equation declares its keys in a case file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from fraclap_mpi.errors import InputError

REQUIRED = object()
# Names that expressions or the HDF5 files already use, and that no species can have.
_RESERVED_NAMES = "x y z t time pi e h alpha if else and or not inside metadata mode"


@dataclass(frozen=True)
class Key:
    """The kind of value that a key of a case file takes, and its default.

    A "field" is a number, an expression or a file. A "formula" is a number or an expression. A
    "quantity" is a field that is kept as a float if it is constant. A "vector" is a list with a
    field for each axis. With the default None, a key may be left unset.
    """

    kind: Literal[
        "number", "integer", "flag", "numbers", "points", "box", "choice",
        "field", "formula", "quantity", "vector",
    ]  # fmt: skip
    default: Any = REQUIRED
    choices: tuple[str, ...] = ()
    of_state: bool = False  # a formula that may use the unknowns
    of_time: bool = False  # a field or a formula that may use t, where the equation has a time
    is_constant: bool = False  # a number that expressions know by the key's name
    may_be_complex: bool = False
    is_a_bound: bool = False  # an upper limit, for which inf means the same as leaving it unset

    @property
    def varies(self) -> bool:
        """Whether the key's value may vary in space."""
        return self.kind in ("field", "formula", "quantity", "vector")


EXACT = {"problem.exact": Key("field", None, of_time=True)}
POTENTIAL = {"problem.potential": Key("field", None, of_time=True)}
FLOW = dict.fromkeys(("problem.drift", "problem.velocity"), Key("vector", None, of_time=True))
REACTION = {"problem.reaction": Key("formula", 0.0, of_state=True, of_time=True)}


def check_species_names(names: Iterable[str]) -> None:
    """Refuse names that are no identifiers, or that expressions or result files already use."""
    seen: set[str] = set()
    for name in names:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(
                f"species.{name} is no name. Start with a letter, and use only a-z, 0-9 and _."
            )
        if name.lower() in (*_RESERVED_NAMES.split(), *seen):
            raise InputError(
                f"species.{name} would hide the '{name.lower()}' of expressions or of the "
                "result files, where capitals make no difference. Choose another name."
            )
        seen.add(name.lower())
