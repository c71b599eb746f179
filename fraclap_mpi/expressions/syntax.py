"""The parser of formulas: from text to a tree of Python's `ast` nodes.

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

# MATLAB's and C's operators, and their equivalents in this grammar.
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
# The levels of precedence, from the loosest to the tightest.
_CONDITIONAL, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_COMPARISONS = {
    "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE, "==": ast.Eq, "!=": ast.NotEq,
}  # fmt: skip
_ARITHMETIC = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "%": ast.Mod}
_PRECEDENCE = {
    "if": _CONDITIONAL, "?": _CONDITIONAL, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM,
    "**": _POWER, **dict.fromkeys(_COMPARISONS, _COMPARISON), **dict.fromkeys("*/%", _PRODUCT),
}  # fmt: skip
_PREFIXES = {
    "-": (ast.USub, _SIGN), "+": (ast.UAdd, _SIGN), "!": (ast.Not, _SIGN), "not": (ast.Not, _NOT),
}  # fmt: skip
# What to tell a user who has put one of these signs after a complete operand.
_MISPLACED = {
    ",": "a comma separates arguments. For a decimal comma, write a point.",
    ")": "this ')' closes nothing. Remove it, or add its '('.",
    "=": "a formula has no '='. Give only its right-hand side, and compare with ==.",
    "//": "write floor(a/b) for a whole quotient, and # for a comment.",
    "!": "there is no factorial. Write gamma(n + 1).",
    ":": ONLY_MATHEMATICS,
}
_MAX_RECURSION = 220  # keeps the parser within Python's recursion limit


class ExpressionError(Exception):
    """A mistake in a formula, with its `position` in the text, from 0, if that is known."""

    def __init__(self, reason: str, position: int | None = None) -> None:
        self.reason, self.position = reason, position


@dataclass
class _Token:
    """One number, name or sign of a formula, or its end."""

    kind: str  # "number", "name", "sign" or "end"
    text: str  # in its normal spelling
    position: int
    written: str = ""  # as the user spelt it


def parse(text: str) -> ast.expr:
    """Parse a formula into a syntax tree. Names and calls carry their position as `col_offset`."""
    parser = _Parser(_tokenise(text))
    tree = parser.formula(0)
    parser.expect("")
    return tree


def normal_name(name: str) -> str:
    """Return the spelling by which a name is looked up: in lower case, and "pi" for "π"."""
    return unicodedata.normalize("NFKC", name.translate(str.maketrans(SIGNS))).lower()


def _tokenise(text: str) -> list[_Token]:
    """Split a formula into tokens, without blanks and comments, and append one for the end."""
    tokens = []
    position = 0
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None:
            reason = f"{text[position]!r} has no meaning here: {ONLY_MATHEMATICS}"
            raise ExpressionError(reason, position)
        kind = str(found.lastgroup)
        word = normal_name(found[kind])
        if found[0] in "²³":
            tokens += [_Token("sign", "**", position), _Token("number", word[-1], position)]
        elif kind == "sign" or word in ("if", "else", "and", "or", "not"):
            tokens.append(_Token("sign", _SPELLINGS.get(found[0], word), position, found[0]))
        elif kind != "blank":
            tokens.append(_Token(kind, word, position, found[0]))
        position = found.end()
    return [*tokens, _Token("end", "", len(text.rstrip()))]


class _Parser:
    """A recursive parser for a list of tokens, by the method of precedence climbing."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens
        self._index = self._depth = 0

    def formula(self, min_precedence: int) -> ast.expr:
        """Parse operands for as long as the operators between them have this precedence or more."""
        self._depth += 1
        if self._depth > _MAX_RECURSION:
            raise ExpressionError(TOO_DEEP)
        tree = self._operand()
        while _PRECEDENCE.get(self._next.text, -1) >= min_precedence:
            tree = self._infix_operation(tree, self._take())
        self._depth -= 1
        return tree

    def expect(self, text: str, reason: str = "", position: int | None = None) -> None:
        """Consume the token `text`, or raise an error.

        If the formula or a parenthesis ends instead, the error has this `reason` and `position`.
        """
        token = self._next
        if token.text == text:
            self._take()
        elif reason and (token.kind == "end" or token.text == ")"):
            raise ExpressionError(reason, position)
        else:
            self._refuse_after_operand(token)

    @property
    def _next(self) -> _Token:
        """The next token, which has not been consumed yet."""
        return self._tokens[self._index]

    def _take(self) -> _Token:
        """Consume the next token and return it."""
        self._index += 1
        return self._tokens[self._index - 1]

    def _operand(self) -> ast.expr:
        """Parse a number, a name, a call, a formula in parentheses, or a prefix operation."""
        token = self._take()
        if token.kind == "number":
            is_adjacent = self._next.position == token.position + len(token.written)
            if is_adjacent and self._next.text in ("i", "j"):
                self._take()
                return ast.Constant(complex(0, _number_value(token.text)))
            return ast.Constant(_number_value(token.text))
        if (token.kind == "name" or token.text == "if") and self._next.text == "(":
            return self._call(token)
        if token.kind == "name":
            return ast.Name(token.text, col_offset=token.position)
        if token.text == "(":
            inner = self.formula(0)
            self._close(token)
            return inner
        if token.text in _PREFIXES:
            operator, precedence = _PREFIXES[token.text]
            return ast.UnaryOp(operator(), self.formula(precedence))
        if len(self._tokens) == 1:
            raise ExpressionError("it is empty. Give a number or a formula.")
        where = "at its end" if token.kind == "end" else f"before '{token.written}'"
        raise ExpressionError(f"a number, a name or a '(' is missing {where}.", token.position)

    def _call(self, name: _Token) -> ast.expr:
        """Parse the argument list that follows a function's name."""
        opening = self._take()
        arguments = []
        while self._next.text != ")" and self._next.kind != "end":
            arguments.append(self.formula(0))
            if self._next.text != ",":
                break
            self._take()
        self._close(opening)
        return ast.Call(ast.Name(name.text), arguments, [], col_offset=name.position)

    def _close(self, opening: _Token) -> None:
        """Consume the ')' that matches the parenthesis `opening`."""
        self.expect(")", "this '(' is never closed. Add its ')'.", opening.position)

    def _infix_operation(self, left: ast.expr, operator: _Token) -> ast.expr:
        """Parse what follows an infix operator, and combine it with the operand on the left."""
        sign, precedence = operator.text, _PRECEDENCE[operator.text]
        if precedence == _CONDITIONAL:
            middle = self.formula(0 if sign == "?" else _OR)
            form, word = ("c ? a : b", ":") if sign == "?" else ("a if c else b", "else")
            self.expect(word, f"its '{word}' is missing. Write {form}.", operator.position)
            condition, chosen = (left, middle) if sign == "?" else (middle, left)
            return ast.IfExp(condition, chosen, self.formula(_CONDITIONAL))
        if precedence == _POWER:
            return self._power(left, operator)
        signs, operands = [sign], [self.formula(precedence + 1)]
        if sign in _ARITHMETIC:
            return ast.BinOp(left, _ARITHMETIC[sign](), operands[0])
        while _PRECEDENCE.get(self._next.text) == precedence:
            signs.append(self._take().text)
            operands.append(self.formula(precedence + 1))
        if precedence == _COMPARISON:
            return ast.Compare(left, [_COMPARISONS[sign]() for sign in signs], operands)
        return ast.BoolOp(ast.And() if sign == "and" else ast.Or(), [left, *operands])

    def _power(self, base: ast.expr, operator: _Token) -> ast.expr:
        """Parse an exponent. Powers group to the right, but a chain of MATLAB's .^ is refused."""
        if operator.written != ".^":
            return ast.BinOp(base, ast.Pow(), self.formula(_SIGN))
        if is_negative := self._next.text == "-":
            self._take()
        exponent = self._operand()
        if self._next.text == "**":
            reason = "MATLAB reads a.^b.^c as (a^b)^c, and others as a^(b^c). Add parentheses."
            raise ExpressionError(reason, self._next.position)
        exponent = ast.UnaryOp(ast.USub(), exponent) if is_negative else exponent
        return ast.BinOp(base, ast.Pow(), exponent)

    def _refuse_after_operand(self, token: _Token) -> NoReturn:
        """Raise the error that best explains why this token cannot follow an operand."""
        before = self._tokens[self._index - 1]
        if token.kind == "sign" and token.text != "(":
            reason = _MISPLACED.get(token.text, f"'{token.written}' is out of place.")
        elif before.kind == token.kind == "number":
            reason = "two numbers meet. Write each with one point and no grouping."
        else:
            call = ", and a function's argument in parentheses" if before.kind == "name" else ""
            reason = f"an operator is missing. Write products with *, as in 2*x{call}."
        raise ExpressionError(reason, token.position)


def _number_value(text: str) -> float:
    """Convert a literal in Python's, C's or Fortran's notation. Plain integers stay `int`."""
    if text[:2] in ("0x", "0b", "0o"):
        return int(text, 0)
    value = float(text.rstrip("f").replace("d", "e"))
    return int(value) if text.isdigit() and value < 2**53 else value
