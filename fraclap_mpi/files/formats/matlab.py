"""MATLAB files of versions 5 to 7, read as a stream. SciPy's reader loads whole arrays."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.readers import choose_array
from fraclap_mpi.files.streams import Pick, raw_bytes
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, shape_of

# Codes from MathWorks' "MAT-File Format".
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_FILE_HEADER = 128
_INT8, _INT32, _UINT32, _DOUBLE, _DOUBLE_CLASS = 1, 5, 6, 9, 6


def open_matlab(path: Path, name: str | None) -> Any:
    variables = {}
    with open(path, "rb") as file:
        order = "<" if file.read(_FILE_HEADER)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "II", tag)
            start = file.tell()
            if kind in (_MATRIX, _COMPRESSED):
                variable = _Variable(path, start, order, kind == _COMPRESSED)
                if variable.name:
                    variables[variable.name] = variable
            file.seek(start + size)
    return choose_array(variables, name)


def encode(mesh: Mesh, pick: Pick) -> Iterator[bytes]:
    """The vectors x, y, z by SciPy, and then u(ix, iy, iz), which SciPy would need whole."""
    from scipy.io import savemat

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    if 8 * mesh.size > 2**31 - 2**8:
        raise InputError("A .mat file takes arrays up to 2 GiB. Save it as .h5, for h5read.")
    start = io.BytesIO()
    savemat(start, {AXES[axis]: mesh.axis(axis) for axis in range(mesh.ndim)}, oned_as="column")
    header = element(_UINT32, struct.pack("=II", _DOUBLE_CLASS, 0))
    header += element(_INT32, np.array((*mesh.shape, 1)[: max(mesh.ndim, 2)], "=i4").tobytes())
    header += element(_INT8, b"u") + struct.pack("=II", _DOUBLE, 8 * mesh.size)
    yield start.getvalue() + struct.pack("=II", _MATRIX, len(header) + 8 * mesh.size) + header
    yield from raw_bytes(mesh, pick, "=f8", x_fastest=True)


class _Stream:
    """The elements of one variable, inflated on the way if need be."""

    def __init__(self, file: BinaryIO, start: int, order: str, compressed: bool) -> None:
        file.seek(start)
        self._file, self._order = file, order
        self._inflater = zlib.decompressobj() if compressed else None
        if compressed:
            self.read(8)  # the tag of the matrix inside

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
        return data

    def tag(self) -> tuple[int, int, int]:
        """The next element's type, its size, and the padding after it."""
        (word,) = struct.unpack(self._order + "I", self.read(4))
        if word >> 16:  # a small element keeps its size in the same word
            return word & 0xFFFF, word >> 16, 4 - (word >> 16)
        (size,) = struct.unpack(self._order + "I", self.read(4))
        return word, size, -size % 8

    def element(self) -> bytes:
        _, size, padding = self.tag()
        return self.read(size + padding)[:size]


class _Variable:
    """A numeric array. Any other kind of variable gets no name."""

    def __init__(self, path: Path, start: int, order: str, compressed: bool) -> None:
        self._path, self._place = path, (start, order, compressed)
        self.name = ""
        with open(path, "rb") as file:
            self._read_header(_Stream(file, *self._place))

    def _read_header(self, stream: _Stream) -> None:
        order = self._place[1]
        flags = int(np.frombuffer(stream.element(), order + "u4")[0])
        if flags & 0xFF not in _NUMERIC_CLASSES:
            return
        self.shape = tuple(np.frombuffer(stream.element(), order + "i4").tolist())
        self.name = stream.element().decode("ascii", "replace")
        stored = order + _NUMBER_TYPES.get(stream.tag()[0], "V1")
        self.dtype = np.dtype(complex if flags & _COMPLEX_FLAG else stored)

    def __getitem__(self, block: Block) -> Array:
        values, plane = np.empty(shape_of(block)), self.shape[:-1]
        with open(self._path, "rb") as file:
            stream = _Stream(file, *self._place)
            self._read_header(stream)
            for index in range(block[-1].stop):  # the last axis varies slowest
                data = stream.read(math.prod(plane) * self.dtype.itemsize)
                if index >= block[-1].start:
                    layer = np.frombuffer(data, self.dtype).reshape(plane, order="F")
                    values[..., index - block[-1].start] = layer[block[:-1]]
        return values
