"""Reading and writing MATLAB's .mat files.

Version 4 is read by SciPy, and version 7.3 is HDF5. Versions 5 to 7 share one format, which is
parsed here as a stream, since SciPy would load whole arrays. It consists of *elements*: a *tag*
with the type and the size, and then the data, padded to a multiple of 8 bytes.
"""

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
from fraclap_mpi.files import raster
from fraclap_mpi.files.raster import LazyArray, Raster, ReadRequest, reversed_axes, streamed_array
from fraclap_mpi.files.streams import is_complex_field, raw_bytes
from fraclap_mpi.files.variables import Variable, raster_from_variables
from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.mesh import AXES, Array, BlockReader, Mesh
from fraclap_mpi.storage import hdf5

# Codes from MathWorks' "MAT-File Format".
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15
_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, _DOUBLE_CLASS = 1, 2, 5, 6
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 128
# The header's last bytes: the version, 1 for 5 to 7 or 2 for 7.3, and a mark of the byte order.
_VERSION_FIELDS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")

NamedArrays = Iterator[tuple[str, Any]]


def recognises(path: Path, head: bytes) -> bool:
    """Tell from its name and its first bytes whether a file is a MAT-file."""
    # Version 4 has no signature, but starts with a number below 5000, in either byte order.
    is_version_4 = path.suffix == ".mat" and head[:4].count(0) >= 2
    # The header's text is free, and need not name the version.
    has_header = head[124:128] in _VERSION_FIELDS or head.startswith((b"MATLAB 5", b"MATLAB 7.3"))
    return has_header or is_version_4


def read(path: Path, request: ReadRequest) -> Raster:
    """Open an array in a MAT-file. A struct's fields are named `s.name`, and cells `c{1}`."""
    from scipy.io.matlab import matfile_version

    with open(path, "rb") as file:
        head = file.read(_HEADER_BYTES)
    version = 2 if head.startswith(b"MATLAB 7.3") else matfile_version(path, appendmat=False)[0]
    if version == 2:
        arrays = _arrays_in_hdf5(request.files.enter_context(hdf5.open_file(path)), "")
    elif version == 1:
        arrays = _arrays_in_version_5(path, "<" if head[-2:] == b"IM" else ">")
    else:
        arrays = _arrays_in_version_4(path)
    dataset = request.dataset and request.dataset.lstrip("/").replace("/", ".")
    return raster_from_variables({name: Variable(array) for name, array in arrays}, dataset)


def encode(mesh: Mesh, read_block: BlockReader) -> Iterator[bytes]:
    """Yield a version 5 MAT-file with the vectors x, y, z and the field u(ix, iy, iz).

    SciPy encodes the vectors. It would need the field whole, so that is encoded here.
    """
    from scipy.io import savemat

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = [lambda block: read_block(block).real]
    flags = _DOUBLE_CLASS
    if is_complex_field(mesh, read_block):
        parts.append(lambda block: read_block(block).imag)
        flags |= _COMPLEX_FLAG
    if 8 * len(parts) * mesh.size > 2**31 - 2**8:
        raise InputError("A .mat file takes arrays up to 2 GiB. Save it as .h5, for h5read.")
    start = io.BytesIO()
    savemat(start, {AXES[axis]: mesh.axis(axis) for axis in range(mesh.ndim)}, oned_as="column")
    header = element(_UINT32, struct.pack("=II", flags, 0))
    header += element(_INT32, np.array((*mesh.shape, 1)[: max(mesh.ndim, 2)], "=i4").tobytes())
    header += element(_INT8, b"u")
    size = len(header) + len(parts) * (8 + 8 * mesh.size)
    yield start.getvalue() + struct.pack("=II", _MATRIX, size) + header
    for read_part in parts:
        yield struct.pack("=II", _DOUBLE, 8 * mesh.size)
        yield from raw_bytes(mesh, read_part, "=f8", x_fastest=True)


def _arrays_in_version_4(path: Path) -> NamedArrays:
    """Yield the names and values of a version 4 file's numeric arrays, which are loaded whole."""
    from scipy.io import loadmat

    for name, array in loadmat(path).items():
        if hasattr(array, "tocsr") or (isinstance(array, np.ndarray) and array.dtype.kind != "U"):
            yield name, array if isinstance(array, np.ndarray) else raster.lazy_sparse(array)


def _arrays_in_hdf5(group: Any, prefix: str) -> NamedArrays:
    """Yield the numeric arrays in a group of a version 7.3 file, with `prefix` on their names.

    The file stores each array with its axes reversed.
    """
    for name, item in group.items():
        # An object, such as a string or a date, is stored as numbers that only refer to it.
        is_object = "MATLAB_object_decode" in item.attrs
        if (
            name.startswith("#")
            or is_object
            or item.attrs.get("MATLAB_class") in (b"char", b"cell")
        ):
            continue
        if "MATLAB_sparse" in item.attrs:
            rows, values = (item[k][...] if k in item else np.empty(0, int) for k in ("ir", "data"))
            height = int(item.attrs["MATLAB_sparse"])
            yield prefix + name, _csc_array(height, rows, item["jc"][...], values)
        elif hasattr(item, "items"):
            yield from _arrays_in_hdf5(item, f"{prefix}{name}.")
        elif item.shape and "MATLAB_empty" not in item.attrs:
            yield prefix + name, reversed_axes(item)


def _csc_array(height: int, rows: Array, starts: Array, values: Array) -> Any:
    """Make a lazy array from MATLAB's compressed sparse columns, which begin at `starts`."""
    from scipy.sparse import csc_matrix

    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    count = int(starts[-1])
    values = values[:count].astype(float_or_complex(values.dtype))
    parts = values, rows[:count].astype(np.int64), starts.astype(np.int64)
    return raster.lazy_sparse(csc_matrix(parts, shape=(height, len(starts) - 1)))


class _ElementStream:
    """A forward-only reader of one variable in a MAT-file, which decompresses it if need be."""

    def __init__(self, file: BinaryIO, byte_order: str, compressed: bool) -> None:
        self._file, self.byte_order = file, byte_order
        self.position = 0  # in the decompressed bytes
        self._inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        """Return the next `count` bytes, or raise an error if the file ends before them."""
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
        """Read and discard the bytes up to a later position."""
        while self.position < position:
            self.read(min(position - self.position, 2**16))

    def tag(self) -> tuple[np.dtype, int, int]:
        """Read the header of the next MAT-file data element: its dtype, bytes and padding bytes."""
        (kind,) = struct.unpack(self.byte_order + "I", self.read(4))
        if size := kind >> 16:  # a small element keeps its size in the same word
            kind, padding = kind & 0xFFFF, 4 - size
        else:
            (size,) = struct.unpack(self.byte_order + "I", self.read(4))
            padding = -size % 8
        return np.dtype(self.byte_order + _NUMBER_TYPES.get(kind, "u1")), size, padding

    def element(self, dtype: str | None = None) -> Array:
        """Read the next element whole, as a vector of `dtype` or else of the type in its tag."""
        stated, size, padding = self.tag()
        return np.frombuffer(self.read(size + padding)[:size], dtype or stated)


# Opens a variable's stream again, at a position in it.
Reopen = Callable[[int], AbstractContextManager[_ElementStream]]


def _arrays_in_version_5(path: Path, byte_order: str) -> NamedArrays:
    """Yield the numeric arrays in a file of version 5 to 7, with their names."""

    @contextmanager
    def opened(start: int, compressed: bool, position: int) -> Iterator[_ElementStream]:
        """Open the variable at byte `start` of the file, and skip to a position within it."""
        with open(path, "rb") as file:
            file.seek(start)
            stream = _ElementStream(file, byte_order, compressed)
            stream.skip_to(position)
            yield stream

    with open(path, "rb") as file:
        file.seek(_HEADER_BYTES)
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(byte_order + "II", tag)
            if kind in (_MATRIX, _COMPRESSED):
                reopen = partial(opened, file.tell(), kind == _COMPRESSED)
                # Compressed data starts with the matrix's own tag of 8 bytes.
                with reopen(8 if kind == _COMPRESSED else 0) as stream:
                    yield from _arrays_in_matrix(stream, reopen, "")
            file.seek(size, io.SEEK_CUR)


def _arrays_in_matrix(stream: _ElementStream, reopen: Reopen, name: str) -> NamedArrays:
    """Yield the numeric arrays in the matrix element that comes next, and in its members."""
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
        values = np.ones(len(rows)) if flags & _LOGICAL_FLAG else values
        values = values + 1j * stream.element() if flags & _COMPLEX_FLAG else values
        yield name, _csc_array(shape[0], rows, starts, values)
    elif kind in _NUMERIC_CLASSES:
        array = _numeric_array(stream, reopen, shape[::-1], flags & _COMPLEX_FLAG)
        yield name, reversed_axes(array)
    else:
        for member in _member_names(stream, name, kind, int(np.prod(shape))):
            size = stream.tag()[1]
            end = stream.position + size
            if size:
                yield from _arrays_in_matrix(stream, reopen, member)
            stream.skip_to(end)


def _numeric_array(
    stream: _ElementStream, reopen: Reopen, shape: tuple[int, ...], is_complex: int
) -> LazyArray:
    """Return a lazy array over the next element, and that of its imaginary parts if complex."""
    dtype, size, padding = stream.tag()
    real = streamed_array(partial(reopen, stream.position), shape, dtype)
    if not is_complex:
        return real
    stream.skip_to(stream.position + size + padding)
    dtype = stream.tag()[0]
    imaginary = streamed_array(partial(reopen, stream.position), shape, dtype)
    return LazyArray(shape, lambda block: real[block] + 1j * imaginary[block], np.dtype(complex))


def _member_names(stream: _ElementStream, name: str, kind: int, count: int) -> list[str]:
    """Name a cell array's entries or a struct's fields, in the order in which they are stored."""
    if kind == _CELL_CLASS:
        return [f"{name}{{{index + 1}}}" for index in range(count)]
    width = int(stream.element()[0])
    fields = [field.partition(b"\0")[0].decode() for field in stream.element(f"S{max(width, 1)}")]
    entries = [name] if count == 1 else [f"{name}({index + 1})" for index in range(count)]
    return [f"{entry}.{field}" for entry in entries for field in fields]
