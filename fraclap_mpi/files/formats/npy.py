"""NumPy's .npy."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.streams import Pick, raw_bytes
from fraclap_mpi.grid.mesh import Mesh


def open_npy(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise InputError(
            f"It is cut short, or holds Python objects, which are never unpickled ({error}). "
            "Save an array of real numbers."
        ) from None


def encode(mesh: Mesh, pick: Pick) -> Iterator[bytes]:
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": mesh.shape}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    yield from raw_bytes(mesh, pick, "<f8", x_fastest=False)
