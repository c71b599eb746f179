"""Interpreting rows of cells, from text or a spreadsheet, as a matrix or as a list of points.

One pass over the rows checks them. Each block is then read in another pass, so the whole table is
never in memory.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.raster import Axis, LazyArray, Raster, ReadRequest, ambiguity, axis_letter
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, format_shape, shape_of

_NUMBER = re.compile(
    r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)|true|false", re.I
)
_COMMA_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_POINT_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
# The headings that pandas and R give to a column of row numbers.
_INDEX_NAMES = ("", "index", "unnamed: 0")


class Row(NamedTuple):
    """One line of a table: its number in the file, from 1, and the text of its cells."""

    line: int
    cells: list[str]
    is_comment: bool = False


# Starts a new pass over a table's rows.
Rows = Callable[[], Iterator[Row]]


def is_data_row(cells: Sequence[str]) -> bool:
    """Tell whether most of a row's first cells are numbers, unlike a title's or a header's."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells[:50] if cell]
    return 2 * sum(numeric) > len(numeric)


def raster_from_rows(rows: Rows, request: ReadRequest) -> Raster:
    """Read a table as a list of points if its header names the axes, or else as a matrix."""
    table = _Table(rows)
    letters = [axis_letter(name) for name in table.names]
    wanted = AXES[: request.mesh.ndim]
    if all(letters.count(name) == 1 for name in wanted) and len(letters) > len(wanted):
        return _PointList(table, list(map(letters.index, wanted)), request.dataset).raster()
    return _Matrix(table, request.mesh).raster()


class _Table:
    """A text table or a sheet, split into its header and its rows of numbers, which it iterates.

    `header` is the row that is taken for the header, and `names` holds its cells if there is one
    for each column. `first_rows` holds the first two rows of numbers, and `width` their number of
    cells.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.header: Row | None = None
        self._ambiguous_comma: tuple[int, str] | None = None  # the first such line and cell
        self._has_decimal_comma = False
        remaining = (row for row in rows() if any(row.cells))
        for row in remaining:
            if not row.is_comment and is_data_row(row.cells):
                break
            # The header is the last row above the numbers, not counting notes. A note is a comment,
            # or a row (such as units) below a header that names an axis. A note does become the
            # header if it names two axes, or if the header so far is missing or a comment.
            header: Row | None = self.header
            is_note = row.is_comment or (header and any(map(axis_letter, header.cells)))
            if not header or header.is_comment or not is_note or _names_axes(row.cells):
                self.header = row
        else:
            raise InputError(
                "It holds no rows of numbers. Fields are read from .npy, .npz, HDF5, NetCDF, "
                "MATLAB, Excel (.xlsx), text and image files."
            )
        self._start = row.line
        # A table need not start in a sheet's first column.
        leading = [row, *itertools.islice(remaining, 1)]
        self._margin = min(next(i for i, cell in enumerate(r.cells) if cell) for r in leading)
        self.first_rows = list(itertools.islice(self, 2))
        self.width = max(len(row.cells) for row in self.first_rows)
        names = _without_trailing_blanks(self.header.cells[self._margin :]) if self.header else []
        # R leaves out the name of its index column.
        if len(names) == self.width - 1 and any(map(axis_letter, names)):
            names = ["", *names]
        self.names = names if len(names) == self.width else []

    def __iter__(self) -> Iterator[Row]:
        """Yield the rows from the first with numbers on, without comments and empty margins."""
        for line, cells, is_comment in self._rows():
            if line >= self._start and not is_comment and any(cells):
                if any(cells[: self._margin]):
                    raise InputError(f"Line {line} starts in another column than the lines above.")
                yield Row(line, _without_trailing_blanks(cells[self._margin :]))

    def parse_row(self, row: Row, width: int, columns: Sequence[int]) -> list[float]:
        """Return the numbers in some columns of a row, which must have `width` cells."""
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
        return [self._parse_number(cells[column], line, column) for column in columns]

    def require_no_thousands_separators(self, columns: Sequence[int]) -> None:
        """Refuse numbers that may hold a thousands separator. Call it after parsing every row.

        If some cell, such as 0,5, clearly has a decimal comma, then 1.234 is refused. Otherwise
        1,234 is refused.
        """
        doubtful, mark = self._ambiguous_comma, "comma"
        if self._has_decimal_comma:
            cells = ((line, row[c]) for line, row, _ in self for c in columns if c < len(row))
            grouped = (cell for cell in cells if _POINT_THOUSANDS.fullmatch(cell[1]))
            doubtful, mark = next(grouped, None), "point"
        if doubtful:
            raise InputError(
                f"Line {doubtful[0]}: '{doubtful[1]}' may hold a decimal {mark} or a thousands "
                "separator. Save the numbers with a decimal point and no grouping."
            )

    def _parse_number(self, cell: str, line: int, column: int) -> float:
        """Parse a cell that may hold a decimal comma, Fortran's exponent d, true or false."""
        if not _NUMBER.fullmatch(cell):
            where = f"cell {column + 1}"
            problem = f"'{cell[:40]}' in {where} is not a number" if cell else f"{where} is empty"
            raise InputError(f"Line {line}: {problem}. Give every node a plain number, or nan.")
        if _COMMA_THOUSANDS.fullmatch(cell):
            self._ambiguous_comma = self._ambiguous_comma or (line, cell)
        elif "," in cell:
            self._has_decimal_comma = True
        word = cell.lower()
        if word in ("true", "false"):
            return float(word == "true")
        return float(word.replace(",", ".").replace("d", "e"))


class _Matrix:
    """A table with a row for each x and a column for each y.

    Numeric *labels* may stand above the columns, and an *index* column may label the rows. With
    "/" between the rows, the layouts of a 2 × 2 matrix are:

        a b / c d                        values alone
        0 1 / a b / c d                  under pandas's column numbers, if the grid's shape says so
        x p q / x0 a b / x1 c d          with an index, under names that are not numbers
        x y0 y1 / x0 a b / x1 c d        with both; the corner may be empty, "index" or name axes
    """

    def __init__(self, table: _Table, mesh: Mesh) -> None:
        self._table, self._mesh = table, mesh
        top = table.first_rows[0].cells
        if len(top) == table.width - 1 and _is_default_header(top):
            top = ["", *top]  # the index column has no heading
        self._top = Row(table.first_rows[0].line, top)
        self._width = len(top)
        self._has_labels = len(table.first_rows) > 1 and len(top) > 1 and _heads_an_index(top[0])
        self._header_rows = int(self._has_labels)
        # The top left cell may name both axes, as in x\y.
        corner = top[0] if self._has_labels else table.names[0] if table.names else "?"
        self._has_index = _heads_an_index(corner) and len(top) > 1
        self._axis_names = re.split(r"[\\/]", corner) if self._has_index else []
        self._columns = range(int(self._has_index), self._width)  # those that hold values

    def raster(self) -> Raster:
        """Check every row, and return the matrix with its labels as coordinates."""
        table, width = self._table, self._width
        rows = itertools.islice(table, self._header_rows, None)
        first_column = [table.parse_row(row, width, range(width))[0] for row in rows]
        labels = table.parse_row(self._top, width, self._columns) if self._has_labels else None
        table.require_no_thousands_separators(range(width))
        names = [*map(str.strip, self._axis_names), None, None]
        count = len(first_column)
        fits_with_one_more_row = self._fits_grid(count + 1, width)
        if not self._has_index and not self._fits_grid(count, width):
            if _is_default_header(self._top.cells) and self._fits_grid(count - 1, width):
                self._header_rows = 1
                count -= 1
            elif fits_with_one_more_row:
                self._check_line_above()
        elif labels and not names[0] and fits_with_one_more_row and not _is_count(labels):
            # The supposed labels are values whose first cell is empty. Parsing that cell raises
            # the error that names it.
            table.parse_row(self._top, width, [0])
        index = first_column if self._has_index else None
        axes = [_labelled_axis(names[0], index), _labelled_axis(names[1], labels)]
        if len(self._columns) > 1 and axes[0].name and not axes[1].name:
            axes[1].name = "y" if axis_letter(axes[0].name) == "x" else "x"
        return Raster(LazyArray((count, len(self._columns)), self._read), axes)

    def _read(self, block: Block) -> Array:
        """Parse the rows and columns of one block."""
        skipped = self._header_rows
        rows = itertools.islice(self._table, block[0].start + skipped, block[0].stop + skipped)
        values = np.empty(shape_of(block))
        for target, row in zip(values, rows, strict=True):
            target[...] = self._table.parse_row(row, self._width, self._columns[block[1]])
        return values

    def _fits_grid(self, *shape: int) -> bool:
        """Tell whether a shape, in any order, is the grid's with or without its boundary nodes."""
        lengths = sorted(count for count in shape if count > 1)
        shapes = (self._mesh.shape, [n + 2 for n in self._mesh.shape])
        return any(lengths == sorted(n for n in nodes if n > 1) for nodes in shapes)

    def _check_line_above(self) -> None:
        """Report the bad cell of a supposed header that looks like a mistyped row of numbers."""
        above, names = self._table.header, self._table.names
        if above and not above.is_comment and names and any(map(_NUMBER.fullmatch, above.cells)):
            self._table.parse_row(Row(above.line, names), self._width, range(self._width))


class _PointList:
    """A table with a row of coordinates and a value for each node of a rectangular grid.

    The rows may come in any order. `columns` are those of x, y and z, and `dataset` names that of
    the values.
    """

    def __init__(self, table: _Table, columns: list[int], dataset: str | None) -> None:
        headings = enumerate(table.names)
        others = {k: c for c, k in headings if c not in columns and k.lower() not in _INDEX_NAMES}
        if dataset is not None and dataset not in others:
            raise InputError(f"It has no column '{dataset}'. {suggestion(dataset, others)}")
        first = dict(enumerate(table.first_rows[0].cells))
        numeric = {k: c for k, c in others.items() if _NUMBER.fullmatch(first.get(c, "") or "0")}
        others = numeric if dataset is None and numeric else others  # skip columns of text
        if dataset is None and len(others) != 1:
            raise ambiguity("columns", others)
        self._table = table
        self._columns = [*columns, others[dataset or next(iter(others))]]  # the value comes last

    def raster(self) -> Raster:
        """Find the grid from the distinct coordinates, and return the lazy array on it."""
        seen: list[Array] = [np.empty(0) for _ in self._columns[1:]]
        count = 0
        for lines, points in self._batches():
            if not np.isfinite(points[:-1]).all():
                line = lines[np.isfinite(points[:-1]).all(axis=0).argmin()]
                raise InputError(f"Line {line} has no finite coordinates. Give it some.")
            seen = list(map(np.union1d, seen, points))
            count += len(lines)
        self._table.require_no_thousands_separators(self._columns)
        # Merge coordinates that differ only by round-off.
        self._axes = [x[np.diff(x, prepend=-np.inf) > 1e-9 * np.ptp(x)] for x in seen]
        shape = tuple(map(len, self._axes))
        if math.prod(shape) > count:
            raise InputError(
                f"Its {count} points do not fill the grid of their {format_shape(shape)} "
                "coordinates. List every node of a rectangular grid, with nan for no value."
            )
        names = [self._table.names[column] for column in self._columns]
        return Raster(LazyArray(shape, self._read), list(map(Axis, names, self._axes)))

    def _read(self, block: Block) -> Array:
        """Collect the values of the points in a block, each of which must be listed once."""
        values, filled = np.zeros(shape_of(block)), np.zeros(shape_of(block), bool)
        for lines, points in self._batches():
            per_axis = zip(self._axes, points, block, strict=False)
            nodes = np.array([np.searchsorted(x, p, "right") - 1 - b.start for x, p, b in per_axis])
            wanted = ((nodes.T >= 0) & (values.shape > nodes.T)).all(axis=1)
            flat = np.ravel_multi_index(tuple(nodes[:, wanted]), values.shape)
            is_new = np.zeros(len(flat), bool)
            is_new[np.unique(flat, return_index=True)[1]] = True
            if (repeated := lines[wanted][~is_new | filled.flat[flat]]).size:
                line = repeated[0]
                raise InputError(f"Line {line} repeats an earlier line's point. List each once.")
            values.flat[flat], filled.flat[flat] = points[-1, wanted], True
        if not filled.all():
            message = "Some points are listed twice, and others are missing. List each once."
            raise InputError(message)
        return values

    def _batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield the rows in batches: their line numbers, and their numbers as [column, row]."""
        table = self._table
        rows = iter(table)
        while batch := list(itertools.islice(rows, 2**13)):
            numbers = [table.parse_row(row, len(table.names), self._columns) for row in batch]
            yield np.array([row.line for row in batch]), np.array(numbers).T


def _labelled_axis(name: str | None, labels: Sequence[float] | None) -> Axis:
    """Make an axis with a table's labels as coordinates, unless they are unnamed row numbers."""
    if axis_letter(name):
        return Axis(name, None if labels is None else np.array(labels))
    if labels is None or _is_count(labels):
        return Axis()
    if _is_count(sorted(labels)):
        raise InputError(
            "Its rows or columns are numbered out of order. Sort them, or leave out the index."
        )
    return Axis(None, np.array(labels))


def _is_count(labels: Sequence[float]) -> bool:
    """Tell whether labels only count: 0, 1, 2, … or 1, 2, 3, …"""
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _is_default_header(cells: Sequence[str]) -> bool:
    """Tell whether cells read 0, 1, 2, …, as pandas heads columns that have no names."""
    return list(cells) == list(map(str, range(len(cells))))


def _names_axes(cells: Sequence[str]) -> bool:
    """Tell whether at least two cells are names of axes, such as x and y."""
    return sum(axis_letter(cell) is not None for cell in cells) > 1


def _heads_an_index(cell: str) -> bool:
    """Tell whether a top left cell marks its column as row labels: blank, "index" or an axis."""
    return cell.lower() in _INDEX_NAMES or axis_letter(re.split(r"[\\/]", cell)[0]) is not None


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    """Remove the empty cells from the end of a list, in place, and return it."""
    while cells and not cells[-1]:
        cells.pop()
    return cells
