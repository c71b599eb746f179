"""How an equation declares its keys in a case file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

REQUIRED = object()


@dataclass(frozen=True)
class Key:
    """With the default None, a key may stay unset. A formula is a field that cannot be a file."""

    kind: Literal[
        "number", "integer", "flag", "numbers", "points", "box", "choice", "field", "formula"
    ]
    default: Any = REQUIRED
    choices: tuple[str, ...] = ()
    of_state: bool = False  # a formula that may use u
    of_time: bool = False  # a field or a formula that may use t, where the equation has a time
    is_constant: bool = False  # a number that expressions know by the key's name

    @property
    def varies(self) -> bool:
        return self.kind in ("field", "formula")


EXACT = {"problem.exact": Key("field", None, of_time=True)}
