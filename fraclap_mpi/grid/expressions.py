"""Formulas such as "exp(-x^2) * (y > 0)". They are parsed into NumPy calls and never executed."""

from __future__ import annotations

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.noise import noise

MAX_LENGTH = 20_000
MAX_DEPTH = 100
MAX_TERMS = 400

Term = Callable[[Mapping[str, Any]], Any]


def _special(name: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def _folded(operation: np.ufunc) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(operation, arguments)


def _jacobi(degree: Any, a: Any, b: Any, x: Any) -> Any:
    # The cost grows with the degree, so a huge one would look like a hang.
    return _special("eval_jacobi")(np.where(np.abs(degree) > 1000, np.nan, degree), a, b, x)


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
    **dict.fromkeys(("min", "minimum"), (_folded(np.minimum), None)),
    **dict.fromkeys(("max", "maximum"), (_folded(np.maximum), None)),
    "ln": (np.log, 1),
    "pow": (np.power, 2),
    "hypot": (_folded(np.hypot), None),
    "where": (np.where, 3),
    "clip": (np.clip, 3),
    "besselj": (_special("jv"), 2),
    "hyp1f1": (_special("hyp1f1"), 3),
    "hyp2f1": (_special("hyp2f1"), 4),
    "jacobi": (_jacobi, 4),
    "noise": (noise, 1),
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
# What word processors and papers put in place of Python's signs.
_SIGNS: dict[str, str | int | None] = {
    "^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "α": "alpha", "δ": "delta",
    "²": "**2", "³": "**3", "≤": "<=", "≥": ">=",
}  # fmt: skip


class Expression:
    """A formula in `variables`, called with their values in that order.

    >>> float(Expression("-x^2 + 2^3^2", ["x"])(3.0))
    503.0
    """

    def __init__(
        self,
        text: str,
        variables: Sequence[str],
        constants: Mapping[str, float] | None = None,
        name: str = "The expression",
    ) -> None:
        self.text, self.variables, self.name = text, tuple(variables), name
        self.used: set[str] = set()
        self._constants = {"pi": math.pi, "e": math.e, **(constants or {})}
        if len(text) > MAX_LENGTH:
            self._refuse(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}.")
        # ^ is replaced before parsing, which gives it a power's precedence.
        uncommented = re.sub(r"#.*", "", text)
        self.canonical = " ".join(uncommented.translate(str.maketrans(_SIGNS)).lower().split())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.canonical, mode="eval").body
        except (RecursionError, MemoryError):
            self._refuse_depth()
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                self._refuse_depth()
            self._refuse(f"{getattr(error, 'msg', error)}. Write products with *, as in 2*x.")
        self._term = self._compile(tree, depth=0)
        self.canonical = self.canonical.replace(" ", "")
        self.constant = float(self._term.value) if isinstance(self._term, _Constant) else None

    def __call__(self, *values: Any) -> Array:
        with np.errstate(all="ignore"):
            return self._term(dict(zip(self.variables, map(_compact, values), strict=True)))

    def _compile(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            self._refuse_depth()

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self._compile(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() as number):
                return self._number(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(count))) if 2 <= count <= 4:
                return self._apply(_small_power(count), terms(node.left))
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(node.left, node.right))
            case ast.BoolOp(op=op):
                return self._apply(_folded(_OPERATORS[type(op)]), terms(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                return self._apply(_chain(ops), terms(node.left, *node.comparators))
            case ast.IfExp():
                return self._apply(np.where, terms(node.test, node.body, node.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, terms(*node.args))
            case ast.Tuple():
                self._refuse("a comma separates arguments. For a decimal comma, write a point.")
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                self._refuse("join conditions with 'and' and 'or'.")
        self._refuse(
            "only mathematics is allowed: numbers, variables, + - * / ^ %, comparisons, "
            "and, or, not, and functions by their plain names, such as sin(x)."
        )

    def _sum(self, node: ast.expr, depth: int) -> Term:
        """a + b − c + …, which parses as a deep tree but is not nested to its writer."""
        rest = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            rest.append((_OPERATORS[type(node.op)], self._compile(node.right, depth + 1)))
            node = node.left
        if len(rest) >= MAX_TERMS:
            self._refuse_depth()
        first = self._compile(node, depth + 1)

        def total(values: Mapping[str, Any]) -> Any:
            result = first(values)
            for operation, term in reversed(rest):
                result = operation(result, term(values))
            return result

        return self._precomputed(total, [first, *(term for _, term in rest)])

    def _number(self, number: float) -> Term:
        if abs(number) > 1.7e308:
            self._refuse("a number in it is too large for double precision.")
        return _Constant(number)

    def _name(self, name: str) -> Term:
        if name in self.variables:
            self.used.add(name)
            return lambda values: values[name]
        if name in self._constants:
            return _Constant(self._constants[name])
        self._refuse(
            f"'{name}' is not known. Use {', '.join([*self.variables, *self._constants])}."
        )

    def _call(self, name: str, arguments: list[Term]) -> Term:
        if name not in FUNCTIONS:
            self._refuse(f"'{name}' is not a known function. {suggestion(name, FUNCTIONS)}")
        function, count = FUNCTIONS[name]
        if len(arguments) < 2 if count is None else len(arguments) != count:
            self._refuse(
                f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}. "
                "For a decimal comma, write a point."
            )
        if function is not noise:
            return self._apply(function, arguments)
        seed, axes = arguments[0], [axis for axis in AXES if axis in self.variables]
        if not (axes and isinstance(seed, _Constant) and seed.value % 1 == 0 and seed.value >= 0):
            self._refuse("noise takes a whole number as its seed, as in noise(1).")
        whole = int(seed.value)
        return lambda values: noise(*(values[axis] for axis in axes), seed=whole)

    def _apply(self, function: Callable[..., Any], arguments: list[Term]) -> Term:
        def term(values: Mapping[str, Any]) -> Any:
            # Truth values become 0 and 1, so that (x > 0) + (y > 0) counts.
            return np.asarray(function(*(argument(values) for argument in arguments)), float)

        return self._precomputed(term, arguments)

    def _precomputed(self, term: Term, arguments: list[Term]) -> Term:
        if not all(isinstance(argument, _Constant) for argument in arguments):
            return term
        with np.errstate(all="ignore"):
            value = float(term({}))
        if not math.isfinite(value):
            self._refuse(f"a constant part of it is not finite ({value}): too large or undefined.")
        return _Constant(value)

    def _refuse_depth(self) -> NoReturn:
        self._refuse(
            f"it is nested too deeply. The limit is {MAX_DEPTH} levels, and {MAX_TERMS} terms "
            "in one sum."
        )

    def _refuse(self, reason: str) -> NoReturn:
        shown = re.sub(r"\s+", " ", self.text[:60]) + ("..." if len(self.text) > 60 else "")
        raise InputError(f'{self.name} "{shown}" cannot be used: {reason}') from None


class _Constant:
    def __init__(self, value: float) -> None:
        self.value = np.float64(value)

    def __call__(self, _values: Mapping[str, Any]) -> Any:
        return self.value


def _small_power(count: int) -> Callable[[Any], Any]:
    # Tens of times faster than pow, which matters for u^3 in every Newton step.
    return lambda base: functools.reduce(np.multiply, [base] * count)


def _chain(comparisons: Sequence[ast.cmpop]) -> Callable[..., Any]:
    def compare(*values: Any) -> Any:
        links = zip(comparisons, values, values[1:], strict=False)
        return _folded(np.logical_and)(*(_OPERATORS[type(op)](a, b) for op, a, b in links))

    return compare


def _compact(value: Any) -> Array:
    """Undo broadcasting, so that sin(x) is computed once a column."""
    array = np.asarray(value, float)
    return array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)]
