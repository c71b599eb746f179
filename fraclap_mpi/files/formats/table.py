"""Numbers in a text file, a row a line, split by commas, semicolons, tabs or spaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files import tables
from fraclap_mpi.files.raster import Raster, Request
from fraclap_mpi.files.streams import PIECE_ITEMS, BlockReader, holds_complex
from fraclap_mpi.files.text import open_text
from fraclap_mpi.grid.mesh import AXES, Mesh, cache_blocks

MAX_LINE = 2**23

_TIDY = str.maketrans({"'": None, "−": "-", "\x1a": None, "\ufeff": None})
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # and not one of a spreadsheet's error values
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])")
_COMMA_IN_QUOTES = re.compile(r'"[-+]?\d*,\d+([eE][-+]?\d+)?"')


def read(path: Path, request: Request) -> Raster:
    return tables.raster_of(partial(_rows, path), request)


def encode(mesh: Mesh, pick: BlockReader, separator: str) -> Iterator[bytes]:
    """A line for each x. In 3D, a line of x, y, z and u for each node, under a header."""
    if holds_complex(mesh, pick):
        raise InputError("A table takes real numbers. Save u.real and u.imag, or use .h5 or .npy.")
    if mesh.ndim == 3:
        yield f"{separator.join([*AXES, 'u'])}\n".encode()
    for piece in cache_blocks(mesh.shape, max(PIECE_ITEMS, mesh.shape[-1])):
        values = pick(piece)
        rows = values.reshape(len(values), -1)
        if mesh.ndim == 3:
            columns = np.broadcast_arrays(*mesh.coordinates_of(piece), values)
            rows = np.stack(columns, axis=-1).reshape(-1, 4)
        yield "".join(separator.join(map(repr, row)) + "\n" for row in rows.tolist()).encode()


def _rows(path: Path) -> Iterator[tables.Row]:
    """Each line above the numbers has its own separator, and the first of them sets theirs."""
    separator, started = None, False
    with open_text(path) as file:
        for line, raw in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), start=1):
            if len(raw) > MAX_LINE:
                raise InputError(
                    f"Line {line} is longer than the limit of {MAX_LINE:,} characters. Give each "
                    "row a line of its own, or save the array as .npy or HDF5."
                )
            text = raw.translate(_TIDY).strip("\n ")
            is_comment = text.lstrip().startswith("%") or bool(_COMMENT.match(text.lstrip()))
            if is_comment and started:
                continue
            # NumPy and COMSOL write the columns' names as a comment.
            text = text.lstrip("#% \t") if is_comment else _COMMENT.sub("", text)
            if not started:
                separator = _separator(text[:4000])
            cells = _cells(text, separator)
            if not started and not tables.holds_data(cells):
                cells = _cells(_UNIT.sub("", text) if separator is None else text, separator)
            else:
                started = started or not is_comment
            yield tables.Row(line, cells, is_comment)


def _cells(text: str, separator: str | None) -> list[str]:
    if separator == "," and _COMMA_IN_QUOTES.search(text):
        cells = re.findall(r'(?:^|,)\s*("[^"]*"|[^,]*)', text)
    else:
        cells = text.replace('"', "").split(separator)
    return [cell.strip().strip('"') for cell in cells]


def _separator(text: str) -> str | None:
    """None stands for white space."""
    for mark in ";|":
        if mark in text:
            return mark
    plain = text.replace('"', "")
    if "\t" in plain and not re.search(r"[\d.] +[-+.\d]|\t\s*\t|,\t", plain):
        return "\t"
    # In "1,5 2,5" the commas are decimal; in "1,5, 2,5" and "1,5,2,5" they separate.
    return None if re.search(r"[\d.]\s+[-+.\d]", plain) or "," not in plain else ","
