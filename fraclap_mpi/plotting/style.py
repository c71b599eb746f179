"""Making and saving figures, and escaping their text. None of this needs a display."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.storage import file_system

DPI = 110
# A picture is about 7 inches wide, and more nodes along an axis than it has pixels add nothing.
NODES_PER_DPI = 7
# In the font of a title, this many letters fit in an inch, even if they are wide ones.
_LETTERS_PER_INCH = 8.5
# A formula $…$ has no space just inside either dollar sign. No word or price follows the second, as
# in $HOME/$USER or $5-$6, though a unit may follow clear TeX, as in $\mu$m.
_FORMULA = re.compile(
    r"((?<!\\)\$(?![\s$])(?:[^$]*[\\^{][^$]*(?<![\s\\])\$|[^$]*(?<![\s\\])\$(?!\w)))"
)


def new_figure(width: float, height: float, dpi: float = DPI) -> Any:
    """Make a Matplotlib figure of a size in inches, without going through pyplot."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=dpi, constrained_layout=True)


def save(figure: Any, path: str | os.PathLike[str], dpi: float | None = None) -> None:
    """Write a figure to a file, in the format that the file's suffix names."""
    try:
        file_system.with_retries("write", path, lambda: figure.savefig(path, dpi=dpi or "figure"))
    except ValueError as error:
        raise InputError(f"Cannot draw {path}: {error}.") from None


def joined(*labels: str) -> str:
    """Join labels with commas, leaving out the empty ones."""
    return ", ".join(filter(None, labels))


def literal(text: str, inches: float) -> str:
    """Escape a text so that Matplotlib sets no formula in it, and wrap it to a width."""
    return "\n".join(textwrap.wrap(text, int(_LETTERS_PER_INCH * inches))).replace("$", r"\$")


def with_formulas(text: str, inches: float) -> str:
    """Escape a title's dollar signs, except around valid formulas. Wrap it if it has none."""
    parts = _FORMULA.split(text)
    is_formula = [index % 2 == 1 and _is_valid_formula(part) for index, part in enumerate(parts)]
    if not any(is_formula):
        return "\n".join(literal(line, inches) for line in text.replace(r"\$", "$").split("\n"))
    pairs = zip(parts, is_formula, strict=True)
    return "".join(part if kept else re.sub(r"(?<!\\)\$", r"\\$", part) for part, kept in pairs)


def legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Add a legend that shows each line's name literally."""
    # Matplotlib would leave out a name that starts with _, so the names are set afterwards.
    box = axes.legend(lines, ["?"] * len(lines), fontsize="small")
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name, 3))


def _is_valid_formula(formula: str) -> bool:
    """Whether Matplotlib can typeset a formula."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except ValueError:
        return False
    return True
