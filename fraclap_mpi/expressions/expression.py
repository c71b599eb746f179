"""Formulas such as "exp(-x^2) * (y > 0)", compiled into nested calls of NumPy's functions.

The text is never passed to Python's `eval`, so a case file cannot run code.
"""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.expressions import vocabulary
from fraclap_mpi.expressions.syntax import ONLY_MATHEMATICS, SIGNS, TOO_DEEP, ExpressionError, parse
from fraclap_mpi.expressions.vocabulary import CONSTANTS, FUNCTIONS, OPERATORS, variadic
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.noise import noise

MAX_LENGTH = 20_000
MAX_DEPTH = 100
MAX_TERMS = 400
_ALL_CONSTANTS = {**CONSTANTS, **vocabulary.OTHER_SPELLINGS}

# A compiled part of an expression: it maps the variables' values, by name, to its own value.
Term = Callable[[Mapping[str, Any]], Any]


class Operation(NamedTuple):
    """One function call or operator within an expression."""

    term: Term
    variables: frozenset[str]  # those that its value depends on
    rough_in: frozenset[str]  # those in which it may have a pole, a branch point, a kink or a jump
    branch: Term | None  # if it jumps, a term that is constant between its jumps
    entangled: frozenset[str]  # those that it joins other than by a sum or a product


class Expression:
    """A formula in `variables`, which is called with their values in that order.

    `constants` gives further names for numbers or other formulas, and `name` starts the error
    messages. These attributes describe the formula:

        used              the variables and the given constants that occur in it
        canonical         its text without blanks, comments, capitals or typographic signs
        constant          its value if that is one real number, and otherwise None
        is_complex        whether its values are complex
        is_discontinuous  whether it compares or rounds anything, so that round-off matters
        operations        its operations that are not constant, each after its arguments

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
        self.used: set[str] = set()
        self.is_discontinuous = False
        self.operations: list[Operation] = []
        self._variables_of: dict[Term, frozenset[str]] = {}
        self._complex_terms: set[Term] = set()
        try:
            if len(text) > MAX_LENGTH:
                reason = f"it has {len(text)} characters, and the limit is {MAX_LENGTH}."
                raise ExpressionError(reason)
            self._term = self._compile(parse(text), depth=0)
        except ExpressionError as error:
            raise InputError(self._error_message(error)) from None
        # A resumed run compares the canonical text, so it must not change between releases.
        plain = re.sub(r"#.*", "", text).translate(str.maketrans(SIGNS)).lower()
        self.canonical = "".join(plain.split())
        self.is_complex = self._term in self._complex_terms
        is_constant = isinstance(self._term, _Constant) and not self.is_complex
        self.constant = float(self._term({})) if is_constant else None

    def __call__(self, *values: Any) -> Array:
        """Evaluate the formula on numbers or arrays, without warnings for infinities and NaN."""
        with np.errstate(all="ignore"):
            arrays = (np.asanyarray(value, float) for value in values)
            return self._term(dict(zip(self.variables, arrays, strict=True)))

    def _compile(self, node: ast.expr, depth: int) -> Term:
        """Turn a node of the syntax tree, `depth` levels down, into a function to evaluate it."""
        if depth > MAX_DEPTH:
            raise ExpressionError(TOO_DEEP)

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self._compile(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return self._compile_number(number)
            case ast.Name(id=name):
                return self._compile_name(name, node.col_offset)
            case ast.UnaryOp(op=op) if type(op) in OPERATORS:
                return self._apply(OPERATORS[type(op)], terms(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._compile_sum(node, depth)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(count))) if 2 <= count <= 4:
                return self._apply(_small_power(count), terms(node.left), ufunc=np.multiply)
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                return self._apply(OPERATORS[type(op)], terms(node.left, node.right))
            case ast.BoolOp(op=op):
                return self._apply(variadic(OPERATORS[type(op)]), terms(*node.values))
            case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
                self.is_discontinuous = True
                sides = terms(node.left, *node.comparators)
                links = [
                    self._apply(OPERATORS[type(op)], sides[k : k + 2]) for k, op in enumerate(ops)
                ]
                return self._apply(variadic(np.logical_and), links) if ops[1:] else links[0]
            case ast.IfExp():
                return self._apply(np.where, terms(node.test, node.body, node.orelse))
            case ast.Call(func=ast.Name(id=name)):
                return self._compile_call(name, terms(*node.args), node.col_offset)
        raise ExpressionError(ONLY_MATHEMATICS)

    def _compile_sum(self, node: ast.expr, depth: int) -> Term:
        """Compile a + b − c + … as a loop, so that a long sum does not count as deeply nested."""
        rest = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            rest.append((OPERATORS[type(node.op)], self._compile(node.right, depth + 1)))
            node = node.left
        if len(rest) >= MAX_TERMS:
            raise ExpressionError(TOO_DEEP)
        first = self._compile(node, depth + 1)

        def total(values: Mapping[str, Any]) -> Any:
            """Add and subtract the terms from left to right."""
            result = first(values)
            for operation, term in reversed(rest):
                result = operation(result, term(values))
            return result

        terms = [first, *(term for _, term in rest)]
        self._record(total, np.add, terms)
        return self._fold_constants(total, terms, not self._complex_terms.isdisjoint(terms))

    def _compile_number(self, number: complex) -> Term:
        """Compile a literal number, which must fit in double precision."""
        if abs(number) > 1.7e308:
            raise ExpressionError("a number in it is too large for double precision.")
        return self._fold_constants(_Constant(number), [], isinstance(number, complex))

    def _compile_name(self, name: str, position: int) -> Term:
        """Compile the name of a variable or a constant, and refuse any other name."""
        if name in self.variables:
            self.used.add(name)
            return self._depending_on([name], lambda values: values[name])
        if name in self._constants:
            self.used.add(name)
            value = self._constants[name]
            return self._substitute(value, position) if callable(value) else _Constant(value)
        if name in _ALL_CONSTANTS:
            return _Constant(_ALL_CONSTANTS[name])
        if name in FUNCTIONS:
            reason = f"{name} is a function. Give it an argument, as in {name}(x)."
            raise ExpressionError(reason, position)
        known = ", ".join([*self.variables, *CONSTANTS, *self._constants])
        unit = ", and write 1j for the imaginary unit" if name in "ij" else ""
        raise ExpressionError(f"'{name}' is not known. Use {known}{unit}.", position)

    def _substitute(self, formula: Expression, position: int) -> Term:
        """Compile a name that stands for another formula, whose variables must be among these."""
        if not set(formula.variables) <= set(self.variables):
            reason = f"{formula.name} varies in space, and a number is needed here."
            raise ExpressionError(reason, position)
        self.is_discontinuous |= formula.is_discontinuous
        return self._depending_on(formula.variables, lambda values: formula._term(values))

    def _compile_call(self, name: str, arguments: list[Term], position: int) -> Term:
        """Compile a function call, after checking its name and its number of arguments."""
        if name not in FUNCTIONS:
            if name in (*self.variables, *self._constants, *CONSTANTS):
                reason = f"{name} is no function. Write products with *, as in {name}*(...)."
            else:
                reason = f"'{name}' is not a known function. {suggestion(name, FUNCTIONS)}"
            raise ExpressionError(reason, position)
        function, count = FUNCTIONS[name]
        if function is vocabulary.heaviside and len(arguments) == 2:  # with the value at 0
            count = 2
        has_right_count = len(arguments) >= 2 if count is None else len(arguments) == count
        if not has_right_count:
            comma = " For a decimal comma, write a point." if len(arguments) > (count or 2) else ""
            takes = f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}."
            raise ExpressionError(takes + comma, position)
        if function is not noise:
            return self._apply(function, arguments)
        seed = arguments[0]
        axes = [axis for axis in AXES if axis in self.variables]
        if not (axes and isinstance(seed, _Constant) and seed.value == abs(int(seed.value.real))):
            raise ExpressionError("noise takes a whole number as its seed, as in noise(1).")
        number = int(seed.value)
        return self._depending_on(
            axes, lambda values: noise(*(values[a] for a in axes), seed=number)
        )

    def _apply(
        self, function: Callable[..., Any], arguments: list[Term], ufunc: np.ufunc | None = None
    ) -> Term:
        """Return the term that applies a function to other terms.

        If `function` is a faster form of `ufunc`, it accepts complex numbers if that does.
        """
        self.is_discontinuous |= function in vocabulary.DISCONTINUOUS
        is_complex = not self._complex_terms.isdisjoint(arguments)
        if is_complex and (ufunc or function) not in vocabulary.ACCEPT_COMPLEX:
            raise ExpressionError(
                "a complex number cannot be compared or rounded, and most special functions "
                "refuse it. Take abs(...) or real(...) first."
            )
        is_complex &= function not in vocabulary.COMPLEX_TO_REAL
        dtype = complex if is_complex else float

        def term(values: Mapping[str, Any]) -> Any:
            """Evaluate the arguments and then the function."""
            # Truth values become 0 and 1, so that (x > 0) + (y > 0) counts.
            return np.asanyarray(function(*(argument(values) for argument in arguments)), dtype)

        self._record(term, ufunc or function, arguments)
        return self._fold_constants(term, arguments, is_complex)

    def _depending_on(self, variables: Iterable[str], term: Term) -> Term:
        """Note which variables a term depends on, and return it."""
        self._variables_of[term] = frozenset(variables)
        return term

    def _record(self, term: Term, function: Callable[..., Any], arguments: list[Term]) -> None:
        """Add the application of a function to the `operations`, unless it is constant."""
        by_argument = [self._variables_of.get(argument, frozenset()) for argument in arguments]
        if not (variables := frozenset().union(*by_argument)):
            return
        rough_in = frozenset() if function in vocabulary.SMOOTH else variables
        branch = term if function in (*vocabulary.DISCONTINUOUS, *vocabulary.COMPARISONS) else None
        entangled = frozenset() if function in vocabulary.SUMS_AND_PRODUCTS else variables
        if function is np.divide:
            rough_in = entangled = by_argument[1]
        elif function in (np.mod, np.fmod):
            branch = lambda values: np.floor(arguments[0](values) / arguments[1](values))  # noqa: E731
        self.operations.append(
            Operation(self._depending_on(variables, term), variables, rough_in, branch, entangled)
        )

    def _fold_constants(self, term: Term, arguments: list[Term], is_complex: bool) -> Term:
        """Evaluate a term at once if its arguments are constant, and record if it is complex."""
        if all(isinstance(argument, _Constant) for argument in arguments):
            with np.errstate(all="ignore"):
                term = _Constant(term({}))
            if not np.isfinite(value := term.value):
                reason = f"a constant part of it is not finite ({value}): too large or undefined."
                raise ExpressionError(reason)
        if is_complex:
            self._complex_terms.add(term)
        return term

    def _error_message(self, error: ExpressionError) -> str:
        """Quote the formula with the reason for an error, and a caret under its position."""
        text = re.sub(r"\s", " ", self.text)
        shown = " ".join(text[:60].split()) + ("..." if len(text) > 60 else "")
        start = f'{self.name} "{shown}" cannot be used'
        if (position := error.position) is None:
            return f"{start}: {error.reason}"
        before, after = text[max(position - 40, 0) : position], text[position : position + 30]
        pointer = f"\n    {before}{after}\n    {' ' * len(before)}^"
        return f"{start}, at character {position + 1}: {error.reason}{pointer}"


class _Constant:
    """A term whose value is a fixed number."""

    def __init__(self, value: Any) -> None:
        self.value: Any = np.complex128(value) if np.iscomplexobj(value) else np.float64(value)

    def __call__(self, _values: Mapping[str, Any]) -> Any:
        return self.value


def _small_power(count: int) -> Callable[[Any], Any]:
    """Return the function base ↦ base^count, computed by repeated multiplication."""
    # This is tens of times faster than pow, which matters for u^3 in every Newton step.
    return lambda base: functools.reduce(np.multiply, [base] * count)
