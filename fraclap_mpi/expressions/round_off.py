"""Running error bounds, which keep round-off from deciding on which side of an edge a node lies.

The node at 0.3 is computed as 0.30000000000000004, and its mirror image as −0.29999999999999993.
So users' formulas get coordinates that carry a bound on their error through NumPy's ufuncs.
Where a formula then *branches*, by a comparison, a sign, a floor or a remainder, two values that
differ by less than their errors count as equal.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The relative error that is allowed for each operand's last rounding.
EPSILON = 4 * float(np.finfo(float).eps)

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# The error of their result is at most the sum of their inputs' errors.
_NON_AMPLIFYING = (np.add, np.subtract, np.negative, np.absolute, np.minimum, np.maximum, np.hypot)
# Each of these jumps at the multiples of the given spacing, or for None at zero alone.
_JUMPS = {np.sign: None, np.heaviside: None, np.floor: 1, np.ceil: 1, np.trunc: 1, np.rint: 0.5}
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide)
# These have neither a pole nor a jump.
_CONTINUOUS = (np.multiply, np.square, np.sqrt, np.cbrt)

_is_enabled = ContextVar("is_enabled", default=True)


@contextmanager
def enabled(is_on: bool) -> Iterator[None]:
    """Switch the tracking of round-off on or off within a `with` block.

    It is off when resuming a run of the first release, which used plain comparisons.
    """
    token = _is_enabled.set(is_on)
    try:
        yield
    finally:
        _is_enabled.reset(token)


def is_enabled() -> bool:
    """Tell whether round-off is tracked in users' formulas, as it is by default."""
    return _is_enabled.get()


@dataclass
class BranchRecord:
    """A flag that tracked arrays share, and set when a formula compares or rounds one of them."""

    seen: bool = False


class TrackedArray(np.ndarray):
    """An array that carries a bound on its absolute round-off `error` through NumPy's ufuncs."""

    error: Any
    branches: BranchRecord

    @classmethod
    def of(cls, values: Any, error: Any, branches: BranchRecord) -> TrackedArray:
        """View values as an array with this round-off bound. Comparing it sets `branches`."""
        tracked = np.asarray(values).view(cls)
        tracked.error, tracked.branches = error, branches
        return tracked

    def __array_finalize__(self, parent: Any) -> None:
        """Let a slice or a copy inherit a scalar error bound. An array of bounds becomes 0."""
        error = getattr(parent, "error", 0.0)
        self.error = 0.0 if np.ndim(error) else error
        self.branches = getattr(parent, "branches", BranchRecord())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Track the error through a plain call of a ufunc on real numbers. Other uses lose it."""
        values = list(map(_untracked, inputs))
        is_plain_call = method == "__call__" and options.keys() <= {"out"}
        is_elementwise = ufunc.nout == 1 and ufunc.signature is None
        if not (is_plain_call and is_elementwise and all(map(_is_plain_real, values))):
            return getattr(ufunc, method)(*values, **{k: _untracked(v) for k, v in options.items()})
        result, error = self._result_and_error(ufunc, values, list(map(_error_bound, inputs)))
        if "out" in options:
            (target,) = options["out"]
            np.copyto(_untracked(target), result, casting="same_kind")
            if isinstance(target, TrackedArray):
                target.error = error
            return target
        return TrackedArray.of(result, error, self.branches) if result.dtype.kind == "f" else result

    def _result_and_error(self, ufunc: np.ufunc, values: list[Any], errors: list[Any]) -> Any:
        """Apply a ufunc, with near ties treated as exact. Return its result and an error bound."""
        self.branches.seen |= ufunc in (*_COMPARISONS, *_JUMPS, *_DIVISIONS)
        if ufunc in _COMPARISONS:
            is_tie = abs(np.subtract(*values, dtype=float)) <= errors[0] + errors[1]
            # ufunc(0, 0) is the comparison's value for equal operands.
            return np.where(is_tie, ufunc(0, 0), ufunc(*values)), 0.0
        if ufunc in _JUMPS:
            return ufunc(_snap_to_jump(values[0], errors[0], _JUMPS[ufunc]), *values[1:]), 0.0
        if ufunc in _DIVISIONS:
            ratio = np.divide(*values)
            error = errors[0] + abs(ratio) * errors[1]
            divides = abs(ratio - np.rint(ratio)) * abs(values[1]) <= error
            if ufunc is np.floor_divide:
                return np.where(divides, np.rint(ratio), ufunc(*values)), 0.0
            return np.where(divides, 0.0, ufunc(*values)), error
        result = ufunc(*values)
        if ufunc in _NON_AMPLIFYING:
            return result, sum(errors)
        # Errors are not propagated through SciPy's special functions: they cost too much to repeat.
        if result.dtype.kind != "f" or getattr(np, ufunc.__name__, None) is not ufunc:
            return result, 0.0
        return result, _propagated_error(ufunc, values, errors, result)


def _propagated_error(ufunc: np.ufunc, values: list[Any], errors: list[Any], result: Any) -> Array:
    """Estimate a result's error by perturbing each input in turn by its own error."""
    total = np.zeros(())
    for index, error in enumerate(errors):
        if np.ndim(values[index]) or len(values) == 1:
            moved = [*values[:index], values[index] + error, *values[index + 1 :]]
            total = total + abs(ufunc(*moved) - result)
    # The change at a pole or a jump, as in 1/x and atan2, is no error. To count it as one would
    # make every later comparison a tie. Products, quotients and powers may carry units, so the
    # size of the change cannot decide for them.
    if ufunc in _CONTINUOUS:
        is_regular = np.True_
    elif ufunc in (np.divide, np.reciprocal):
        is_regular = errors[-1] < 0.1 * abs(values[-1])
    elif ufunc in (np.power, np.float_power):
        is_regular = (values[1] > 0) | (errors[0] < 0.1 * abs(values[0]))
    else:
        is_regular = total < 0.1 * np.maximum(abs(result), 1)
    return np.where(is_regular & np.isfinite(total), total, 0.0)


def _snap_to_jump(values: Array, error: Any, spacing: float | None) -> Array:
    """Move values that lie within their error of a multiple of `spacing`, or of 0, onto it."""
    nearest = 0.0 if spacing is None else spacing * np.rint(values / spacing)
    return np.where(abs(values - nearest) <= error, nearest, values)


def _is_plain_real(operand: Any) -> bool:
    """Tell whether an operand is a real number, or a real array that is of no subclass."""
    is_plain = type(operand) is np.ndarray or np.isscalar(operand)
    return is_plain and np.asarray(operand).dtype.kind in "biuf"


def _untracked(operand: Any) -> Any:
    """Return a tracked array as a plain one, also within a tuple, and anything else unchanged."""
    if type(operand) is tuple:  # a ufunc's `out`
        return tuple(map(_untracked, operand))
    return operand.view(np.ndarray) if isinstance(operand, TrackedArray) else operand


def _error_bound(operand: Any) -> Any:
    """Return the error that an operand has inherited, plus that of its own last rounding."""
    rounding = EPSILON * np.abs(_untracked(operand), dtype=float)
    return getattr(operand, "error", 0.0) + np.where(rounding < np.inf, rounding, 0.0)
