"""The errors that users see. Each is raised on every rank, with the same message."""

from __future__ import annotations

import difflib
import math
import numbers
import shlex
from collections.abc import Iterable, Sequence


class FraclapError(Exception):
    """An expected failure, whose message names the cause and the fix."""

    exit_code = 1


class InputError(FraclapError, ValueError):
    """The problem as given cannot be run."""

    exit_code = 2
    key: str | None = None  # the argument or case key that is at fault, where that is known

    def blaming(self, key: str) -> InputError:
        """Record which argument or case key is at fault, and return this error."""
        self.key = key
        return self


class Unsupported(InputError, TypeError):
    """A field was asked for something that only a whole array can do."""


class ConvergenceError(FraclapError, RuntimeError):
    """A solve or a time step missed its tolerance."""


class StorageError(FraclapError):
    """A result or a checkpoint could not be written or read back."""


class Interrupted(FraclapError):
    """The run stopped early at a checkpoint. The same call or command resumes it."""

    exit_code = 75


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, or with all of them if none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


def quoted(path: object) -> str:
    """A path as one word of a command that the user may paste into a shell."""
    text = str(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)


def require_choice(name: str, value: object, choices: Sequence[str]) -> str:
    word = str(value).strip().lower()
    if word not in choices:
        raise InputError(f"{name} = {value!r} is not known. {suggestion(word, choices)}").blaming(
            name
        )
    return word


def require_flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.").blaming(name)
    return bool(value)


def require_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.").blaming(name)
    return float(value)


def require_positive(name: str, value: object) -> float:
    number = require_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.").blaming(name)
    return number


def require_integer(name: str, value: object, least: int) -> int:
    number = require_number(name, value)
    if not number.is_integer() or number < least:
        raise InputError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        ).blaming(name)
    return int(number)
