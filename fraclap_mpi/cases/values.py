"""From a key's value as people write it to the one that we use."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fraclap_mpi.cases.text import COMMA_ADVICE, is_number_with_comma, normal_key
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.errors import (
    InputError,
    require_choice,
    require_integer,
    require_number,
    suggestion,
)
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.grid.expressions import Expression

_OTHER_NAMES = {
    **dict.fromkeys(("disc", "disk", "circle", "sphere"), "ball"),
    "ellipse": "ellipsoid",
}


def convert(name: str, key: Key, value: Any) -> Any:
    if key.kind == "choice":
        return _choice(name, value, key.choices)
    converted = _CONVERTERS[key.kind](name, value)
    if key.of_state and isinstance(converted, FieldFile):
        raise InputError(f"{name} must be an expression in u, x, y, z and t.")
    return converted


def _number(key: str, value: Any) -> float:
    if isinstance(value, str):  # "1.5", or "2*pi"
        if is_number_with_comma(value):
            raise InputError(f'{key} = "{value}" has {COMMA_ADVICE}')
        value = float(Expression(value, [], name=key)())
    return require_number(key, value)


def _integer(key: str, value: Any) -> int:
    return require_integer(key, value if isinstance(value, int) else _number(key, value), least=0)


def _flag(key: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return word in ("true", "yes", "on", "1")


def _numbers(key: str, value: Any) -> list[float]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list in brackets, not {value!r}.")
    return [_number(key, entry) for entry in value]


def _box(key: str, value: Any) -> list[list[float]]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in value
    ):
        raise InputError(
            f"{key} must hold a [lower, upper] pair for each axis, as in [[-1, 1], [0, 1.5]], "
            f"not {value!r}. For a decimal comma, write a point."
        )
    return [_numbers(key, pair) for pair in value]


def _choice(key: str, value: Any, choices: Sequence[str]) -> str:
    word = re.sub(r"[_ –]", "-", str(value).strip().lower())
    return require_choice(key, _OTHER_NAMES.get(word, word), choices)


def _field(key: str, value: Any) -> float | str | FieldFile:
    if isinstance(value, str):
        if re.match(r"\s*\{|.*\.(npy|h5|hdf5|mat|csv|txt|dat|png)\s*$", value, re.IGNORECASE):
            raise InputError(
                f'{key} seems to name a file. Write {{ file = "f.npy" }}, and after --set put '
                "single quotes around the whole setting."
            )
        return value
    if not isinstance(value, Mapping):
        return require_number(key, value)
    options = {normal_key(name): entry for name, entry in value.items()}
    for name in options.keys() - {"file", "dataset", "axes"}:
        raise InputError(
            f"{key} has no option '{name}'. {suggestion(name, ['file', 'dataset', 'axes'])}"
        )
    if not all(
        isinstance(entry, str | os.PathLike) for entry in [options.get("file"), *options.values()]
    ):
        raise InputError(f'{key} must name its file in quotes, as in {{ file = "f.npy" }}.')
    return FieldFile(options["file"], options.get("dataset"), options.get("axes"))


_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "number": _number,
    "integer": _integer,
    "flag": _flag,
    "numbers": _numbers,
    "box": _box,
    "field": _field,
}
