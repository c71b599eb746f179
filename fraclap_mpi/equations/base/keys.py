"""How an equation declares its keys in a case file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

REQUIRED = object()


@dataclass(frozen=True)
class Key:
    """With the default None, a key may stay unset.

    A formula is a field that cannot be a file. A quantity is a number, or else a field.
    """

    kind: Literal[
        "number", "integer", "flag", "numbers", "points", "box", "choice",
        "field", "formula", "quantity",
    ]  # fmt: skip
    default: Any = REQUIRED
    choices: tuple[str, ...] = ()
    of_state: bool = False  # a formula that may use the unknowns
    of_time: bool = False  # a field or a formula that may use t, where the equation has a time
    is_constant: bool = False  # a number that expressions know by the key's name
    may_be_complex: bool = False

    @property
    def varies(self) -> bool:
        return self.kind in ("field", "formula", "quantity")


EXACT = {"problem.exact": Key("field", None, of_time=True)}
POTENTIAL = {"problem.potential": Key("field", None, of_time=True)}
REACTION = {"problem.reaction": Key("formula", 0.0, of_state=True, of_time=True)}
