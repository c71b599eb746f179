"""Everything that can stand for a field, evaluated on one rank's block."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid import hooks
from fraclap_mpi.grid.arrays import block_of_array, real_array
from fraclap_mpi.grid.expressions import Expression
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh
from fraclap_mpi.grid.split import SplitMesh


@runtime_checkable
class Readable(Protocol):
    """A field in a file, such as a `FieldFile`."""

    def read(self, mesh: Mesh, block: Block, name: str) -> Array: ...


FieldSource = float | str | Callable[..., Any] | Field | Readable | os.PathLike[str] | np.ndarray


def evaluate(source: FieldSource, grid: SplitMesh, name: str) -> Array:
    """Values that broadcast to this rank's block. They may be the source's own memory."""
    if isinstance(source, Field):
        if not grid.same_layout(source.grid):
            raise InputError(f"{name} is on {source.grid}, not on {grid}. Make it on that grid.")
        return source.local
    if isinstance(source, os.PathLike):
        source = hooks.call("open", source)
    if isinstance(source, Readable):
        return source.read(grid, grid.local_slices, name)
    if is_function(source):
        return NodeFunction(source, grid, name)()
    values = real_array(source, name)
    return block_of_array(values, grid, grid.local_slices, name) if values.ndim else values


def is_function(source: object) -> TypeGuard[str | Callable[..., Any]]:
    """Whether a source is an expression or a function. A field is neither, though one calls it."""
    return isinstance(source, str) or (callable(source) and not isinstance(source, Field))


class NodeFunction:
    """A user's function or expression of the coordinates, and perhaps of u and t.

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
        self._function, self._name = function, name
        self._grid, self._shape = grid, grid.local_shape
        self._arguments = _matching_form(function, forms, name)
        full = [np.broadcast_to(axis, grid.local_shape) for axis in grid.coordinates]
        self._coordinates = dict(zip(axes, full, strict=True))
        used = function.used if isinstance(function, Expression) else self._arguments
        self.uses_time = "t" in used
        self.constant = function.constant if isinstance(function, Expression) else None
        self.formula = function.canonical if isinstance(function, Expression) else None

    def __call__(self, u: Array | None = None, t: float = 0.0) -> Array:
        values = {"u": u, "t": t, **self._coordinates}
        with np.errstate(all="ignore"):  # callers check for finite values where they need them
            result = self._function(*(values[name] for name in self._arguments))
        array = evaluate(result, self._grid, self._name) if isinstance(result, Field) else result
        array = real_array(array, self._name)
        try:
            return np.broadcast_to(array, self._shape)
        except ValueError:
            raise InputError(
                f"{self._name} returned an array of shape {array.shape} for arguments of shape "
                f"{self._shape}. It must work node by node."
            ) from None


def _matching_form(
    function: Callable[..., Any], forms: Sequence[list[str]], name: str
) -> Sequence[str]:
    if isinstance(function, Expression):
        return function.variables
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
