"""Formulas such as "exp(-x^2) * (y > 0)". They are parsed into NumPy calls and never executed."""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.grid.syntax import ONLY_MATHEMATICS, SIGNS, TOO_DEEP, Mistake, parse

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


def _heaviside(x: Any, at_zero: Any = 0.5) -> Any:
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
    **dict.fromkeys(("min", "minimum", "fmin"), (_folded(np.minimum), None)),
    **dict.fromkeys(("max", "maximum", "fmax"), (_folded(np.maximum), None)),
    "ln": (np.log, 1),
    **dict.fromkeys(("pow", "power"), (np.power, 2)),
    **dict.fromkeys(("trunc", "fix"), (np.trunc, 1)),
    **dict.fromkeys(("fmod", "rem"), (np.fmod, 2)),
    "mod": (np.mod, 2),
    "fabs": (np.abs, 1),
    "rint": (np.rint, 1),
    "round": (_round, 1),
    "heaviside": (_heaviside, 1),
    "sech": (lambda x: 1 / np.cosh(x), 1),
    "hypot": (_folded(np.hypot), None),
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
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OTHER_SPELLINGS = {
    "_pi": math.pi, "m_pi": math.pi, "_e": math.e, "m_e": math.e, "true": 1.0, "false": 0.0,
}  # fmt: skip
# Of those that take complex numbers: the ones that give real ones, and the others.
_TO_REAL = (np.abs, np.real, np.imag, np.angle)
_ANALYTIC = "sin cos tan sinh cosh tanh sech exp expm1 log log2 log10 log1p sqrt pow conj erf erfc"
_TO_COMPLEX = (
    *(FUNCTIONS[name][0] for name in _ANALYTIC.split()),
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.where),
)
_DECIDING = (np.sign, np.floor, np.ceil, np.trunc, np.rint, np.mod, np.fmod, _heaviside, _round)


class Expression:
    """A formula in `variables`, called with their values in that order.

    >>> float(Expression("-x^2 + 2^3^2", ["x"])(3.0))
    503.0
    >>> complex(Expression("abs(3 + 4j) * 1j^x", ["x"])(1.0)).imag
    5.0
    """

    def __init__(
        self,
        text: str,
        variables: Sequence[str],
        constants: Mapping[str, float | Expression] | None = None,
        name: str = "The expression",
    ) -> None:
        self.text, self.variables, self.name = text, tuple(variables), name
        self._constants = {} if constants is None else constants
        self.used: set[str] = set()  # of the variables and the given constants
        self.decides = False  # whether it compares or rounds anything
        self._complex_terms: set[Term] = set()
        try:
            if len(text) > MAX_LENGTH:
                raise Mistake(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}.")
            self._term = self._compile(parse(text), depth=0)
        except Mistake as mistake:
            raise InputError(self._describe(mistake)) from None
        # Resumed runs compare it, so it must not change between releases.
        plain = re.sub(r"#.*", "", text).translate(str.maketrans(SIGNS)).lower()
        self.canonical = "".join(plain.split())
        self.is_complex = self._term in self._complex_terms
        is_constant = isinstance(self._term, _Constant) and not self.is_complex
        self.constant = float(self._term({})) if is_constant else None

    def __call__(self, *values: Any) -> Array:
        with np.errstate(all="ignore"):
            arrays = (np.asanyarray(value, float) for value in values)
            return self._term(dict(zip(self.variables, arrays, strict=True)))

    def _compile(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise Mistake(TOO_DEEP)

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self._compile(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return self._number(number)
            case ast.Name(id=name):
                return self._name(name, node.col_offset)
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(count))) if 2 <= count <= 4:
                return self._apply(_small_power(count), terms(node.left), like=np.power)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], terms(node.left, node.right))
            case ast.BoolOp(op=op):
                return self._apply(_folded(_OPERATORS[type(op)]), terms(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                self.decides = True
                return self._apply(_chain(ops), terms(node.left, *node.comparators))
            case ast.IfExp():
                return self._apply(np.where, terms(node.test, node.body, node.orelse))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, terms(*node.args), node.col_offset)
        raise Mistake(ONLY_MATHEMATICS)

    def _sum(self, node: ast.expr, depth: int) -> Term:
        """a + b − c + …, which parses as a deep tree but is not nested to its writer."""
        rest = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            rest.append((_OPERATORS[type(node.op)], self._compile(node.right, depth + 1)))
            node = node.left
        if len(rest) >= MAX_TERMS:
            raise Mistake(TOO_DEEP)
        first = self._compile(node, depth + 1)

        def total(values: Mapping[str, Any]) -> Any:
            result = first(values)
            for operation, term in reversed(rest):
                result = operation(result, term(values))
            return result

        terms = [first, *(term for _, term in rest)]
        return self._finished(total, terms, not self._complex_terms.isdisjoint(terms))

    def _number(self, number: complex) -> Term:
        if abs(number) > 1.7e308:
            raise Mistake("a number in it is too large for double precision.")
        return self._finished(_Constant(number), [], isinstance(number, complex))

    def _name(self, name: str, place: int) -> Term:
        if name in self.variables:
            self.used.add(name)
            return lambda values: values[name]
        if name in self._constants:
            self.used.add(name)
            value = self._constants[name]
            return self._inserted(value, place) if callable(value) else _Constant(value)
        if name in _CONSTANTS or name in _OTHER_SPELLINGS:
            return _Constant({**_CONSTANTS, **_OTHER_SPELLINGS}[name])
        if name in FUNCTIONS:
            raise Mistake(f"{name} is a function. Give it an argument, as in {name}(x).", place)
        known = ", ".join([*self.variables, *_CONSTANTS, *self._constants])
        unit = ", and write 1j for the imaginary unit" if name in "ij" else ""
        raise Mistake(f"'{name}' is not known. Use {known}{unit}.", place)

    def _inserted(self, formula: Expression, place: int) -> Term:
        """A name that stands for another formula."""
        if not set(formula.variables) <= set(self.variables):
            raise Mistake(f"{formula.name} varies in space, and a number is needed here.", place)
        self.decides |= formula.decides
        return lambda values: formula._term(values)

    def _call(self, name: str, arguments: list[Term], place: int) -> Term:
        if name not in FUNCTIONS:
            if name in (*self.variables, *self._constants, *_CONSTANTS):
                raise Mistake(
                    f"{name} is no function. Write products with *, as in {name}*(...).", place
                )
            raise Mistake(f"'{name}' is not a known function. {suggestion(name, FUNCTIONS)}", place)
        function, count = FUNCTIONS[name]
        if function is _heaviside and len(arguments) == 2:  # NumPy's, with the value at 0
            count = 2
        if len(arguments) < 2 if count is None else len(arguments) != count:
            comma = " For a decimal comma, write a point." if len(arguments) > (count or 2) else ""
            takes = f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}."
            raise Mistake(takes + comma, place)
        if function is not noise:
            return self._apply(function, arguments)
        seed, axes = arguments[0], [axis for axis in AXES if axis in self.variables]
        if not (axes and isinstance(seed, _Constant) and seed.value == abs(int(seed.value.real))):
            raise Mistake("noise takes a whole number as its seed, as in noise(1).")
        whole = int(seed.value)
        return lambda values: noise(*(values[axis] for axis in axes), seed=whole)

    def _apply(
        self, function: Callable[..., Any], arguments: list[Term], like: np.ufunc | None = None
    ) -> Term:
        self.decides |= function in _DECIDING
        is_complex = not self._complex_terms.isdisjoint(arguments)
        if is_complex and (like or function) not in (*_TO_REAL, *_TO_COMPLEX):
            raise Mistake(
                "a complex number cannot be compared or rounded, and most special functions "
                "refuse it. Take abs(...) or real(...) first."
            )
        is_complex &= function not in _TO_REAL
        kind = complex if is_complex else float

        def term(values: Mapping[str, Any]) -> Any:
            # Truth values become 0 and 1, so that (x > 0) + (y > 0) counts.
            return np.asanyarray(function(*(argument(values) for argument in arguments)), kind)

        return self._finished(term, arguments, is_complex)

    def _finished(self, term: Term, arguments: list[Term], is_complex: bool) -> Term:
        """A constant one is worked out now."""
        if all(isinstance(argument, _Constant) for argument in arguments):
            with np.errstate(all="ignore"):
                term = _Constant(term({}))
            if not np.isfinite(value := term.value):
                raise Mistake(
                    f"a constant part of it is not finite ({value}): too large or undefined."
                )
        if is_complex:
            self._complex_terms.add(term)
        return term

    def _describe(self, mistake: Mistake) -> str:
        text, place = re.sub(r"\s", " ", self.text), mistake.place
        shown = " ".join(text[:60].split()) + ("..." if len(text) > 60 else "")
        start = f'{self.name} "{shown}" cannot be used'
        if place is None:
            return f"{start}: {mistake.reason}"
        before, after = text[max(place - 40, 0) : place], text[place : place + 30]
        pointer = f"\n    {before}{after}\n    {' ' * len(before)}^"
        return f"{start}, at character {place + 1}: {mistake.reason}{pointer}"


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value: Any = np.complex128(value) if np.iscomplexobj(value) else np.float64(value)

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
