"""Opening text files in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import gzip
import os
from typing import Any, TextIO

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode invalid bytes as Windows-1252. This is an error handler for `codecs`."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("fraclap-code-page", _decode_as_cp1252)


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text with any line ends, also gzipped.

    Other bytes count as Windows-1252. Code pages agree on ASCII, so that guess can only touch
    comments and file names.
    """
    with open(path, "rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if is_compressed else open
    with opener(path, "rb") as file:
        head = file.read(512)
    encoding = next((name for name, bom in _BYTE_ORDER_MARKS.items() if head.startswith(bom)), None)
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return opener(path, "rt", encoding=encoding or "utf-8-sig", errors="fraclap-code-page")
