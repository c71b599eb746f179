"""Excel's .xlsx, which openpyxl reads row by row."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files import tables
from fraclap_mpi.files.raster import Raster, Request


def recognises(path: Path, head: bytes) -> bool:
    if not head.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read(path: Path, request: Request) -> Raster:
    """`dataset` names a sheet, a column of a list of points, or both as "sheet/column"."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            "Excel files need openpyxl. Install it, or save the sheet as .csv."
        ) from None

    file = request.files.enter_context(open(path, "rb"))  # noqa: SIM115
    book = request.files.enter_context(closing(load_workbook(file, read_only=True, data_only=True)))

    def rows_of(name: str) -> Iterator[tables.Row]:
        book[name].reset_dimensions()  # some programs state them wrongly
        for line, cells in enumerate(book[name].iter_rows(values_only=True), start=1):
            yield tables.Row(line, ["" if cell is None else str(cell).strip() for cell in cells])

    names = [sheet.title for sheet in book.worksheets]
    sheet, _, column = (request.dataset or "").partition("/")
    if sheet in names:
        request.dataset = column or None
    else:
        filled = [
            name for name in names if any(tables.holds_data(row.cells) for row in rows_of(name))
        ]
        if len(filled) > 1:
            hint = f" {suggestion(sheet, filled)}" if sheet else ""
            raise InputError(
                f"It has {len(filled)} sheets with numbers ({', '.join(filled)}). "
                f'Name one with dataset = "...".{hint}'
            )
        sheet = [*filled, *names][0]
    return tables.raster_of(lambda: rows_of(sheet), request)
