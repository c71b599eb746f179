"""The constants that a case's expressions may use: its [parameters], alpha, h and the like."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.expressions.syntax import normal_name

PARAMETER_PREFIX = "parameters."
Value = float | Expression  # an alpha that varies is its formula
_RESERVED = ("x", "y", "z", "t", "u", "pi", "e", "if", "else", "and", "or", "not")


class Constants(Mapping[str, Value]):
    """Named constants, each evaluated on first use, so that they may refer to each other freely.

    Each is given as a function without arguments that returns its value.
    """

    def __init__(self, built_in: Mapping[str, Callable[[], Value]]) -> None:
        self._evaluators = dict(built_in)
        self._values: dict[str, Value] = {}
        self._pending: list[str] = []  # the names being evaluated, to detect a circle

    def define(self, key: str, evaluate: Callable[[], Value]) -> None:
        """Add the constant of a key "parameters.NAME", unless that name is invalid or taken."""
        name = parameter_name(key)
        if not name.isidentifier():
            message = f"{key} is no name. Use letters, digits and _, starting with a letter."
            raise InputError(message)
        if name in _RESERVED or name in self._evaluators:
            raise InputError(
                f"{key} would hide the '{name}' that expressions know, where capitals make no "
                "difference. Choose another name."
            )
        self._evaluators[name] = evaluate

    def overriding(self, name: str, evaluate: Callable[[], Value]) -> Constants:
        """Return these constants with one of them replaced, as by a species' own alpha."""
        shared = {known: partial(self.__getitem__, known) for known in self}
        return Constants({**shared, name: evaluate})

    def __getitem__(self, name: str) -> Value:
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"'{name}' is defined by itself ({circle}). Give one a number.")
        if name not in self._values:
            self._pending.append(name)
            self._values[name] = self._evaluators[name]()
            self._pending.pop()
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._evaluators

    def __iter__(self) -> Iterator[str]:
        return iter(self._evaluators)

    def __len__(self) -> int:
        return len(self._evaluators)


def parameter_name(key: str) -> str:
    """Return the name by which expressions know the key "parameters.NAME"."""
    return normal_name(key.removeprefix(PARAMETER_PREFIX))
