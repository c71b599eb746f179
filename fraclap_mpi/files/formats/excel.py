"""Reading Excel's .xlsx files, row by row, with openpyxl."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files import tables
from fraclap_mpi.files.raster import Raster, ReadRequest


def recognises(path: Path, head: bytes) -> bool:
    """Tell whether a file is a zip archive that holds an Excel workbook."""
    if not head.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read(path: Path, request: ReadRequest) -> Raster:
    """Open the table on one sheet of a workbook.

    The request's `dataset` names a sheet, a column of a list of points, or both as "sheet/column".
    """
    try:
        from openpyxl import load_workbook
    except ImportError:
        message = "Excel files need openpyxl. Install it, or save the sheet as .csv."
        raise InputError(message) from None

    file = request.files.enter_context(open(path, "rb"))  # noqa: SIM115
    book = request.files.enter_context(closing(load_workbook(file, read_only=True, data_only=True)))

    def rows_of(name: str) -> Iterator[tables.Row]:
        """Yield a sheet's rows, with their cells as text."""
        book[name].reset_dimensions()  # some programs state them wrongly
        for line, cells in enumerate(book[name].iter_rows(values_only=True), start=1):
            yield tables.Row(line, ["" if cell is None else str(cell).strip() for cell in cells])

    names = [sheet.title for sheet in book.worksheets]
    sheet, _, column = (request.dataset or "").partition("/")
    if sheet in names:
        request = replace(request, dataset=column or None)
    else:
        filled = [n for n in names if any(tables.is_data_row(row.cells) for row in rows_of(n))]
        if len(filled) > 1:
            hint = f" {suggestion(sheet, filled)}" if sheet else ""
            raise InputError(
                f"It has {len(filled)} sheets with numbers ({', '.join(filled)}). "
                f'Name one with dataset = "...".{hint}'
            )
        sheet = [*filled, *names][0]
    return tables.raster_from_rows(lambda: rows_of(sheet), request)
