"""Text tables, with a row on each line, and commas, semicolons, tabs or spaces between cells."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files import tables
from fraclap_mpi.files.raster import Raster, ReadRequest
from fraclap_mpi.files.streams import PIECE_ITEMS, is_complex_field
from fraclap_mpi.files.text import open_text
from fraclap_mpi.grid.mesh import AXES, BlockReader, Mesh, cache_blocks

MAX_LINE = 2**23  # characters

# Drops apostrophes (1'000), DOS's end-of-file and byte-order marks, and makes the minus ASCII.
_CLEAN_UP = str.maketrans({"'": None, "−": "-", "\x1a": None, "\ufeff": None})
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #N/A or #DIV/0!
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])")
_COMMA_IN_QUOTES = re.compile(r'"[-+]?\d*,\d+([eE][-+]?\d+)?"')


def read(path: Path, request: ReadRequest) -> Raster:
    """Open a text table, which holds a matrix or a list of points."""
    return tables.raster_from_rows(partial(_rows, path), request)


def encode(mesh: Mesh, read_block: BlockReader, separator: str) -> Iterator[bytes]:
    """Yield a real field as text, with a line for each x.

    In 3D there is a header instead, and then a line of x, y, z and u for each node.
    """
    if is_complex_field(mesh, read_block):
        raise InputError("A table takes real numbers. Save u.real and u.imag, or use .h5 or .npy.")
    if mesh.ndim == 3:
        yield f"{separator.join([*AXES, 'u'])}\n".encode()
    for piece in cache_blocks(mesh.shape, max(PIECE_ITEMS, mesh.shape[-1])):
        values = read_block(piece)
        rows = values.reshape(len(values), -1)
        if mesh.ndim == 3:
            columns = np.broadcast_arrays(*mesh.coordinates_of(piece), values)
            rows = np.stack(columns, axis=-1).reshape(-1, 4)
        yield "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist()).encode()


def _rows(path: Path) -> Iterator[tables.Row]:
    """Yield a text file's lines, split into cells.

    The separator is guessed anew for each line, until the first line of numbers fixes it.
    """
    separator = None
    in_data = False
    with open_text(path) as file:
        for line, raw in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), start=1):
            if len(raw) > MAX_LINE:
                raise InputError(
                    f"Line {line} is longer than the limit of {MAX_LINE:,} characters. Give each "
                    "row a line of its own, or save the array as .npy or HDF5."
                )
            text = raw.translate(_CLEAN_UP).strip("\n ")
            is_comment = text.lstrip().startswith("%") or bool(_COMMENT.match(text.lstrip()))
            if is_comment and in_data:
                continue
            # NumPy and COMSOL write the columns' names as a comment.
            text = text.lstrip("#% \t") if is_comment else _COMMENT.sub("", text)
            if not in_data:
                separator = _guess_separator(text[:4000])
            cells = _split_cells(text, separator)
            if not in_data and not tables.is_data_row(cells):
                cells = _split_cells(_UNIT.sub("", text) if separator is None else text, separator)
            else:
                in_data = in_data or not is_comment
            yield tables.Row(line, cells, is_comment)


def _split_cells(text: str, separator: str | None) -> list[str]:
    """Split a line into cells without their quotes. A quoted decimal comma does not split."""
    if separator == "," and _COMMA_IN_QUOTES.search(text):
        cells = re.findall(r'(?:^|,)\s*("[^"]*"|[^,]*)', text)
    else:
        cells = text.replace('"', "").split(separator)
    return [cell.strip().strip('"') for cell in cells]


def _guess_separator(text: str) -> str | None:
    """Guess the character that separates a line's cells. None stands for white space."""
    for mark in ";|":
        if mark in text:
            return mark
    plain = text.replace('"', "")
    if "\t" in plain and not re.search(r"[\d.] +[-+.\d]|\t\s*\t|,\t", plain):
        return "\t"
    # In "1,5 2,5" the commas are decimal; in "1,5, 2,5" and "1,5,2,5" they separate.
    return None if re.search(r"[\d.]\s+[-+.\d]", plain) or "," not in plain else ","
