"""Figures, their text and their files. None needs a display."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.storage import file_system

DPI = 110
# At the size of a title, so many of even the wider letters fit.
_LETTERS_PER_INCH = 8.5
# No space inside either dollar sign. Nor does a word or a price follow the second, as in
# $HOME/$USER or $5-$6, though a unit may, as in $\mu$m.
_FORMULA = re.compile(
    r"((?<!\\)\$(?![\s$])(?:[^$]*[\\^{][^$]*(?<![\s\\])\$|[^$]*(?<![\s\\])\$(?!\w)))"
)


def new_figure(width: float, height: float, dpi: float = DPI) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=dpi, constrained_layout=True)


def save(figure: Any, path: str | os.PathLike[str], dpi: float | None = None) -> None:
    try:
        file_system.attempt("write", path, lambda: figure.savefig(path, dpi=dpi or "figure"))
    except ValueError as error:
        raise InputError(f"Cannot draw {path}: {error}.") from None


def literal(text: str, inches: float) -> str:
    """A name that Matplotlib will show letter by letter, in lines that fit a width."""
    return "\n".join(textwrap.wrap(text, int(_LETTERS_PER_INCH * inches))).replace("$", r"\$")


def with_formulas(text: str, inches: float) -> str:
    """A title, in which $…$ is set as a formula only where it is one."""
    parts = _FORMULA.split(text)
    is_formula = [index % 2 == 1 and _parses(part) for index, part in enumerate(parts)]
    if not any(is_formula):
        return "\n".join(literal(line, inches) for line in text.replace(r"\$", "$").split("\n"))
    pairs = zip(parts, is_formula, strict=True)
    return "".join(part if kept else re.sub(r"(?<!\\)\$", r"\\$", part) for part, kept in pairs)


def legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Matplotlib would leave out a name that starts with _, so the names are set afterwards."""
    box = axes.legend(lines, ["?"] * len(lines), fontsize="small")
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name, 3))


def _parses(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return True
