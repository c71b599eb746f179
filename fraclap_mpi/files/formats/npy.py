"""NumPy's .npy and .npz."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Raster, Request, reversed_axes, sparse, streamed
from fraclap_mpi.files.streams import Pick, raw_bytes
from fraclap_mpi.files.variables import Variable, raster_of
from fraclap_mpi.grid.mesh import Mesh


def read(path: Path, _request: Request) -> Raster:
    try:
        return Raster(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        raise InputError(
            f"It is cut short, or holds Python objects, which are never unpickled ({error}). "
            "Save an array of real numbers."
        ) from None


def read_archive(path: Path, request: Request) -> Raster:
    """An .npz. `numpy.load` would read each array whole."""
    archive = request.files.enter_context(zipfile.ZipFile(path))
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        from scipy.sparse import load_npz

        return Raster(sparse(load_npz(path)))
    members = {name: _member(archive, f"{name}.npy") for name in names}
    arrays = {name: Variable(array) for name, array in members.items() if array.shape}
    return raster_of(arrays, request.dataset)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    def header_of(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        is_short = np.lib.format.read_magic(file) == (1, 0)
        return (
            np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        )(file)

    def after_header() -> IO[bytes]:
        file = archive.open(name)
        header_of(file)
        return file

    with archive.open(name) as file:
        shape, is_fortran, dtype = header_of(file)
    if is_fortran:
        return reversed_axes(streamed(after_header, shape[::-1], dtype))
    return streamed(after_header, shape, dtype)


def encode(mesh: Mesh, pick: Pick) -> Iterator[bytes]:
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": mesh.shape}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    yield from raw_bytes(mesh, pick, "<f8", x_fastest=False)
