"""The functions, operators and constants that expressions know."""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.grid.noise import noise


def _special(name: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def folded(operation: np.ufunc) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(operation, arguments)


def _jacobi(degree: Any, a: Any, b: Any, x: Any) -> Any:
    # The cost grows with the degree, so a huge one would look like a hang.
    return _special("eval_jacobi")(np.where(np.abs(degree) > 1000, np.nan, degree), a, b, x)


def heaviside(x: Any, at_zero: Any = 0.5) -> Any:
    return np.heaviside(x, at_zero)


def _round(x: Any) -> Any:
    """Halves go away from zero, as in MATLAB and C."""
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
    **{name: (_special(name), 1) for name in ("gamma", "erf", "erfc")},
    **dict.fromkeys(("min", "minimum", "fmin"), (folded(np.minimum), None)),
    **dict.fromkeys(("max", "maximum", "fmax"), (folded(np.maximum), None)),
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
    "hypot": (folded(np.hypot), None),
    **dict.fromkeys(("where", "if"), (np.where, 3)),
    "clip": (np.clip, 3),
    "besselj": (_special("jv"), 2),
    "hyp1f1": (_special("hyp1f1"), 3),
    "hyp2f1": (_special("hyp2f1"), 4),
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
CONSTANTS = {"pi": math.pi, "e": math.e}
OTHER_SPELLINGS = {
    "_pi": math.pi, "m_pi": math.pi, "_e": math.e, "m_e": math.e, "true": 1.0, "false": 0.0,
}  # fmt: skip
# Of those that take complex numbers: the ones that give real ones, and the others.
TO_REAL = (np.abs, np.real, np.imag, np.angle)
_ANALYTIC = "sin cos tan sinh cosh tanh sech exp expm1 log log2 log10 log1p sqrt pow conj erf erfc"
TO_COMPLEX = (
    *(FUNCTIONS[name][0] for name in _ANALYTIC.split()),
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.where),
)
DECIDING = (np.sign, np.floor, np.ceil, np.trunc, np.rint, np.mod, np.fmod, heaviside, _round)
