"""Numbers in a text file, a row a line, split by commas, semicolons, tabs or spaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.streams import PIECE_ITEMS, Pick
from fraclap_mpi.files.text import open_text
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, pieces, shape_of

_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TIDY = str.maketrans({'"': None, "'": None, "−": "-", "\x1a": None, "\ufeff": None})


def encode(mesh: Mesh, pick: Pick, separator: str) -> Iterator[bytes]:
    """A line for each x. In 3D, a line of x, y, z and u for each node, under a header."""
    if mesh.ndim == 3:
        yield f"{separator.join([*AXES, 'u'])}\n".encode()
    for piece in pieces(mesh.shape, max(PIECE_ITEMS, mesh.shape[-1])):
        values = pick(piece)
        rows = values.reshape(len(values), -1)
        if mesh.ndim == 3:
            columns = np.broadcast_arrays(*mesh.coordinates_of(piece), values)
            rows = np.stack(columns, axis=-1).reshape(-1, 4)
        yield "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist()).encode()


class TextTable:
    """The file is passed over line by line, and only the wanted block is kept.

    Comments, empty rows, and titles or column names above the numbers are skipped.
    """

    dtype = np.dtype(float)

    def __init__(self, path: Path) -> None:
        self._path = path
        rows, columns = 0, 0
        doubtful, decimal_comma = None, False
        for line, cells in self._rows():
            if rows and len(cells) != columns:
                raise InputError(
                    f"Line {line} has {len(cells)} values, and the lines above have {columns}."
                )
            rows, columns = rows + 1, len(cells)
            for cell in (cell for cell in cells if "," in cell):
                if _MAYBE_THOUSANDS.fullmatch(cell):
                    doubtful = doubtful or (line, cell)
                else:
                    decimal_comma = True
        if doubtful and not decimal_comma:
            raise InputError(
                f"Line {doubtful[0]}: '{doubtful[1]}' may hold a decimal comma or a thousands "
                "separator. Save the numbers with a decimal point and no grouping."
            )
        if rows == 0:
            raise InputError(
                "It holds no rows of numbers. Fields are read from .npy, HDF5, MATLAB (version 5 "
                "or later), text and image files."
            )
        self.shape = (rows, columns)

    def __getitem__(self, block: Block) -> Array:
        rows, columns = block
        values = np.empty(shape_of(block))
        for row, (line, cells) in zip(range(rows.stop), self._rows(), strict=False):
            if row >= rows.start:
                values[row - rows.start] = [_number(cell, line) for cell in cells[columns]]
        return values

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        separator, started = None, False
        with open_text(self._path) as file:
            for line, raw in enumerate(file, start=1):
                text = raw.translate(_TIDY).partition("#")[0].strip()
                if not started:
                    separator = _separator(text)
                cells = [cell.strip() for cell in text.split(separator)]
                while cells and not cells[-1]:
                    cells.pop()
                if not started and _holds_data(cells):
                    started = True
                    for cell in cells:  # a bad cell here would otherwise show as a wrong shape
                        _number(cell, line)
                if started and cells:
                    yield line, cells


def _holds_data(cells: list[str]) -> bool:
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    return 2 * sum(numeric) > len(numeric)


def _separator(text: str) -> str | None:
    """None stands for white space."""
    for mark in ";|":
        if mark in text:
            return mark
    # In "1,5 2,5" the commas are decimal; in "1,5, 2,5" and "1,5,2,5" they separate.
    return None if re.search(r"[\d.]\s+[-+.\d]", text) or "," not in text else ","


def _number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(f"Line {line}: '{cell}' is not a number. Give every node a plain number.")
    return float(cell.lower().replace(",", ".").replace("d", "e"))
