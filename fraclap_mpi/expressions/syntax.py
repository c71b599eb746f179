"""From a formula's text to a tree of Python's `ast` nodes, with the place of any error.

The grammar is Python's, plus those spellings of MATLAB, C and muParser that mean only one thing.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from dataclasses import dataclass
from typing import NoReturn

# What word processors and papers put in place of plain signs.
SIGNS = {
    "^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "α": "alpha", "δ": "delta",
    "²": "**2", "³": "**3", "≤": "<=", "≥": ">=",
}  # fmt: skip
ONLY_MATHEMATICS = (
    "only mathematics is allowed: numbers, variables, + - * / ^ %, comparisons, "
    "and, or, not, and functions by their plain names, such as sin(x)."
)
TOO_DEEP = "it is nested too deeply. The limit is 100 levels, and 400 terms in one sum."

_SPELLINGS = {
    ".^": "**", ".*": "*", "./": "/", "&&": "and", "&": "and", "||": "or", "|": "or",
    "~=": "!=", "≠": "!=", "~": "!",
}  # fmt: skip
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<blank>\s+|\#.*)
    | (?P<number>0x[0-9a-f]+|0b[01]+|0o[0-7]+
        | (?:{_DIGITS}\.(?:{_DIGITS})?|\.{_DIGITS})(?:[ed][-+]?{_DIGITS})?(?:f\b)?
        | {_DIGITS}(?:[ed][-+]?{_DIGITS})?)
    | (?:np\.|numpy\.|math\.|std::)?(?P<name>[^\W\d²³][^\W²³]*)
    | (?P<sign>\*\*|//|\.[*/^]|[<>=!~]=|&&|\|\||[-+*/%<>=!~&|?:,()^−–×·²³≤≥≠])""",
    re.VERBOSE | re.IGNORECASE,
)
# How tightly each kind of operator binds.
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_COMPARISONS = {
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "==": ast.Eq,
    "!=": ast.NotEq,
}
_ARITHMETIC = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "%": ast.Mod}
_BINDING = {
    "if": _CHOICE, "?": _CHOICE, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "**": _POWER,
    **dict.fromkeys(_COMPARISONS, _COMPARISON), **dict.fromkeys("*/%", _PRODUCT),
}  # fmt: skip
_PREFIXES = {
    "-": (ast.USub, _SIGN), "+": (ast.UAdd, _SIGN), "!": (ast.Not, _SIGN), "not": (ast.Not, _NOT),
}  # fmt: skip
_MISPLACED = {
    ",": "a comma separates arguments. For a decimal comma, write a point.",
    ")": "this ')' closes nothing. Remove it, or add its '('.",
    "=": "a formula has no '='. Give only its right-hand side, and compare with ==.",
    "//": "write floor(a/b) for a whole quotient, and # for a comment.",
    "!": "there is no factorial. Write gamma(n + 1).",
    ":": ONLY_MATHEMATICS,
}
_MOST_NESTING = 220


class ExpressionError(Exception):
    """`place` counts characters from 0."""

    def __init__(self, reason: str, place: int | None = None) -> None:
        self.reason, self.place = reason, place


@dataclass
class _Token:
    kind: str  # "number", "name", "sign" or "end"
    text: str
    place: int
    written: str = ""


def parse(text: str) -> ast.expr:
    """Names and calls carry their place as `col_offset`."""
    parser = _Parser(_tokens(text))
    tree = parser.formula(0)
    parser.expect("")
    return tree


def normal_name(name: str) -> str:
    return unicodedata.normalize("NFKC", name.translate(str.maketrans(SIGNS))).lower()


def _tokens(text: str) -> list[_Token]:
    tokens, place = [], 0
    while place < len(text):
        found = _TOKEN.match(text, place)
        if found is None:
            raise ExpressionError(f"{text[place]!r} has no meaning here: {ONLY_MATHEMATICS}", place)
        kind = str(found.lastgroup)
        word = normal_name(found[kind])
        if found[0] in "²³":
            tokens += [_Token("sign", "**", place), _Token("number", word[-1], place)]
        elif kind == "sign" or word in ("if", "else", "and", "or", "not"):
            tokens.append(_Token("sign", _SPELLINGS.get(found[0], word), place, found[0]))
        elif kind != "blank":
            tokens.append(_Token(kind, word, place, found[0]))
        place = found.end()
    return [*tokens, _Token("end", "", len(text.rstrip()))]


class _Parser:
    """Precedence climbing."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens, self._index, self._depth = tokens, 0, 0

    def formula(self, least: int) -> ast.expr:
        """As much as is joined by operators that bind at least so tightly."""
        self._depth += 1
        if self._depth > _MOST_NESTING:
            raise ExpressionError(TOO_DEEP)
        tree = self._operand()
        while _BINDING.get(self._next.text, -1) >= least:
            tree = self._joined(tree, self._take())
        self._depth -= 1
        return tree

    def expect(self, text: str, missing: ExpressionError | None = None) -> None:
        token = self._next
        if token.text == text:
            self._take()
        elif missing is not None and (token.kind == "end" or token.text == ")"):
            raise missing
        else:
            self._refuse_after_operand(token)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._index]

    def _take(self) -> _Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _operand(self) -> ast.expr:
        token = self._take()
        if token.kind == "number":
            is_joined = self._next.place == token.place + len(token.written)
            if is_joined and self._next.text in ("i", "j") and self._take():
                return ast.Constant(complex(0, _number(token.text)))
            return ast.Constant(_number(token.text))
        if (token.kind == "name" or token.text == "if") and self._next.text == "(":
            return self._call(token)
        if token.kind == "name":
            return ast.Name(token.text, col_offset=token.place)
        if token.text == "(":
            inner = self.formula(0)
            self._close(token)
            return inner
        if token.text in _PREFIXES:
            operator, binding = _PREFIXES[token.text]
            return ast.UnaryOp(operator(), self.formula(binding))
        if len(self._tokens) == 1:
            raise ExpressionError("it is empty. Give a number or a formula.")
        where = "at its end" if token.kind == "end" else f"before '{token.written}'"
        raise ExpressionError(f"a number, a name or a '(' is missing {where}.", token.place)

    def _call(self, name: _Token) -> ast.expr:
        opening, arguments = self._take(), []
        while self._next.text != ")" and self._next.kind != "end":
            arguments.append(self.formula(0))
            if self._next.text != ",":
                break
            self._take()
        self._close(opening)
        return ast.Call(ast.Name(name.text), arguments, [], col_offset=name.place)

    def _close(self, opening: _Token) -> None:
        self.expect(")", ExpressionError("this '(' is never closed. Add its ')'.", opening.place))

    def _joined(self, left: ast.expr, operator: _Token) -> ast.expr:
        sign, binding = operator.text, _BINDING[operator.text]
        if binding == _CHOICE:
            middle = self.formula(0 if sign == "?" else _OR)
            form, word = ("c ? a : b", ":") if sign == "?" else ("a if c else b", "else")
            self.expect(
                word, ExpressionError(f"its '{word}' is missing. Write {form}.", operator.place)
            )
            condition, chosen = (left, middle) if sign == "?" else (middle, left)
            return ast.IfExp(condition, chosen, self.formula(_CHOICE))
        if binding == _POWER:
            return self._power(left, operator)
        signs, operands = [sign], [self.formula(binding + 1)]
        if sign in _ARITHMETIC:
            return ast.BinOp(left, _ARITHMETIC[sign](), operands[0])
        while _BINDING.get(self._next.text) == binding:
            signs.append(self._take().text)
            operands.append(self.formula(binding + 1))
        if binding == _COMPARISON:
            return ast.Compare(left, [_COMPARISONS[sign]() for sign in signs], operands)
        return ast.BoolOp(ast.And() if sign == "and" else ast.Or(), [left, *operands])

    def _power(self, base: ast.expr, operator: _Token) -> ast.expr:
        if operator.written != ".^":
            return ast.BinOp(base, ast.Pow(), self.formula(_SIGN))
        negative = self._next.text == "-" and self._take()
        exponent = self._operand()
        if self._next.text == "**":
            reason = "MATLAB reads a.^b.^c as (a^b)^c, and others as a^(b^c). Add parentheses."
            raise ExpressionError(reason, self._next.place)
        return ast.BinOp(
            base, ast.Pow(), ast.UnaryOp(ast.USub(), exponent) if negative else exponent
        )

    def _refuse_after_operand(self, token: _Token) -> NoReturn:
        before = self._tokens[self._index - 1]
        if token.kind == "sign" and token.text != "(":
            raise ExpressionError(
                _MISPLACED.get(token.text, f"'{token.written}' is out of place."), token.place
            )
        if before.kind == token.kind == "number":
            raise ExpressionError(
                "two numbers meet. Write each with one point and no grouping.", token.place
            )
        call = ", and a function's argument in parentheses" if before.kind == "name" else ""
        raise ExpressionError(
            f"an operator is missing. Write products with *, as in 2*x{call}.", token.place
        )


def _number(text: str) -> float:
    if text[:2] in ("0x", "0b", "0o"):
        return int(text, 0)
    value = float(text.rstrip("f").replace("d", "e"))
    return int(value) if text.isdigit() and value < 2**53 else value
