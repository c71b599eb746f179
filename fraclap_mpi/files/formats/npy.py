"""Reading NumPy's .npy and .npz files, and writing .npy."""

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
from fraclap_mpi.files.raster import Raster, ReadRequest, lazy_sparse, reversed_axes, streamed_array
from fraclap_mpi.files.streams import is_complex_field, raw_bytes
from fraclap_mpi.files.variables import Variable, raster_from_variables
from fraclap_mpi.grid.mesh import BlockReader, Mesh


def read(path: Path, _request: ReadRequest) -> Raster:
    """Open a .npy file. It is not mapped into memory, where a read error would be a crash."""
    return Raster(_lazy_array(partial(open, path, "rb"), can_seek=True))


def read_archive(path: Path, request: ReadRequest) -> Raster:
    """Open an array in a .npz archive, or the sparse matrix that SciPy has saved in one.

    The arrays are streamed, since `numpy.load` would read each of them whole.
    """
    archive = request.files.enter_context(zipfile.ZipFile(path))
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        from scipy.sparse import load_npz

        return Raster(lazy_sparse(load_npz(path)))
    members = {name: _lazy_array(partial(archive.open, f"{name}.npy")) for name in names}
    arrays = {name: Variable(array) for name, array in members.items() if array.shape}
    return raster_from_variables(arrays, request.dataset)


def _lazy_array(open_file: Callable[[], Any], can_seek: bool = False) -> Any:
    """Return a lazy array over the .npy data that `open_file` opens anew at each call."""

    def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        """Read the shape, whether the order is Fortran's, and the dtype."""
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)

    @contextmanager
    def open_at_values() -> Iterator[IO[bytes]]:
        """Open the file, and move past its header."""
        with open_file() as file:
            read_header(file)
            yield file

    with open_file() as file:
        shape, is_fortran, dtype = read_header(file)
    # Only a lone .npy file can seek. An archive may hold object arrays beside the wanted one.
    if dtype.hasobject and can_seek:
        raise InputError("It holds Python objects, which are never unpickled. Save numbers.")
    array = streamed_array(open_at_values, shape[::-1] if is_fortran else shape, dtype, can_seek)
    return reversed_axes(array) if is_fortran else array


def encode(mesh: Mesh, read_block: BlockReader) -> Iterator[bytes]:
    """Yield a field as the bytes of a .npy file, indexed [ix, iy, iz]."""
    header = io.BytesIO()
    dtype = "<c16" if is_complex_field(mesh, read_block) else "<f8"
    description = {"descr": dtype, "fortran_order": False, "shape": mesh.shape}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    yield from raw_bytes(mesh, read_block, dtype, x_fastest=False)
