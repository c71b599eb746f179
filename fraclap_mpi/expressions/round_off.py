"""Keeps round-off from deciding on which side of an edge a node lies.

The node at 0.3 is computed as 0.30000000000000004, and its mirror image as −0.29999999999999993.
So users' formulas get coordinates that carry a bound on their error through NumPy's ufuncs.
Where a formula then decides, by a comparison, a sign or a floor, two values that differ by less
than their errors count as equal.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array

EPSILON = 4 * float(np.finfo(float).eps)

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# They pass on no more than their inputs' errors.
_GENTLE = (np.add, np.subtract, np.negative, np.absolute, np.minimum, np.maximum, np.hypot)
# Each jumps at the multiples of a spacing, or for None at zero alone.
_JUMPS = {np.sign: None, np.heaviside: None, np.floor: 1, np.ceil: 1, np.trunc: 1, np.rint: 0.5}
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide)

_is_enabled = ContextVar("is_enabled", default=True)


@contextmanager
def enabled(wanted: bool) -> Iterator[None]:
    """Runs that the first release began go on with its plain comparisons."""
    token = _is_enabled.set(wanted)
    try:
        yield
    finally:
        _is_enabled.reset(token)


def is_enabled() -> bool:
    return _is_enabled.get()


@dataclass
class Decisions:
    """Whether a formula has decided anything by the values that it was given."""

    seen: bool = False


class Rounded(np.ndarray):
    error: Any
    decisions: Decisions

    @classmethod
    def of(cls, values: Any, error: Any, decisions: Decisions) -> Rounded:
        rounded = np.asarray(values).view(cls)
        rounded.error, rounded.decisions = error, decisions
        return rounded

    def __array_finalize__(self, parent: Any) -> None:
        """A slice or a copy keeps an error that is one number, and else has only its own."""
        error = getattr(parent, "error", 0.0)
        self.error, self.decisions = (
            0.0 if np.ndim(error) else error,
            getattr(parent, "decisions", Decisions()),
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        values, targets = list(map(_plain, inputs)), options.get("out", ())
        is_followed = (
            method == "__call__"
            and ufunc.nout == 1
            and ufunc.signature is None
            and options.keys() <= {"out"}
            and all(type(v) is np.ndarray or np.isscalar(v) for v in values)
            and all(np.asarray(v).dtype.kind in "biuf" for v in values)
        )
        if not is_followed:
            options = {
                k: tuple(map(_plain, v)) if k == "out" else _plain(v) for k, v in options.items()
            }
            return getattr(ufunc, method)(*values, **options)
        result, error = self._followed(ufunc, values, list(map(_error, inputs)))
        if targets:
            np.copyto(_plain(targets[0]), result, casting="same_kind")
            result = targets[0]
            if isinstance(result, Rounded):
                result.error = error
            return result
        return Rounded.of(result, error, self.decisions) if result.dtype.kind == "f" else result

    def _followed(self, ufunc: np.ufunc, values: list[Any], errors: list[Any]) -> tuple[Any, Any]:
        """The result and its error."""
        self.decisions.seen |= ufunc in (*_COMPARISONS, *_JUMPS, *_DIVISIONS)
        if ufunc in _COMPARISONS:
            is_tie = abs(np.subtract(*values, dtype=float)) <= errors[0] + errors[1]
            return np.where(is_tie, ufunc(0, 0), ufunc(*values)), 0.0
        if ufunc in _JUMPS:
            return ufunc(_snapped(values[0], errors[0], _JUMPS[ufunc]), *values[1:]), 0.0
        if ufunc in _DIVISIONS:
            ratio = np.divide(*values)
            error = errors[0] + abs(ratio) * errors[1]
            divides = abs(ratio - np.rint(ratio)) * abs(values[1]) <= error
            if ufunc is np.floor_divide:
                return np.where(divides, np.rint(ratio), ufunc(*values)), 0.0
            return np.where(divides, 0.0, ufunc(*values)), error
        result = ufunc(*values)
        if ufunc in _GENTLE:
            return result, sum(errors)
        # SciPy's special functions are too costly to evaluate again.
        if result.dtype.kind != "f" or getattr(np, ufunc.__name__, None) is not ufunc:
            return result, 0.0
        return result, _propagated(ufunc, values, errors, result)


def _propagated(ufunc: np.ufunc, values: list[Any], errors: list[Any], result: Array) -> Array:
    """How much the result moves when each input moves by its error."""
    total = np.zeros(())
    for index, error in enumerate(errors):
        if np.ndim(values[index]) or len(values) == 1:
            moved = [*values[:index], values[index] + error, *values[index + 1 :]]
            total = total + abs(ufunc(*moved) - result)
    # A pole or a jump, as in 1/x and atan2, is no error: it would make everything a tie.
    return np.where(total < 0.1 * np.maximum(abs(result), 1), total, 0.0)


def _snapped(values: Array, error: Any, spacing: float | None) -> Array:
    nearest = 0.0 if spacing is None else spacing * np.rint(values / spacing)
    return np.where(abs(values - nearest) <= error, nearest, values)


def _plain(operand: Any) -> Any:
    return operand.view(np.ndarray) if isinstance(operand, Rounded) else operand


def _error(operand: Any) -> Any:
    """What an operand has inherited, and its own last rounding."""
    own = EPSILON * np.abs(_plain(operand), dtype=float)
    return getattr(operand, "error", 0.0) + np.where(own < np.inf, own, 0.0)
