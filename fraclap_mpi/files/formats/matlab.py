"""MATLAB's files. Versions 5 to 7 are read as a stream, since SciPy loads whole arrays."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.raster import Lazy, Raster, Request, reversed_axes, sparse, streamed
from fraclap_mpi.files.streams import BlockReader, holds_complex, raw_bytes
from fraclap_mpi.files.variables import Variable, raster_of
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.mesh import AXES, Array, Mesh
from fraclap_mpi.storage import hdf5

# Codes from MathWorks' "MAT-File Format".
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15
_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, _DOUBLE_CLASS = 1, 2, 5, 6
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_FILE_HEADER = 128

Arrays = Iterator[tuple[str, Any]]


def recognises(path: Path, head: bytes) -> bool:
    """Version 4 has no mark, but starts with a number that is mostly zeros."""
    return head.startswith((b"MATLAB 5", b"MATLAB 7.3")) or (
        path.suffix == ".mat" and head[:4].count(0) > 2
    )


def read(path: Path, request: Request) -> Raster:
    """A struct's fields are called `s.name`, and a cell's entries `c{1}`."""
    with open(path, "rb") as file:
        head = file.read(_FILE_HEADER)
    if head.startswith(b"MATLAB 7.3"):
        arrays = _in_hdf5(request.files.enter_context(hdf5.open_file(path)), "")
    elif head.startswith(b"MATLAB 5"):
        arrays = _in_stream_file(path, "<" if head[-2:] == b"IM" else ">")
    else:
        arrays = _in_version_4(path)
    variables = {name: Variable(array) for name, array in arrays}
    return raster_of(variables, request.dataset and request.dataset.lstrip("/").replace("/", "."))


def encode(mesh: Mesh, pick: BlockReader) -> Iterator[bytes]:
    """The vectors x, y, z by SciPy, and then u(ix, iy, iz), which SciPy would need whole."""
    from scipy.io import savemat

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = (np.real, np.imag)[: 1 + holds_complex(mesh, pick)]
    if 8 * len(parts) * mesh.size > 2**31 - 2**8:
        raise InputError("A .mat file takes arrays up to 2 GiB. Save it as .h5, for h5read.")
    start = io.BytesIO()
    savemat(start, {AXES[axis]: mesh.axis(axis) for axis in range(mesh.ndim)}, oned_as="column")
    header = element(
        _UINT32, struct.pack("=II", _DOUBLE_CLASS | _COMPLEX_FLAG * (len(parts) - 1), 0)
    )
    header += element(_INT32, np.array((*mesh.shape, 1)[: max(mesh.ndim, 2)], "=i4").tobytes())
    header += element(_INT8, b"u")
    size = len(header) + len(parts) * (8 + 8 * mesh.size)
    yield start.getvalue() + struct.pack("=II", _MATRIX, size) + header
    for part in parts:
        yield struct.pack("=II", _DOUBLE, 8 * mesh.size)
        yield from raw_bytes(mesh, pick, "=f8", x_fastest=True, part=part)


def _in_version_4(path: Path) -> Arrays:
    from scipy.io import loadmat

    for name, array in loadmat(path).items():
        if hasattr(array, "tocsr") or (isinstance(array, np.ndarray) and array.dtype.kind != "U"):
            yield name, array if isinstance(array, np.ndarray) else sparse(array)


def _in_hdf5(group: Any, prefix: str) -> Arrays:
    """Version 7.3 stores the axes in reverse."""
    for name, item in group.items():
        if name.startswith("#") or item.attrs.get("MATLAB_class") in (b"char", b"cell"):
            continue
        if "MATLAB_sparse" in item.attrs:
            rows, values = (
                item[key][...] if key in item else np.empty(0, int) for key in ("ir", "data")
            )
            yield (
                prefix + name,
                _sparse(int(item.attrs["MATLAB_sparse"]), rows, item["jc"][...], values),
            )
        elif hasattr(item, "items"):
            yield from _in_hdf5(item, f"{prefix}{name}.")
        elif item.shape and "MATLAB_empty" not in item.attrs:
            yield prefix + name, reversed_axes(item)


def _sparse(height: int, rows: Array, starts: Array, values: Array) -> Any:
    from scipy.sparse import csc_matrix

    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    count, kind = int(starts[-1]), float_or_complex(values.dtype)
    parts = values[:count].astype(kind), rows[:count].astype(np.int64), starts.astype(np.int64)
    return sparse(csc_matrix(parts, shape=(height, len(starts) - 1)))


class _Stream:
    """The elements of one variable, inflated on the way if need be."""

    def __init__(self, file: BinaryIO, order: str, compressed: bool) -> None:
        self._file, self.order, self.position = file, order, 0
        self._inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        data = self._file.read(count) if self._inflater is None else b""
        while self._inflater is not None and len(data) < count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**16)
            inflated = self._inflater.decompress(packed, count - len(data))
            if not packed and not inflated:
                break
            data += inflated
        if len(data) < count:
            raise InputError("The file is cut short. Save it again.")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, 2**16))

    def tag(self) -> tuple[np.dtype, int, int]:
        """The next element's type of number, its size, and the padding after it."""
        (kind,) = struct.unpack(self.order + "I", self.read(4))
        if size := kind >> 16:  # a small element keeps its size in the same word
            kind, padding = kind & 0xFFFF, 4 - size
        else:
            (size,) = struct.unpack(self.order + "I", self.read(4))
            padding = -size % 8
        return np.dtype(self.order + _NUMBER_TYPES.get(kind, "u1")), size, padding

    def element(self, dtype: str | None = None) -> Array:
        stated, size, padding = self.tag()
        return np.frombuffer(self.read(size + padding)[:size], dtype or stated)


# Opens a variable's stream again, at a position in it.
Reopen = Callable[[int], AbstractContextManager[_Stream]]


def _in_stream_file(path: Path, order: str) -> Arrays:
    @contextmanager
    def opened(start: int, compressed: bool, position: int) -> Iterator[_Stream]:
        with open(path, "rb") as file:
            file.seek(start)
            stream = _Stream(file, order, compressed)
            stream.skip_to(position)
            yield stream

    with open(path, "rb") as file:
        file.seek(_FILE_HEADER)
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "II", tag)
            if kind in (_MATRIX, _COMPRESSED):
                reopen = partial(opened, file.tell(), kind == _COMPRESSED)
                with reopen(8 * (kind == _COMPRESSED)) as stream:  # past the tag inside
                    yield from _in_matrix(stream, reopen, "")
            file.seek(size, io.SEEK_CUR)


def _in_matrix(stream: _Stream, reopen: Reopen, name: str) -> Arrays:
    """The numeric arrays in the matrix element at which the stream stands."""
    flags = int(stream.element()[0])
    kind = flags & 0xFF
    if kind not in (_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, *_NUMERIC_CLASSES):
        return
    shape = tuple(stream.element().tolist())
    name += stream.element().tobytes().decode("ascii", "replace")
    if not name or 0 in shape:
        return
    if kind == _SPARSE_CLASS:
        rows, starts = stream.element(), stream.element()
        values = stream.element("u1" if flags & _LOGICAL_FLAG else None)
        values = values if not flags & _LOGICAL_FLAG else np.ones(len(rows))
        values = values + 1j * stream.element() if flags & _COMPLEX_FLAG else values
        yield name, _sparse(shape[0], rows, starts, values)
    elif kind in _NUMERIC_CLASSES:
        yield name, reversed_axes(_numbers(stream, reopen, shape[::-1], flags & _COMPLEX_FLAG))
    else:
        for member in _members(stream, name, kind, int(np.prod(shape))):
            size = stream.tag()[1]
            end = stream.position + size
            if size:
                yield from _in_matrix(stream, reopen, member)
            stream.skip_to(end)


def _numbers(stream: _Stream, reopen: Reopen, shape: tuple[int, ...], is_complex: int) -> Lazy:
    """All the imaginary parts follow the real ones."""
    dtype, size, padding = stream.tag()
    real = streamed(partial(reopen, stream.position), shape, dtype)
    if not is_complex:
        return real
    stream.skip_to(stream.position + size + padding)
    dtype = stream.tag()[0]
    imaginary = streamed(partial(reopen, stream.position), shape, dtype)
    return Lazy(shape, lambda block: real[block] + 1j * imaginary[block], np.dtype(complex))


def _members(stream: _Stream, name: str, kind: int, count: int) -> list[str]:
    if kind == _CELL_CLASS:
        return [f"{name}{{{index + 1}}}" for index in range(count)]
    width = int(stream.element()[0])
    fields = [field.partition(b"\0")[0].decode() for field in stream.element(f"S{max(width, 1)}")]
    entries = [name] if count == 1 else [f"{name}({index + 1})" for index in range(count)]
    return [f"{entry}.{field}" for entry in entries for field in fields]
