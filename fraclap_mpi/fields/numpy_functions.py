"""The functions of NumPy, other than ufuncs, that accept fields. Any other is refused."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.errors import Unsupported
from fraclap_mpi.fields.differences import numpy_gradient
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import Array

# These are applied to each rank's block as they are.
_NODE_BY_NODE = "around round clip isclose nan_to_num real imag angle sinc isposinf isneginf copy"
# These are carried out by the methods of `Field` that have the same names.
_METHODS = "sum mean std var min max any all argmin argmax"


def dispatch(field: Any, function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Carry out a call of a NumPy function whose arguments include `field`, or refuse it."""
    name = function.__name__.rstrip("_")
    if function.__module__ not in ("numpy", "numpy.linalg") or "out" in options:
        raise unsupported(f"{function.__module__}.{name} with these arguments")
    if name in _NODE_BY_NODE.split() or (name == "where" and len(args) == 3):
        return field.node_by_node(function, *args, **options)
    method = {"amin": "min", "amax": "max"}.get(name, name)
    handler = getattr(type(field), method) if method in _METHODS.split() else _FUNCTIONS.get(name)
    if handler is None:
        raise unsupported(f"numpy.{name}")
    try:
        inspect.signature(handler).bind(*args, **options)
    except TypeError:
        raise unsupported(f"numpy.{name} with these arguments") from None
    return handler(*args, **options)


def unsupported(what: str) -> Unsupported:
    """Make the error which says that a field does not support `what`, and what to use instead."""
    return Unsupported(
        f"A field does not support {what}. Use its gather() for the whole array on every rank, "
        "or its local for this rank's block."
    )


def as_gradient(field: Any, blocks: list[Array]) -> Any:
    """Wrap derivatives as fields on the domain of `field`: a tuple of them, or one alone."""
    fields = tuple(field._with_values(block, None) for block in blocks)
    return fields[0] if len(fields) == 1 else fields


def _gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    """Return `numpy.gradient` of a field, as fields."""
    if not isinstance(f, FieldData):  # only the coordinates are a field
        return np.gradient(f, *map(np.asarray, varargs), axis=axis, edge_order=edge_order)
    return as_gradient(f, numpy_gradient(f, varargs, axis, edge_order))


def _vdot(a: Any, b: Any) -> Any:
    """Return Σ conj(a)·b over all nodes, as `numpy.vdot` does."""
    if np.shape(a) != np.shape(b):
        raise unsupported("numpy.vdot with an array of another shape")
    return np.multiply(np.conjugate(1.0 * a), b).sum()


def _dot(a: Any, b: Any) -> Any:
    """Return Σ a·b for 1D fields, as `numpy.dot` does. A matrix product is refused."""
    if np.ndim(a) != 1 or np.ndim(b) != 1:
        raise unsupported("a matrix product (u.dot(v) is h^d Σ u·v, and numpy.vdot is Σ u·v)")
    return np.multiply(1.0 * a, b).sum()


def _norm(x: Any, ord: float | str | None = None) -> float:
    """Return `numpy.linalg.norm` of a field, for the orders that are norms over its nodes."""
    if ord is None or (x.ndim, ord) in ((1, 2), (2, "fro")):
        return math.sqrt(_vdot(x, x).real)
    if x.ndim == 1 and ord in (1, math.inf):
        return float(abs(x).sum() if ord == 1 else abs(x).max())
    raise unsupported(f"numpy.linalg.norm with ord = {ord}, which is no norm over the nodes")


def _full_like(a: Any, fill_value: Any) -> Any:
    """Return a field like `a` that has one value at every node."""
    return a.node_by_node(np.full_like, a, fill_value)


def _replace_nan(a: Any, value: float) -> Any:
    """Return a copy of a field with `value` in place of each NaN."""
    return np.where(np.isnan(a), value, a)


def _nan_extreme(a: Any, method: str, identity: float) -> float:
    """Return a field's "min" or "max" without its NaNs, or NaN if it has nothing else."""
    return math.nan if np.isnan(a).all() else getattr(_replace_nan(a, identity), method)()


# Each takes the arguments that are supported, under NumPy's names and in its order.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: a.size if axis is None else a.shape[axis],
    "iscomplexobj": lambda x: x.dtype == complex,
    "prod": lambda a, axis=None: np.multiply.reduce(a, axis),
    "average": lambda a, axis=None: a.mean(axis),
    "ptp": lambda a, axis=None: a.max(axis) - a.min(axis),
    "count_nonzero": lambda a, axis=None: (a != 0).sum(axis),
    "nansum": lambda a, axis=None: _replace_nan(a, 0).sum(axis),
    "nanmean": lambda a, axis=None: np.divide(np.nansum(a, axis), (~np.isnan(a)).sum(axis)),
    "nanmin": lambda a: _nan_extreme(a, "min", math.inf),
    "nanmax": lambda a: _nan_extreme(a, "max", -math.inf),
    "allclose": lambda a, b, *bounds, **named: np.isclose(a, b, *bounds, **named).all(),
    "array_equal": lambda a1, a2: np.shape(a1) == np.shape(a2) and np.equal(a1, a2).all(),
    "full_like": _full_like,
    "zeros_like": lambda a: _full_like(a, 0),
    "empty_like": lambda prototype: _full_like(prototype, 0),
    "ones_like": lambda a: _full_like(a, 1),
    "vdot": _vdot,
    "dot": _dot,
    "norm": _norm,
    "gradient": _gradient,
}
