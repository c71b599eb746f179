"""The functions of NumPy, beside its ufuncs, that take fields. Any other is refused.

Each entry has the arguments that we support, under NumPy's names and in its order.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import Unsupported

_NODE_BY_NODE = "around round clip isclose nan_to_num real imag angle sinc isposinf isneginf copy"
_METHODS = {
    **{name: name for name in ("sum", "mean", "std", "var", "any", "all", "argmin", "argmax")},
    **{name: name.removeprefix("a") for name in ("min", "amin", "max", "amax")},
}


def call(
    field: Any, function: Callable[..., Any], args: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """`field` is one of the fields among the arguments."""
    name = function.__name__.rstrip("_")
    if function.__module__ not in ("numpy", "numpy.linalg") or "out" in options:
        raise unsupported(f"{function.__module__}.{name} with these arguments")
    if name in _NODE_BY_NODE.split() or (name == "where" and len(args) == 3):
        return field.node_by_node(function, *args, **options)
    ours = getattr(type(field), _METHODS[name]) if name in _METHODS else _FUNCTIONS.get(name)
    if ours is None:
        raise unsupported(f"numpy.{name}")
    try:
        inspect.signature(ours).bind(*args, **options)
    except TypeError:
        raise unsupported(f"numpy.{name} with these arguments") from None
    return ours(*args, **options)


def unsupported(what: str) -> Unsupported:
    return Unsupported(
        f"A field does not support {what}. Use its gather() for the whole array on every rank, "
        "or its local for this rank's block."
    )


def _vdot(a: Any, b: Any) -> Any:
    if np.shape(a) != np.shape(b):
        raise unsupported("numpy.vdot with an array of another shape")
    return np.multiply(np.conjugate(1.0 * a), b).sum()


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(a) != 1 or np.ndim(b) != 1:
        raise unsupported("a matrix product (u.dot(v) is h^d Σ u·v, and numpy.vdot is Σ u·v)")
    return np.multiply(1.0 * a, b).sum()


def _norm(x: Any, ord: float | str | None = None) -> float:
    if ord is None or (x.ndim, ord) in ((1, 2), (2, "fro")):
        return math.sqrt(_vdot(x, x).real)
    if x.ndim == 1 and ord in (1, math.inf):
        return float(abs(x).sum() if ord == 1 else abs(x).max())
    raise unsupported(f"numpy.linalg.norm with ord = {ord}, which is no norm over the nodes")


def _full_like(a: Any, fill_value: Any) -> Any:
    return a.node_by_node(np.full_like, a, fill_value)


def _without_nan(a: Any, value: float) -> Any:
    return np.where(np.isnan(a), value, a)


def _nan_extreme(a: Any, method: str, neutral: float) -> float:
    return math.nan if np.isnan(a).all() else getattr(_without_nan(a, neutral), method)()


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: a.size if axis is None else a.shape[axis],
    "iscomplexobj": lambda x: x.dtype == complex,
    "prod": lambda a, axis=None: np.multiply.reduce(a, axis),
    "average": lambda a, axis=None: a.mean(axis),
    "ptp": lambda a, axis=None: a.max(axis) - a.min(axis),
    "count_nonzero": lambda a, axis=None: (a != 0).sum(axis),
    "nansum": lambda a, axis=None: _without_nan(a, 0).sum(axis),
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
}
