"""NumPy's .npy and .npz."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Raster, Request, reversed_axes, sparse, streamed
from fraclap_mpi.files.streams import BlockReader, holds_complex, raw_bytes
from fraclap_mpi.files.variables import Variable, raster_of
from fraclap_mpi.grid.mesh import Mesh


def read(path: Path, _request: Request) -> Raster:
    """Not mapped into memory, where a read error would be a crash."""
    return Raster(_array(partial(open, path, "rb"), can_seek=True))


def read_archive(path: Path, request: Request) -> Raster:
    """An .npz. `numpy.load` would read each array whole."""
    archive = request.files.enter_context(zipfile.ZipFile(path))
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        from scipy.sparse import load_npz

        return Raster(sparse(load_npz(path)))
    members = {name: _array(partial(archive.open, f"{name}.npy")) for name in names}
    arrays = {name: Variable(array) for name, array in members.items() if array.shape}
    return raster_of(arrays, request.dataset)


def _array(opening: Callable[[], Any], can_seek: bool = False) -> Any:
    def header_of(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)

    @contextmanager
    def after_header() -> Iterator[IO[bytes]]:
        with opening() as file:
            header_of(file)
            yield file

    with opening() as file:
        shape, is_fortran, dtype = header_of(file)
    if dtype.hasobject and can_seek:
        raise InputError("It holds Python objects, which are never unpickled. Save numbers.")
    array = streamed(after_header, shape[::-1] if is_fortran else shape, dtype, can_seek)
    return reversed_axes(array) if is_fortran else array


def encode(mesh: Mesh, pick: BlockReader) -> Iterator[bytes]:
    header, kind = io.BytesIO(), "<c16" if holds_complex(mesh, pick) else "<f8"
    description = {"descr": kind, "fortran_order": False, "shape": mesh.shape}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    yield from raw_bytes(mesh, pick, kind, x_fastest=False)
