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

# How NumPy complains when an array meets `math.sin`, `if` or `max`.
_NOT_FOR_ARRAYS = re.compile(r"arrays can be converted to Python scalars|truth value of an array")


def is_function(source: object) -> TypeGuard[str | Callable[..., Any]]:
    """Whether a source is an expression or a function. A field is neither, though one calls it."""
    return isinstance(source, str) or (callable(source) and not isinstance(source, FieldData))


class NodeFunction:
    """A function of the coordinates, and perhaps of some `states` and of t.

    Its arguments are positional: the states, then x, y, z, then t. The coordinates may be left
    out after the states, and t may always be. `by_name` also lets it name any of them in any order.
    """

    def __init__(
        self,
        function: str | Callable[..., Any],
        grid: DistributedMesh,
        name: str,
        *,
        states: Sequence[str] = (),
        of_time: bool = False,
        may_be_complex: bool = False,
        by_name: bool = False,
    ) -> None:
        self._states = state = list(map(normal_name, states))
        axes, time = list(AXES[: grid.ndim]), ["t"] * of_time
        if isinstance(function, str):
            function = Expression(function, state + axes + time, name=name)
        forms = [state + axes, state + axes + time]
        if states:
            forms += [state, state + time]
        self._arguments = _matching_form(function, forms, name, state, by_name)
        self._checked = number_array if may_be_complex else real_array
        if isinstance(function, np.vectorize) and function.otypes is None:
            # It would take its type from the first node, and cut 0.5 to 0 after a whole number.
            function = _vectorised(function.pyfunc)
        self._function, self.grid, self.name = function, grid, name
        expression = function if isinstance(function, Expression) else None
        self.uses_time = "t" in (expression.used if expression else self._arguments)
        self.constant = expression.constant if expression else None
        self.formula = expression.canonical if expression else None
        # Following round-off is costly, so it ends if the first call decides nothing.
        self._follows_round_off = round_off.is_enabled() and (not expression or expression.decides)
        self._decisions = round_off.Decisions()

    @property
    def has_decided(self) -> bool:
        """Whether it has compared its coordinates where we could see it."""
        return self._decisions.seen

    def __call__(
        self, u: Array | None = None, t: float = 0.0, at: Sequence[Array] | None = None
    ) -> Array:
        """On this rank's block, or at the points with the coordinates `at`. `u` is [state, …]."""
        coordinates = self.grid.coordinates if at is None else at
        shape = np.broadcast_shapes(*(x.shape for x in coordinates))
        values: dict[str, Any] = dict(zip(self._states, () if u is None else u, strict=True), t=t)
        for axis, x, edges in zip(AXES, coordinates, self.grid.box, strict=False):
            # An expression broadcasts by itself, and so computes sin(x) once a column.
            values[axis] = x if self.formula else np.broadcast_to(x, shape)
            if self._follows_round_off:
                error = round_off.EPSILON * max(map(abs, edges))
                values[axis] = round_off.Rounded.of(values[axis], error, self._decisions)
        if self._follows_round_off and self.formula:
            values["t"] = round_off.Rounded.of(t, 0.0, self._decisions)
        array = self._checked(self._result([values[name] for name in self._arguments]), self.name)
        self._follows_round_off &= self.has_decided
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(
                f"{self.name} returned an array of shape {array.shape} for arguments of shape "
                f"{shape}. It must work node by node."
            ) from None

    def at_points(self, at: Sequence[Array], t: float = 0.0) -> Array:
        """At points that are no nodes, where round-off decides nothing that matters."""
        follows, self._follows_round_off = self._follows_round_off, False
        try:
            return self(None, t, at)
        finally:
            self._follows_round_off = follows

    def _result(self, arguments: Sequence[Any]) -> Any:
        try:
            with np.errstate(all="ignore"):  # callers check for finite values where they need them
                result = self._function(*arguments)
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


def far_samples(function: NodeFunction, time: float = 0.0) -> Array:
    """At points from the box's edge to far beyond it, one for each node. Collective."""
    at = []
    for x, (lower, upper) in zip(function.grid.coordinates, function.grid.box, strict=True):
        arm = (x - (lower + upper) / 2) / (upper - lower) * 2
        at.append(
            (lower + upper) / 2 + (upper - lower) / 2 * np.where(arm < 0, -1, 1) / (1 - abs(arm))
        )
    with collective_errors(function.grid.comm):
        values = function.at_points(at, time)
    return values


def _vectorised(function: Callable[..., Any]) -> Callable[..., Array]:
    def call(*arguments: Any) -> Array:
        values = np.vectorize(function, [complex])(*arguments)
        return np.asarray(values if values.imag.any() else values.real)

    return call


def _matching_form(
    function: Callable[..., Any],
    forms: Sequence[list[str]],
    name: str,
    states: Sequence[str],
    by_name: bool,
) -> Sequence[str]:
    if isinstance(function, Expression):
        return function.variables
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    if isinstance(function, np.ufunc):
        return next((form for form in forms if len(form) == function.nin), forms[0])
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return forms[0]
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return forms[1 if states else 0]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    # A parameter with a default is the user's own constant, unless it is named like ours.
    given = [p.name for p in positional if p.default is p.empty or p.name in (*AXES, "t")]
    named = [{"time": "t"}.get(name, name) for name in given]
    if by_name:
        named = [normal_name(word) if normal_name(word) in states else word for word in named]
        if set(named) <= set(forms[1]):
            return named

    def fits(form: list[str]) -> bool:
        """A parameter named like one of ours must stand in its place: r(t, u) is refused."""
        pairs = zip(named, form, strict=False)
        return len(form) == len(named) and all(
            a == b or a not in ("u", *states, *AXES, "t") for a, b in pairs
        )

    fitting = list(filter(fits, forms))
    if not fitting:
        accepted = " or ".join(dict.fromkeys(f"({', '.join(form)})" for form in forms))
        raise InputError(f"{name} must be a function of {accepted}, not of ({', '.join(given)}).")
    return fitting[0]
