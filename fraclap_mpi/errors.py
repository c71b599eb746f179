"""The errors that users see, and the checks of single arguments that raise them.

Each error is raised on every rank, with the same message.
"""

from __future__ import annotations

import difflib
import math
import numbers
import shlex
from collections.abc import Iterable, Sequence


class FraclapError(Exception):
    """The base class of every expected failure. Its message names the cause and the fix.

    It is raised on every rank, so all ranks can catch it and go on. If it is not caught, its
    message is printed once, without a traceback, and the job ends.

    Attributes
    ----------
    exit_code : int
        The exit code of the process if the error is not caught: 2 for an `InputError`, 75 for
        `Interrupted`, and otherwise 1.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> try:
    ...     fl.Grid([(0, 1)], n=1)
    ... except fl.FraclapError as error:
    ...     print(error.exit_code, error)
    2 n must be a whole number of at least 2, not 1.
    """

    exit_code = 1


class InputError(FraclapError, ValueError):
    """An argument, a case file or an input file cannot be used as given.

    It is also a ``ValueError``.

    Attributes
    ----------
    exit_code : int
        2, the exit code of the process if the error is not caught.
    key : str or None
        The argument or case key that is at fault, where that is known.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> try:
    ...     fl.Grid([(0, 1)], n=8, decomposition="slabs")
    ... except fl.InputError as error:
    ...     print(error.key, "|", error)
    decomposition | decomposition = 'slabs' is not known. Did you mean 'slab'?
    """

    exit_code = 2
    key: str | None = None

    def blaming(self, key: str) -> InputError:
        """Record which argument or case key is at fault.

        Parameters
        ----------
        key : str
            The name of the argument or key.

        Returns
        -------
        InputError
            This same error, ready to be raised.
        """
        self.key = key
        return self


class Unsupported(InputError, TypeError):
    """A field was asked for an operation that it lacks, such as sorting or a matrix product."""


class ConvergenceError(FraclapError, RuntimeError):
    """A linear, nonlinear or eigenvalue solve, or a time step, missed its tolerance.

    It is also a ``RuntimeError``.

    Attributes
    ----------
    exit_code : int
        1, the exit code of the process if the error is not caught.
    """


class StorageError(FraclapError):
    """A result or a checkpoint could not be written or read back.

    Attributes
    ----------
    exit_code : int
        1, the exit code of the process if the error is not caught.
    """


class Interrupted(FraclapError):
    """A signal or the budget of wall time has stopped the run early, at a checkpoint.

    The same call or command resumes the run.

    Attributes
    ----------
    exit_code : int
        75, the exit code of the process if the error is not caught. It is ``EX_TEMPFAIL``, by
        which a job script can tell that the run is to be continued.
    """

    exit_code = 75


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or lists all if none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


def advice_on_complex(name: str) -> str:
    """Return the sentences that say what to do about complex values in the real input `name`."""
    if name.rpartition(".")[2] != "potential":
        return "Take its real part or its modulus."
    return (
        "Only 'schrodinger' takes a complex potential. Add an absorbing layer to that run in time "
        "alone. In a real equation, a loss at the rate W is the real potential +W."
    )


def quoted(path: object) -> str:
    """Quote a path as one word of a command that the user may paste into a shell."""
    text = str(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)


def require_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the argument `name` in lower case, or refuse it if it is none of `choices`."""
    word = str(value).strip().lower()
    if word not in choices:
        hint = suggestion(word, choices)
        raise InputError(f"{name} = {value!r} is not known. {hint}").blaming(name)
    return word


def require_flag(name: str, value: object) -> bool:
    """Return the argument `name` as a bool, or refuse it if it is neither True nor False."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.").blaming(name)
    return bool(value)


def require_number(name: str, value: object) -> float:
    """Return the argument `name` as a float, or refuse it if it is no finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.").blaming(name)
    return float(value)


def require_positive(name: str, value: object) -> float:
    """Return the argument `name` as a float, or refuse it if it is no finite number above 0."""
    number = require_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.").blaming(name)
    return number


def require_integer(name: str, value: object, least: int) -> int:
    """Return the argument `name` as an int, or refuse it if it is not whole or is below `least`."""
    number = require_number(name, value)
    if not number.is_integer() or number < least:
        message = f"{name} must be a whole number of at least {least}, not {value!r}."
        raise InputError(message).blaming(name)
    return int(number)
