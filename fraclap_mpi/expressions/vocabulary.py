"""The functions, operators and constants that expressions know."""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.grid.noise import noise


def _scipy_special(name: str) -> Callable[..., Any]:
    """Wrap a function of `scipy.special`, so that SciPy is imported only if it is called."""

    def call(*arguments: Any) -> Any:
        """Import the special function and evaluate it."""
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def variadic(operation: np.ufunc) -> Callable[..., Any]:
    """Extend a binary operation to any number of arguments, applied from left to right."""
    return lambda *arguments: functools.reduce(operation, arguments)


def _jacobi(degree: Any, a: Any, b: Any, x: Any) -> Any:
    """Evaluate the Jacobi polynomial P_degree^(a, b)(x), or give NaN for a degree above 1000."""
    # The cost grows with the degree, so a huge one would look like a hang.
    return _scipy_special("eval_jacobi")(np.where(np.abs(degree) > 1000, np.nan, degree), a, b, x)


def heaviside(x: Any, at_zero: Any = 0.5) -> Any:
    """Evaluate the unit step function, which is 1/2 at 0 unless another value is given."""
    return np.heaviside(x, at_zero)


def _round(x: Any) -> Any:
    """Round to the nearest integer, with halves away from zero as in MATLAB and C."""
    return np.sign(x) * np.floor(abs(x) + 0.5)


_NUMPY = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil"
# Each function with its number of arguments, where None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _NUMPY.split()},
    **{
        prefix + name: (getattr(np, "arc" + name), 2 if name == "tan2" else 1)
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    **{name: (_scipy_special(name), 1) for name in ("gamma", "erf", "erfc")},
    **dict.fromkeys(("min", "minimum", "fmin"), (variadic(np.minimum), None)),
    **dict.fromkeys(("max", "maximum", "fmax"), (variadic(np.maximum), None)),
    "ln": (np.log, 1),
    **dict.fromkeys(("pow", "power"), (np.power, 2)),
    **dict.fromkeys(("trunc", "fix"), (np.trunc, 1)),
    **dict.fromkeys(("fmod", "rem"), (np.fmod, 2)),
    "mod": (np.mod, 2),
    "fabs": (np.abs, 1),
    "rint": (np.rint, 1),
    "round": (_round, 1),
    "heaviside": (heaviside, 1),
    "sech": (lambda x: 1 / np.cosh(x), 1),
    "hypot": (variadic(np.hypot), None),
    **dict.fromkeys(("where", "if"), (np.where, 3)),
    "clip": (np.clip, 3),
    "besselj": (_scipy_special("jv"), 2),
    "hyp1f1": (_scipy_special("hyp1f1"), 3),
    "hyp2f1": (_scipy_special("hyp2f1"), 4),
    "jacobi": (_jacobi, 4),
    "noise": (noise, 1),
    **{name: (getattr(np, name), 1) for name in ("real", "imag", "conj", "angle")},
    "arg": (np.angle, 1),
}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
SUMS_AND_PRODUCTS = (np.add, np.subtract, np.multiply, np.negative)
CONSTANTS = {"pi": math.pi, "e": math.e}
# The constants of muParser and C, and truth values. Error messages do not list them.
OTHER_SPELLINGS = {
    "_pi": math.pi, "m_pi": math.pi, "_e": math.e, "m_e": math.e, "true": 1.0, "false": 0.0,
}  # fmt: skip
# The functions that give real values for complex arguments, and then all that accept those.
COMPLEX_TO_REAL = (np.abs, np.real, np.imag, np.angle)
_ANALYTIC = "sin cos tan sinh cosh tanh sech exp expm1 log log2 log10 log1p sqrt pow conj erf erfc"
ACCEPT_COMPLEX = (
    *COMPLEX_TO_REAL,
    *(FUNCTIONS[name][0] for name in _ANALYTIC.split()),
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.where),
)
# The functions with jumps, at which round-off in an argument can change the result by much.
DISCONTINUOUS = (np.sign, np.floor, np.ceil, np.trunc, np.rint, np.mod, np.fmod, heaviside, _round)


COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# The functions that are smooth on the whole real line.
_ENTIRE = "sin cos sinh cosh tanh exp expm1 erf erfc"
SMOOTH = (
    *SUMS_AND_PRODUCTS,
    *(FUNCTIONS[f][0] for f in _ENTIRE.split()),
)
