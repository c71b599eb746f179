"""Formulas such as "exp(-x^2) * (y > 0)". They are parsed into NumPy calls and never executed."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.expressions.syntax import ONLY_MATHEMATICS, SIGNS, TOO_DEEP, ExpressionError, parse
from fraclap_mpi.expressions.vocabulary import (
    CONSTANTS,
    DECIDING,
    FUNCTIONS,
    OPERATORS,
    OTHER_SPELLINGS,
    TO_COMPLEX,
    TO_REAL,
    folded,
    heaviside,
)
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.noise import noise

MAX_LENGTH = 20_000
MAX_DEPTH = 100
MAX_TERMS = 400

Term = Callable[[Mapping[str, Any]], Any]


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
                raise ExpressionError(
                    f"it has {len(text)} characters, and the limit is {MAX_LENGTH}."
                )
            self._term = self._compile(parse(text), depth=0)
        except ExpressionError as mistake:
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
            raise ExpressionError(TOO_DEEP)

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self._compile(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return self._number(number)
            case ast.Name(id=name):
                return self._name(name, node.col_offset)
            case ast.UnaryOp(op=op) if type(op) in OPERATORS:
                return self._apply(OPERATORS[type(op)], terms(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(count))) if 2 <= count <= 4:
                return self._apply(_small_power(count), terms(node.left), like=np.power)
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                return self._apply(OPERATORS[type(op)], terms(node.left, node.right))
            case ast.BoolOp(op=op):
                return self._apply(folded(OPERATORS[type(op)]), terms(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
                self.decides = True
                return self._apply(_chain(ops), terms(node.left, *node.comparators))
            case ast.IfExp():
                return self._apply(np.where, terms(node.test, node.body, node.orelse))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, terms(*node.args), node.col_offset)
        raise ExpressionError(ONLY_MATHEMATICS)

    def _sum(self, node: ast.expr, depth: int) -> Term:
        """a + b − c + …, which parses as a deep tree but is not nested to its writer."""
        rest = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            rest.append((OPERATORS[type(node.op)], self._compile(node.right, depth + 1)))
            node = node.left
        if len(rest) >= MAX_TERMS:
            raise ExpressionError(TOO_DEEP)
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
            raise ExpressionError("a number in it is too large for double precision.")
        return self._finished(_Constant(number), [], isinstance(number, complex))

    def _name(self, name: str, place: int) -> Term:
        if name in self.variables:
            self.used.add(name)
            return lambda values: values[name]
        if name in self._constants:
            self.used.add(name)
            value = self._constants[name]
            return self._inserted(value, place) if callable(value) else _Constant(value)
        if name in CONSTANTS or name in OTHER_SPELLINGS:
            return _Constant({**CONSTANTS, **OTHER_SPELLINGS}[name])
        if name in FUNCTIONS:
            raise ExpressionError(
                f"{name} is a function. Give it an argument, as in {name}(x).", place
            )
        known = ", ".join([*self.variables, *CONSTANTS, *self._constants])
        unit = ", and write 1j for the imaginary unit" if name in "ij" else ""
        raise ExpressionError(f"'{name}' is not known. Use {known}{unit}.", place)

    def _inserted(self, formula: Expression, place: int) -> Term:
        """A name that stands for another formula."""
        if not set(formula.variables) <= set(self.variables):
            raise ExpressionError(
                f"{formula.name} varies in space, and a number is needed here.", place
            )
        self.decides |= formula.decides
        return lambda values: formula._term(values)

    def _call(self, name: str, arguments: list[Term], place: int) -> Term:
        if name not in FUNCTIONS:
            if name in (*self.variables, *self._constants, *CONSTANTS):
                raise ExpressionError(
                    f"{name} is no function. Write products with *, as in {name}*(...).", place
                )
            raise ExpressionError(
                f"'{name}' is not a known function. {suggestion(name, FUNCTIONS)}", place
            )
        function, count = FUNCTIONS[name]
        if function is heaviside and len(arguments) == 2:  # NumPy's, with the value at 0
            count = 2
        if len(arguments) < 2 if count is None else len(arguments) != count:
            comma = " For a decimal comma, write a point." if len(arguments) > (count or 2) else ""
            takes = f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}."
            raise ExpressionError(takes + comma, place)
        if function is not noise:
            return self._apply(function, arguments)
        seed, axes = arguments[0], [axis for axis in AXES if axis in self.variables]
        if not (axes and isinstance(seed, _Constant) and seed.value == abs(int(seed.value.real))):
            raise ExpressionError("noise takes a whole number as its seed, as in noise(1).")
        whole = int(seed.value)
        return lambda values: noise(*(values[axis] for axis in axes), seed=whole)

    def _apply(
        self, function: Callable[..., Any], arguments: list[Term], like: np.ufunc | None = None
    ) -> Term:
        self.decides |= function in DECIDING
        is_complex = not self._complex_terms.isdisjoint(arguments)
        if is_complex and (like or function) not in (*TO_REAL, *TO_COMPLEX):
            raise ExpressionError(
                "a complex number cannot be compared or rounded, and most special functions "
                "refuse it. Take abs(...) or real(...) first."
            )
        is_complex &= function not in TO_REAL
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
                raise ExpressionError(
                    f"a constant part of it is not finite ({value}): too large or undefined."
                )
        if is_complex:
            self._complex_terms.add(term)
        return term

    def _describe(self, mistake: ExpressionError) -> str:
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
        return folded(np.logical_and)(*(OPERATORS[type(op)](a, b) for op, a, b in links))

    return compare
