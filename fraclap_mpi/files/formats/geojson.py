"""Reading the polygons of a GeoJSON file. Every rank holds all of them."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.text import open_text
from fraclap_mpi.geometry import geo_interface
from fraclap_mpi.geometry.shapes import Shape

NDIM = 2


def recognises(path: Path, head: bytes) -> bool:
    """Tell from its suffix or its first bytes whether a file is GeoJSON."""
    is_json = re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', head)
    return path.suffix.lower() in (".geojson", ".json") or bool(is_json)


def read(path: Path, scale: float, shift: Sequence[float]) -> Shape:
    """Read the union of a file's polygons, with each point x moved to scale·x + shift."""
    with open_text(path) as file:
        try:
            mapping = json.load(file)
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {error.lineno}: it is not valid JSON ({error.msg}). Export it again."
            ) from None
    return geo_interface.to_shape(mapping, scale, shift)
