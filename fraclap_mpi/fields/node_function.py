"""A user's function or expression, called on a block of nodes."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.expressions.syntax import normal_name
from fraclap_mpi.grid.arrays import number_array, real_array
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.startup import warn_on_first_process

Function = Callable[..., Any]

# How NumPy complains when an array meets `math.sin`, `if` or `max`.
_LIKE_TIME = re.compile(r"_*(t+|tau|time)[_\d]*", re.IGNORECASE)
_NOT_FOR_ARRAYS = re.compile(r"arrays can be converted to Python scalars|truth value of an array")


def is_function(source: object) -> TypeGuard[str | Function]:
    """Tell whether a source is an expression or a function. A `Field`, though callable, is not."""
    return isinstance(source, str) or (callable(source) and not isinstance(source, FieldData))


class NodeFunction:
    """A user's function or expression of the coordinates, and perhaps of some `states` and of t.

    *States* are the names of the unknowns, such as u in a reaction term. The function's arguments
    are positional: the states, then x, y, z, then t if `of_time` allows it. So it is f(x…) or f(x…,
    t), or with states f(u…), f(u…, t), f(u…, x…) or f(u…, x…, t). `by_name` also lets the function
    name any of them in any order. `name` starts the error messages.

    `uses_time` says whether the function takes t. For an expression, `formula` is its canonical
    text, and `constant` its value if that is one real number. Otherwise they are None.
    """

    def __init__(
        self,
        function: str | Function,
        grid: DistributedMesh,
        name: str,
        *,
        states: Sequence[str] = (),
        of_time: bool = False,
        may_be_complex: bool = False,
        by_name: bool = False,
    ) -> None:
        self._states = states = list(map(normal_name, states))
        axes = list(AXES[: grid.ndim])
        time = ["t"] if of_time else []
        if isinstance(function, str):
            function = Expression(function, states + axes + time, name=name)
        signatures = [states + axes, states + axes + time]
        if states:
            signatures += [states, states + time]
        self._arguments = _argument_order(function, signatures, name, states, by_name)
        self._to_array = number_array if may_be_complex else real_array
        if isinstance(function, np.vectorize) and function.otypes is None:
            function = _vectorised(function.pyfunc)
        self._function, self.grid, self.name = function, grid, name
        self.expression = expression = function if isinstance(function, Expression) else None
        used = expression.used if expression else self._arguments
        self.uses_time = "t" in used
        self.used_states = {index for index, state in enumerate(states) if state in used}
        # Whether it is known to have no pole, branch point, kink or jump in any state.
        self.is_smooth_in_states = not self.used_states or bool(
            expression and all(op.rough_in.isdisjoint(states) for op in expression.operations)
        )
        self.constant = expression.constant if expression else None
        self.formula = expression.canonical if expression else None
        # Tracking round-off is costly, so it stops if the first call compares or rounds nothing.
        self.may_jump = expression is None or expression.is_discontinuous
        self._is_tracking = round_off.is_enabled() and self.may_jump
        self._branches = round_off.BranchRecord()

    @property
    def has_branched(self) -> bool:
        """Whether a call so far was seen to compare or round the coordinates."""
        return self._branches.seen

    def __call__(
        self, u: Array | None = None, t: float = 0.0, at: Sequence[Array] | None = None
    ) -> Array:
        """Evaluate the function on this rank's block, or at the points with the coordinates `at`.

        `u` holds the states, indexed [state, ix, iy, iz]. The result is a read-only view.
        """
        coordinates = self.grid.coordinates if at is None else at
        shape = np.broadcast_shapes(*(x.shape for x in coordinates))
        values: dict[str, Any] = dict(zip(self._states, () if u is None else u, strict=True), t=t)
        for index in () if self.expression or u is None else self.used_states:
            values[self._states[index]] = np.array(
                values[self._states[index]]
            )  # it may work in place
        for axis, x, edges in zip(AXES, coordinates, self.grid.box, strict=False):
            # An expression broadcasts by itself, and so computes sin(x) once for each x.
            values[axis] = x if self.formula else np.broadcast_to(x, shape)
            if self._is_tracking:
                error = round_off.EPSILON * max(map(abs, edges))
                values[axis] = round_off.TrackedArray.of(values[axis], error, self._branches)
        if self._is_tracking and self.formula:
            values["t"] = round_off.TrackedArray.of(t, 0.0, self._branches)
        array = self._to_array(self._call_function(values), self.name)
        self._is_tracking &= self.has_branched
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(
                f"{self.name} returned an array of shape {array.shape} for arguments of shape "
                f"{shape}. It must work node by node."
            ) from None

    def at_points(self, at: Sequence[Array], t: float = 0.0) -> Array:
        """Evaluate the function at points that are not nodes, without tracking round-off."""
        was_tracking = self._is_tracking
        self._is_tracking = False
        try:
            values = self(None, t, at)
            return values.astype(float) if values.dtype.kind in "biu" else values
        finally:
            self._is_tracking = was_tracking

    def _call_function(self, values: dict[str, Any]) -> Any:
        """Pass the function the values that it takes, and explain if it cannot take arrays."""
        try:
            with np.errstate(all="ignore"):  # callers check for finite values where they need them
                result = self._function(*(values[key] for key in self._arguments))
        except (TypeError, ValueError) as error:
            if not _NOT_FOR_ARRAYS.search(str(error)):
                raise
            raise InputError(
                f"{self.name} works on one number at a time, and gets arrays. Write numpy.sin for "
                "math.sin, numpy.where for if, and & for and, or wrap it in numpy.vectorize."
            ) from None
        if isinstance(result, FieldData) and self.grid.same_layout(result.grid):
            return result.local
        return result


def sample_beyond_box(function: NodeFunction, time: float = 0.0) -> Array:
    """Sample a function outside the box, at one point for each node of this rank. Collective.

    With each axis of the box scaled to (−1, 1), the node s gives the point sign(s)/(1 − |s|), so
    the points range from the box's edge to far beyond it.
    """
    at = []
    for x, (lower, upper) in zip(function.grid.coordinates, function.grid.box, strict=True):
        centre, half_side = (lower + upper) / 2, (upper - lower) / 2
        s = (x - centre) / (upper - lower) * 2
        at.append(centre + half_side * np.where(s < 0, -1, 1) / (1 - abs(s)))
    with collective_errors(function.grid.comm):
        return function.at_points(at, time)


def _vectorised(function: Function) -> Callable[..., Array]:
    """Vectorise a scalar function, so that it returns floats, or complex numbers if it must.

    `np.vectorize` alone takes its type from the first node, and cuts 0.5 to 0 after a whole number.
    """

    def call(*arguments: Any) -> Array:
        """Evaluate the function in complex numbers, and drop an imaginary part that is all 0."""
        values = np.vectorize(function, [complex])(*arguments)
        return np.asarray(values if values.imag.any() else values.real)

    return call


def _argument_order(
    function: Function, signatures: Sequence[list[str]], name: str, states: list[str], by_name: bool
) -> Sequence[str]:
    """Return the names of the values to pass to a function, in order, or refuse its parameters.

    They are the first of the accepted `signatures` that fits, or with `by_name` its own names.
    """
    if isinstance(function, Expression):
        return function.variables
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    if isinstance(function, np.ufunc):
        return next((names for names in signatures if len(names) == function.nin), signatures[0])
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return signatures[0]
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return signatures[1 if states else 0]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    # A parameter with a default is the user's own constant, unless it is named x, y, z or t.
    given = [p.name for p in positional if p.default is p.empty or p.name in (*AXES, "t")]
    named = ["t" if word == "time" else word for word in given]
    if by_name:
        named = [normal_name(word) if normal_name(word) in states else word for word in named]
        if set(named) <= set(signatures[1]):
            return named
    reserved = ("u", *states, *AXES, "t")

    def fits(signature: list[str]) -> bool:
        """Tell whether the count is right and no name is misplaced, as t is in r(t, u)."""
        pairs = zip(named, signature, strict=False)
        return len(signature) == len(named) and all(a == b or a not in reserved for a, b in pairs)

    fitting = list(filter(fits, signatures))
    if not fitting:
        accepted = " or ".join(dict.fromkeys(f"({', '.join(names)})" for names in signatures))
        raise InputError(f"{name} must be a function of {accepted}, not of ({', '.join(given)}).")
    if fitting[-1][-1:] == ["t"] != fitting[0][-1:] and _LIKE_TIME.fullmatch(given[-1]):
        warn_on_first_process(
            f"{name} is given x as its argument '{given[-1]}'. To get the time, name it t."
        )
    return fitting[0]
