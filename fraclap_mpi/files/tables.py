"""Rows of cells, from text or from a spreadsheet, as a matrix or as a list of points.

The rows are passed over once to check them, and again for each block, which alone is kept.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.raster import Axis, Lazy, Raster, Request, axis_letter
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, shape_of

_NUMBER = re.compile(
    r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)|true|false", re.I
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_INDEX_NAMES = ("", "index", "unnamed: 0")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


Rows = Callable[[], Iterator[Row]]


def holds_data(cells: Sequence[str]) -> bool:
    """Whether most of a row's first cells are numbers, which a title's or a header's are not."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells[:50] if cell]
    return 2 * sum(numeric) > len(numeric)


def raster_of(rows: Rows, request: Request) -> Raster:
    table = _Table(rows)
    letters = [axis_letter(name) for name in table.names]
    wanted = AXES[: request.mesh.ndim]
    if all(letters.count(name) == 1 for name in wanted) and len(letters) > len(wanted):
        return _Points(table, list(map(letters.index, wanted)), request.dataset).raster()
    return _Matrix(table, request.mesh).raster()


class _Table:
    """The rows from the first of numbers on, with the `names` above them if there are any."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self.above = rows, None
        self._doubtful: tuple[int, str] | None = None
        self._has_decimal_comma = False
        remaining = (row for row in rows() if any(row.cells))
        for first in remaining:
            if not first.is_comment and holds_data(first.cells):
                break
            # The columns' names may have a comment or a row of units below them.
            is_weaker = first.is_comment or (self.above and any(map(axis_letter, self.above.cells)))
            if not self.above or self.above.is_comment or not is_weaker or _names_axes(first.cells):
                self.above = first
        else:
            raise InputError(
                "It holds no rows of numbers. Fields are read from .npy, .npz, HDF5, NetCDF, "
                "MATLAB, Excel (.xlsx), text and image files."
            )
        self._start = first.line
        # A table need not start in a sheet's first column.
        top = [first, *itertools.islice(remaining, 1)]
        self._margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in top)
        self.top = list(itertools.islice(self, 2))
        self.width = max(len(row.cells) for row in self.top)
        names = _trimmed(self.above.cells[self._margin :]) if self.above else []
        # R leaves out the name of its index column.
        names = (
            ["", *names] if len(names) == self.width - 1 and any(map(axis_letter, names)) else names
        )
        self.names = names if len(names) == self.width else []

    def __iter__(self) -> Iterator[Row]:
        for line, cells, is_comment in self._rows():
            if line >= self._start and not is_comment and any(cells):
                if any(cells[: self._margin]):
                    raise InputError(f"Line {line} starts in another column than the lines above.")
                yield Row(line, _trimmed(cells[self._margin :]))

    def numbers(self, row: Row, width: int, columns: Sequence[int]) -> list[float]:
        line, cells, _ = row
        if len(cells) != width:
            cause = f"cell {len(cells) + 1} is empty" if len(cells) < width else "a cell too many"
            raise InputError(
                f"Line {line} has {len(cells)} values, and the lines above have {width}: {cause}."
            )
        try:
            if "_" not in "".join(cells):  # Python would read 1_0 as 10
                return [float(cells[column]) for column in columns]
        except ValueError:
            pass
        return [self._number(cells[column], line, column) for column in columns]

    def require_certain_commas(self) -> None:
        if self._doubtful and not self._has_decimal_comma:
            raise InputError(
                "Line {}: '{}' may hold a decimal comma or a thousands separator. Save the "
                "numbers with a decimal point and no grouping.".format(*self._doubtful)
            )

    def _number(self, cell: str, line: int, column: int) -> float:
        if not _NUMBER.fullmatch(cell):
            found = (
                f"'{cell[:40]}' in cell {column + 1} is not a number"
                if cell
                else f"cell {column + 1} is empty"
            )
            raise InputError(f"Line {line}: {found}. Give every node a plain number, or nan.")
        if _MAYBE_THOUSANDS.fullmatch(cell):
            self._doubtful = self._doubtful or (line, cell)
        elif "," in cell:
            self._has_decimal_comma = True
        word = cell.lower()
        return float(
            word == "true"
            if word in ("true", "false")
            else word.replace(",", ".").replace("d", "e")
        )


class _Matrix:
    """A line for each x, perhaps with labels above the columns and before the rows."""

    def __init__(self, table: _Table, mesh: Mesh) -> None:
        self._table, self._mesh = table, mesh
        top = table.top[0].cells
        is_short = len(top) == table.width - 1 and _is_counting(top)
        top = ["", *top] if is_short else top
        self._has_labels = len(table.top) > 1 and len(top) > 1 and _heads_an_index(top[0])
        self._top = Row(table.top[0].line, top)
        corner = top[0] if self._has_labels else table.names[0] if table.names else "?"
        self._has_index = _heads_an_index(corner) and len(top) > 1
        self._corner = (
            [name.strip() for name in re.split(r"[\\/]", corner)] if self._has_index else []
        )
        self._skipped = int(self._has_labels)
        self._width = len(top)

    def raster(self) -> Raster:
        table, first_column = self._table, []
        for row in itertools.islice(table, self._skipped, None):
            first_column.append(table.numbers(row, self._width, range(self._width))[0])
        columns = range(self._has_index, self._width)
        labels = table.numbers(self._top, self._width, columns) if self._has_labels else None
        table.require_certain_commas()
        count = len(first_column)
        if not self._has_index and not self._fits(count, self._width):
            if _is_counting(self._top.cells) and self._fits(
                count - 1, self._width
            ):  # pandas' header
                self._skipped, count = 1, count - 1
            elif table.above and not table.above.is_comment and self._fits(count + 1, self._width):
                self._blame_line_above()
        elif (
            labels
            and not self._corner[0]
            and self._fits(count + 1, self._width)
            and not _counts(labels)
        ):
            table.numbers(
                self._top, self._width, [0]
            )  # no labels, but a first cell that is missing
        names = [*self._corner, None, None]
        axes = [_axis(names[0], first_column if self._has_index else None), _axis(names[1], labels)]
        if len(columns) > 1 and axes[0].name and not axes[1].name:
            axes[1].name = "y" if axis_letter(axes[0].name) == "x" else "x"
        return Raster(Lazy((count, len(columns)), self._read), axes)

    def _read(self, block: Block) -> Array:
        rows = itertools.islice(
            self._table, block[0].start + self._skipped, block[0].stop + self._skipped
        )
        columns = range(self._has_index, self._width)[block[1]]
        values = np.empty(shape_of(block))
        for target, row in zip(values, rows, strict=True):
            target[...] = self._table.numbers(row, self._width, columns)
        return values

    def _fits(self, *shape: int) -> bool:
        lengths = sorted(count for count in shape if count > 1)
        return any(
            lengths == sorted(n + extra for n in self._mesh.shape if n + extra > 1)
            for extra in (0, 2)
        )

    def _blame_line_above(self) -> None:
        """It was taken for a header, but the grid needs just one more row."""
        above = self._table.above
        if above is not None and self._table.names and any(map(_NUMBER.fullmatch, above.cells)):
            self._table.numbers(Row(above.line, self._table.names), self._width, range(self._width))


class _Points:
    """A line for each node of some rectangular grid, in any order."""

    def __init__(self, table: _Table, columns: list[int], dataset: str | None) -> None:
        others = {
            name: column
            for column, name in enumerate(table.names)
            if column not in columns and name.lower() not in _INDEX_NAMES
        }
        if dataset is not None and dataset not in others:
            raise InputError(f"It has no column '{dataset}'. {suggestion(dataset, others)}")
        first = dict(enumerate(table.top[0].cells))
        numeric = {k: c for k, c in others.items() if _NUMBER.fullmatch(first.get(c, "") or "0")}
        others = numeric if dataset is None and numeric else others  # remarks are no values
        if dataset is None and len(others) != 1:
            raise InputError(
                f"It holds {len(others)} columns that could be meant ({', '.join(others)}). "
                'Name one with dataset = "...".'
            )
        self._table, self._columns = table, [*columns, others[dataset or next(iter(others))]]

    def raster(self) -> Raster:
        seen: list[Array] = [np.empty(0) for _ in self._columns[1:]]
        count = 0
        for lines, points in self._batches():
            if not np.isfinite(points[:-1]).all():
                line = lines[np.isfinite(points[:-1]).all(axis=0).argmin()]
                raise InputError(f"Line {line} has no finite coordinates. Give it some.")
            seen, count = list(map(np.union1d, seen, points)), count + len(lines)
        self._table.require_certain_commas()
        # One coordinate may have been computed in two ways.
        self._axes = [x[np.diff(x, prepend=-np.inf) > 1e-9 * np.ptp(x)] for x in seen]
        shape = tuple(map(len, self._axes))
        if math.prod(shape) > count:
            raise InputError(
                f"Its {count} points do not fill the grid of their {' x '.join(map(str, shape))} "
                "coordinates. List every node of a rectangular grid, with nan for no value."
            )
        names = [self._table.names[column] for column in self._columns]
        return Raster(Lazy(shape, self._read), list(map(Axis, names, self._axes)))

    def _read(self, block: Block) -> Array:
        values, filled = np.zeros(shape_of(block)), np.zeros(shape_of(block), bool)
        for lines, points in self._batches():
            nodes = np.array(
                [
                    np.searchsorted(x, p, "right") - 1 - b.start
                    for x, p, b in zip(self._axes, points, block, strict=False)
                ]
            )
            wanted = ((nodes.T >= 0) & (values.shape > nodes.T)).all(axis=1)
            flat = np.ravel_multi_index(tuple(nodes[:, wanted]), values.shape)
            is_new = np.zeros(len(flat), bool)
            is_new[np.unique(flat, return_index=True)[1]] = True
            if (again := lines[wanted][~is_new | filled.flat[flat]]).size:
                raise InputError(
                    f"Line {again[0]} repeats an earlier line's point. List each once."
                )
            values.flat[flat], filled.flat[flat] = points[-1, wanted], True
        if not filled.all():
            raise InputError(
                "Some points are listed twice, and others are missing. List each once."
            )
        return values

    def _batches(self) -> Iterator[tuple[Array, Array]]:
        """Line numbers, and [column, line] the coordinates and the value."""
        rows, table = iter(self._table), self._table
        while batch := list(itertools.islice(rows, 2**13)):
            numbers = [table.numbers(row, len(table.names), self._columns) for row in batch]
            yield np.array([row.line for row in batch]), np.array(numbers).T


def _axis(name: str | None, labels: Sequence[float] | None) -> Axis:
    """Labels are coordinates, unless they have no name and only count."""
    if axis_letter(name):
        return Axis(name, None if labels is None else np.array(labels))
    if labels is None or _counts(labels):
        return Axis()
    if _counts(sorted(labels)):
        raise InputError(
            "Its rows or columns are numbered out of order. Sort them, or leave out the index."
        )
    return Axis(None, np.array(labels))


def _counts(labels: Sequence[float]) -> bool:
    """0, 1, 2 … or 1, 2, 3 …"""
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _is_counting(cells: Sequence[str]) -> bool:
    return list(cells) == list(map(str, range(len(cells))))


def _names_axes(cells: Sequence[str]) -> bool:
    return sum(axis_letter(cell) is not None for cell in cells) > 1


def _heads_an_index(cell: str) -> bool:
    return cell.lower() in _INDEX_NAMES or axis_letter(re.split(r"[\\/]", cell)[0]) is not None


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells
