"""The names that a case's expressions know: its [parameters], alpha, h and their like."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.expressions.syntax import normal_name

PREFIX = "parameters."
Value = float | Expression  # an alpha that varies is its formula
_RESERVED = ("x", "y", "z", "t", "u", "pi", "e", "if", "else", "and", "or", "not")


class Constants(Mapping[str, Value]):
    """Each is worked out when it is first used, so they may refer to each other in any order."""

    def __init__(self, built_in: Mapping[str, Callable[[], Value]]) -> None:
        self._recipes = dict(built_in)
        self._values: dict[str, Value] = {}
        self._pending: list[str] = []

    def define(self, key: str, recipe: Callable[[], Value]) -> None:
        name = name_of(key)
        if not name.isidentifier():
            raise InputError(
                f"{key} is no name. Use letters, digits and _, starting with a letter."
            )
        if name in _RESERVED or name in self._recipes:
            raise InputError(
                f"{key} would hide the '{name}' that expressions know, where capitals make no "
                "difference. Choose another name."
            )
        self._recipes[name] = recipe

    def with_own(self, name: str, recipe: Callable[[], Value]) -> Constants:
        """The same, but for one name."""
        return Constants(
            {**{known: partial(self.__getitem__, known) for known in self}, name: recipe}
        )

    def __getitem__(self, name: str) -> Value:
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"'{name}' is defined by itself ({circle}). Give one a number.")
        if name not in self._values:
            self._pending.append(name)
            self._values[name] = self._recipes[name]()
            self._pending.pop()
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._recipes

    def __iter__(self) -> Iterator[str]:
        return iter(self._recipes)

    def __len__(self) -> int:
        return len(self._recipes)


def name_of(key: str) -> str:
    return normal_name(key.removeprefix(PREFIX))
