"""Checking the value of one key and converting it, according to the key's kind."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fraclap_mpi import errors
from fraclap_mpi.cases.text import COMMA_ADVICE, is_number_with_comma, normal_key
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.errors import InputError, require_number
from fraclap_mpi.files.fieldfile import FieldFile

_SUFFIXES = "(np[yz]|h5|hdf5|nc|mat|[ct]sv|txt|dat|xlsx|png|tiff?|jpe?g|stl|(geo)?json)"
_SYNONYMS = dict.fromkeys(("disc", "disk", "circle", "sphere"), "ball") | {"ellipse": "ellipsoid"}
_TEXT_OPTIONS, _NUMBER_OPTIONS = ("file", "dataset", "axes"), ("scale", "shift")
_FILE_OPTIONS = _TEXT_OPTIONS + _NUMBER_OPTIONS

# Takes a key and its formula, and returns the number, or the formula itself if it varies in space.
Evaluate = Callable[[str, str], float | str]


def convert(name: str, key: Key, value: Any, evaluate: Evaluate) -> Any:
    """Check the value given for the key `name`, and convert it to the type that `key` declares."""
    if key.kind == "choice":
        return _choice(name, value, key.choices)
    if key.kind == "vector":  # in 1D the brackets may be left out
        entries = value if isinstance(value, list | tuple) else [value]
        return [convert(name, replace(key, kind="field"), entry, evaluate) for entry in entries]
    if key.is_a_bound and isinstance(value, float) and value == math.inf:
        return None
    if key.kind == "quantity" and isinstance(value, str):
        _field(name, value)  # refuses a file's name
    if key.kind in ("number", "integer", "numbers", "points", "box", "quantity"):
        value = _evaluated(name, value, evaluate)
    if key.kind == "field" and isinstance(value, Mapping):
        options = [option for option in value if normal_key(option) in _NUMBER_OPTIONS]
        value = {
            **value,
            **{option: _evaluated(name, value[option], evaluate) for option in options},
        }
    converted = _CONVERTERS[key.kind](name, value)
    if key.kind == "formula" and isinstance(converted, FieldFile):
        raise InputError(f"{name} must be a number or an expression, and not a file.")
    return converted


def _evaluated(key: str, value: Any, evaluate: Evaluate) -> Any:
    """Replace texts such as "1.5" and "2*pi" by their numbers, also within nested lists."""
    if isinstance(value, list | tuple):
        return [_evaluated(key, entry, evaluate) for entry in value]
    if not isinstance(value, str):
        return value
    if is_number_with_comma(value):
        raise InputError(f'{key} = "{value}" has {COMMA_ADVICE}')
    return evaluate(key, value)


def _integer(key: str, value: Any) -> int:
    """Convert a value to a whole number of at least 0, allowing for round-off in a formula."""
    is_finite = isinstance(value, float) and math.isfinite(value)
    if is_finite and math.isclose(value, round(value), rel_tol=1e-14):
        value = round(value)  # "0.3/0.1" misses 3 by round-off
    return errors.require_integer(key, value, least=0)


def _flag(key: str, value: Any) -> bool:
    """Convert true, yes, on or 1 to True, and their opposites to False."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return word in ("true", "yes", "on", "1")


def _numbers(key: str, value: Any) -> list[float]:
    """Convert a list to a list of finite floats."""
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list in brackets, not {value!r}.")
    return [require_number(key, entry) for entry in value]


def _box(key: str, value: Any) -> list[list[float]]:
    """Convert a box to a [lower, upper] pair of floats for each axis."""
    is_list = isinstance(value, list | tuple)
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        raise InputError(
            f"{key} must hold a [lower, upper] pair for each axis, as in [[-1, 1], [0, 1.5]], "
            f"not {value!r}. For a decimal comma, write a point."
        )
    return [_numbers(key, pair) for pair in value]


def _choice(key: str, value: Any, choices: Sequence[str]) -> str:
    """Match a word to one of the choices, whatever its case, hyphens, umlauts or synonym."""
    word = re.sub(r"[_ –]", "-", str(value).strip().lower())
    word = re.sub("ö|oe|o\u0308", "o", word)
    return errors.require_choice(key, _SYNONYMS.get(word, word), choices)


def _field(key: str, value: Any) -> float | str | FieldFile:
    """Convert a field's value to a number, the text of a formula, or a `FieldFile`."""
    if isinstance(value, str):
        if re.match(rf"\s*\{{|.*\.{_SUFFIXES}\s*$", value, re.IGNORECASE):
            raise InputError(
                f'{key} seems to name a file. Write {{ file = "f.npy" }}, and after --set put '
                "single quotes around the whole setting."
            )
        return value
    if isinstance(value, complex):
        return repr(complex(value))
    if not isinstance(value, Mapping):
        return require_number(key, value)
    options = {normal_key(name): entry for name, entry in value.items()}
    if unknown := [name for name in options if name not in _FILE_OPTIONS]:
        name = unknown[0]
        raise InputError(f"{key} has no option '{name}'. {errors.suggestion(name, _FILE_OPTIONS)}")
    texts = [options[name] for name in _TEXT_OPTIONS if name in options]
    if "file" not in options or not all(isinstance(text, str | os.PathLike) for text in texts):
        raise InputError(f'{key} must name its file in quotes, as in {{ file = "f.npy" }}.')
    try:
        return FieldFile(options.pop("file"), **options)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "number": require_number,
    "integer": _integer,
    "flag": _flag,
    "numbers": _numbers,
    "box": _box,
    "field": _field,
    "formula": _field,
    "quantity": _field,
    "points": lambda key, value: value,  # the shape checks them
}
