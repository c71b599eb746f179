"""Reading STL surfaces, binary or as text. Every rank holds all the triangles."""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.text import open_text
from fraclap_mpi.geometry.facets import Surface
from fraclap_mpi.grid.mesh import Array

NDIM = 3
MAX_TRIANGLES = 5_000_000
_HEADER_BYTES = 84  # 80 bytes of text, and the number of triangles
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("extra", "<u2")])


def recognises(path: Path, head: bytes) -> bool:
    """Tell from its suffix, its size or its first bytes whether a file is an STL surface."""
    is_text = re.match(rb"\W*solid\b.*\s+facet\b", head, re.IGNORECASE)
    # Files of other formats may have zeros where the count stands, so those need a further sign.
    is_plausible = any(head[80:_HEADER_BYTES]) or re.search(rb"(?i)\b(solid|stl)", head[:80])
    is_binary = is_plausible and _is_binary(path, head)
    return path.suffix.lower() == ".stl" or bool(is_binary or is_text)


def read(path: Path, scale: float, shift: Sequence[float]) -> Surface:
    """Read an STL file as a surface, with each point x moved to scale·x + shift."""
    with open(path, "rb") as file:
        if _is_binary(path, file.read(_HEADER_BYTES)):
            _require_limit((path.stat().st_size - _HEADER_BYTES) // _RECORD.itemsize)
            triangles = np.frombuffer(file.read(), _RECORD)["corners"]
        else:
            triangles = _text_triangles(path)
    if not np.isfinite(triangles).all():
        raise InputError("A corner is not finite. Export the surface again.")
    return Surface(triangles.astype(float), scale, shift)


def _is_binary(path: Path, head: bytes) -> bool:
    """Tell whether a file's size fits the number of triangles in a binary STL header.

    The first word cannot decide, since some binary files start with "solid" as text files do.
    Programs that write as a stream leave the number at 0, and then any whole number fits.
    """
    count = int.from_bytes(head[80:_HEADER_BYTES], "little")
    records, rest = divmod(path.stat().st_size - _HEADER_BYTES, _RECORD.itemsize)
    return records > 0 and rest == 0 and count in (0, records)


def _text_triangles(path: Path) -> Array:
    """Parse a text STL file into an array [triangle, corner, axis]."""
    numbers = array("d")
    with open_text(path) as file:
        for line, text in enumerate(iter(partial(file.readline, 4096), ""), start=1):
            word, *rest = text.lower().split() or [""]
            if word == "vertex":
                try:
                    x, y, z = map(float, rest)
                except ValueError:
                    raise InputError(f"Line {line}: a vertex needs three plain numbers.") from None
                numbers.extend((x, y, z))
                _require_limit(len(numbers) // 9)
            elif word == "endloop" and len(numbers) % 9:
                raise InputError(f"Line {line}: this facet is no triangle. Export triangles.")
    if not numbers or len(numbers) % 9:
        raise InputError("It is cut short, or is no STL file. Export the surface again.")
    return np.array(numbers).reshape(-1, 3, 3)


def _require_limit(count: int) -> None:
    """Refuse a surface of more than `MAX_TRIANGLES` triangles."""
    if count > MAX_TRIANGLES:
        raise InputError(f"It has more than the limit of {MAX_TRIANGLES:,} triangles. Simplify it.")
