"""Writes tables, given as a dictionary for each row, as aligned text and as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fraclap_mpi.storage import atomic

Rows = Sequence[Mapping[str, Any]]


def as_text(rows: Rows) -> str:
    """Format a table as Markdown, aligned so that it also reads well in a terminal."""
    names = _columns(rows)
    cells = [names, *([_format_cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def write_csv(path: Path, rows: Rows) -> None:
    """Write a table atomically as a CSV file with a header."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    atomic.write_text(path, text.getvalue())


def _columns(rows: Rows) -> list[str]:
    """List the keys of all rows, in the order in which they first appear."""
    return list(dict.fromkeys(name for row in rows for name in row))


def _format_cell(value: Any) -> str:
    """Format a float with four significant digits, and None as an empty cell."""
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
