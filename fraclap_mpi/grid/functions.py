"""A user's function or expression, called on a block of nodes."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid import rounding
from fraclap_mpi.grid.arrays import real_array
from fraclap_mpi.grid.expressions import Expression
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.split import SplitMesh

# How NumPy complains when an array meets `math.sin`, `if` or `max`.
_NOT_FOR_ARRAYS = re.compile(r"arrays can be converted to Python scalars|truth value of an array")


def is_function(source: object) -> TypeGuard[str | Callable[..., Any]]:
    """Whether a source is an expression or a function. A field is neither, though one calls it."""
    return isinstance(source, str) or (callable(source) and not isinstance(source, Field))


class NodeFunction:
    """A function of the coordinates, and perhaps of u and t.

    Its arguments are positional: u where there is one, then x, y, z, then t. The coordinates
    may be left out after u, and t may always be.
    """

    def __init__(
        self,
        function: str | Callable[..., Any],
        grid: SplitMesh,
        name: str,
        *,
        of_state: bool = False,
        of_time: bool = False,
    ) -> None:
        state, axes, time = ["u"] * of_state, list(AXES[: grid.ndim]), ["t"] * of_time
        if isinstance(function, str):
            function = Expression(function, state + axes + time, name=name)
        forms = [state + axes, state + axes + time]
        if of_state:
            forms += [state, state + time]
        self._arguments = _matching_form(function, forms, name)
        if isinstance(function, np.vectorize) and function.otypes is None:
            # It would take its type from the first node, and cut 0.5 to 0 after a whole number.
            function = np.vectorize(function.pyfunc, [float])
        self._function, self.grid, self.name = function, grid, name
        expression = function if isinstance(function, Expression) else None
        self.uses_time = "t" in (expression.used if expression else self._arguments)
        self.constant = expression.constant if expression else None
        self.formula = expression.canonical if expression else None
        # Following round-off is costly, so it ends if the first call decides nothing.
        self._follows_round_off = rounding.is_enabled() and (not expression or expression.decides)
        self._decisions = rounding.Decisions()

    @property
    def has_decided(self) -> bool:
        """Whether it has compared its coordinates where we could see it."""
        return self._decisions.seen

    def __call__(
        self, u: Array | None = None, t: float = 0.0, at: Sequence[Array] | None = None
    ) -> Array:
        """Its values on this rank's block, or at the points with the coordinates `at`."""
        coordinates = self.grid.coordinates if at is None else at
        shape = np.broadcast_shapes(*(x.shape for x in coordinates))
        values: dict[str, Any] = {"u": u, "t": t}
        for axis, x, edges in zip(AXES, coordinates, self.grid.box, strict=False):
            # An expression broadcasts by itself, and so computes sin(x) once a column.
            values[axis] = x if self.formula else np.broadcast_to(x, shape)
            if self._follows_round_off:
                error = rounding.EPSILON * max(map(abs, edges))
                values[axis] = rounding.Rounded.of(values[axis], error, self._decisions)
        if self._follows_round_off and self.formula:
            values["t"] = rounding.Rounded.of(t, 0.0, self._decisions)
        array = real_array(self._result([values[name] for name in self._arguments]), self.name)
        self._follows_round_off &= self.has_decided
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(
                f"{self.name} returned an array of shape {array.shape} for arguments of shape "
                f"{shape}. It must work node by node."
            ) from None

    def plainly(self, at: Sequence[Array], t: float = 0.0) -> Array:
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
        if isinstance(result, Field) and self.grid.same_layout(result.grid):
            return result.local
        return result


def _matching_form(
    function: Callable[..., Any], forms: Sequence[list[str]], name: str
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
        return forms[1 if "u" in forms[0] else 0]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    # A parameter with a default is the user's own constant, unless it is named like ours.
    given = [p.name for p in positional if p.default is p.empty or p.name in (*AXES, "t")]
    named = [{"time": "t"}.get(name, name) for name in given]

    def fits(form: list[str]) -> bool:
        """A parameter named like one of ours must stand in its place: r(t, u) is refused."""
        pairs = zip(named, form, strict=False)
        return len(form) == len(named) and all(
            a == b or a not in ("u", *AXES, "t") for a, b in pairs
        )

    fitting = list(filter(fits, forms))
    if not fitting:
        accepted = " or ".join(dict.fromkeys(f"({', '.join(form)})" for form in forms))
        raise InputError(f"{name} must be a function of {accepted}, not of ({', '.join(given)}).")
    return fitting[0]
