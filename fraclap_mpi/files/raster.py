"""`Raster`, which every reader returns: an array that is still on disk, and its axes."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array, Block, BlockReader, Mesh, shape_of

# An axis's letter, perhaps with a prefix (nx, grid_x) or a suffix (xx, xs, x_km, x_coord).
_AXIS_NAME = re.compile(
    r"(?:[ni]|(?:grid|dim|coord|pos)_?)?([xyz])"
    r"(?:\1|[sc]|_[cmk]?m|[-_ ]?(?:coord|pos|axis|grid).*)?"
)
_GEOGRAPHIC = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}

# Opens a binary stream anew at each call.
StreamOpener = Callable[[], AbstractContextManager[Any]]


@dataclass
class ReadRequest:
    """What a format's reader needs to know besides the path."""

    mesh: Mesh
    dataset: str | None  # the user's choice among several arrays, columns or sheets
    as_mask: bool  # whether the file describes a domain
    files: ExitStack  # closes the files that the reader opens, once the block has been read


@dataclass
class Axis:
    """The name and the coordinates of one axis of an array, as far as the file gives them."""

    name: str | None = None
    coordinates: Array | None = None


@dataclass
class Raster:
    """A file's array of values on a rectangular grid, with a description of each axis.

    `values` need only have `shape` and `dtype`, and read a block when it is indexed by one.
    """

    values: Any
    axes: Sequence[Axis] = ()
    is_image: bool = False  # an image has no coordinates, and spans the box
    is_stored_result: bool = False  # a run's result, whose outermost values hold beyond them too

    def __post_init__(self) -> None:
        self.axes = self.axes or [Axis() for _ in self.values.shape]

    def transposed(self, order: Sequence[int]) -> Raster:
        """Return the raster with its axes permuted, as by `numpy.transpose`. Nothing is read."""
        axes = [self.axes[index] for index in order]
        return replace(self, values=_transposed(self.values, order), axes=axes)

    def squeezed(self, axis: int) -> Raster:
        """Return the raster without an axis of length 1. Nothing is read."""
        values, shape = self.values, self.values.shape

        def read(block: Block) -> Array:
            return np.asarray(values[(*block[:axis], slice(0, 1), *block[axis:])]).squeeze(axis)

        array = LazyArray((*shape[:axis], *shape[axis + 1 :]), read, values.dtype)
        return replace(self, values=array, axes=[*self.axes[:axis], *self.axes[axis + 1 :]])


@dataclass
class LazyArray:
    """An array that calls `read` for its values whenever it is indexed by a tuple of slices."""

    shape: tuple[int, ...]
    read: BlockReader
    dtype: np.dtype = field(default_factory=lambda: np.dtype(float))

    def __getitem__(self, block: Block) -> Array:
        return self.read(block)


def streamed_array(
    open_stream: StreamOpener, shape: tuple[int, ...], dtype: np.dtype, can_seek: bool = False
) -> LazyArray:
    """Return a lazy array over a stream of raw values in C order, which `open_stream` opens.

    It is read a few planes at a time, a plane being the values with one first index. A stream that
    cannot seek, such as a compressed one, is read from its start.
    """
    plane_bytes = math.prod(shape[1:]) * dtype.itemsize
    step = max(1, 2**16 // max(plane_bytes, 1))

    def read(block: Block) -> Array:
        """Pass over the planes up to the block's last, and keep the block's part of each."""
        values = np.empty(shape_of(block), dtype)
        wanted = block[0]
        with open_stream() as stream:
            if can_seek:
                stream.seek(wanted.start * plane_bytes, os.SEEK_CUR)
            for start in range(wanted.start if can_seek else 0, wanted.stop, step):
                count = min(step, wanted.stop - start)
                data = stream.read(count * plane_bytes)
                if len(data) < count * plane_bytes:
                    raise InputError("The file is cut short. Save it again.")
                if (first := max(wanted.start - start, 0)) < count:
                    planes = np.frombuffer(data, dtype).reshape(count, *shape[1:])
                    target = slice(start + first - wanted.start, start + count - wanted.start)
                    values[target] = planes[(slice(first, None), *block[1:])]
        return values

    return LazyArray(shape, read, dtype)


def _transposed(array: Any, order: Sequence[int]) -> LazyArray:
    """Return a lazy `array.transpose(order)` of an array on disk."""

    def read(block: Block) -> Array:
        stored = tuple(block[order.index(axis)] for axis in range(len(block)))
        return np.transpose(array[stored], order)

    return LazyArray(tuple(array.shape[axis] for axis in order), read, array.dtype)


def reversed_axes(array: Any) -> LazyArray:
    """Return a lazy view with the axes reversed, which turns Fortran order into C order."""
    return _transposed(array, range(len(array.shape))[::-1])


def lazy_sparse(matrix: Any) -> LazyArray:
    """Wrap a SciPy sparse matrix so that only the block that is read becomes dense."""
    rows = matrix.tocsr()
    return LazyArray(rows.shape, lambda block: rows[block].toarray(), rows.dtype)


def axis_letter(name: str | None) -> str | None:
    """Return x, y or z for an axis's name such as "X", "nx", "y (m)" or "lon", or else None."""
    word = re.sub(r"\s*[(\[].*", "", (name or "").lower()).strip()
    found = _AXIS_NAME.fullmatch(word)
    return found[1] if found else _GEOGRAPHIC.get(word)


def ambiguity(kind: str, names: Collection[str]) -> InputError:
    """Make the error for a file in which the field could be any of several arrays or columns."""
    problem = f"It holds {len(names)} {kind} that could be meant ({', '.join(names)})."
    return InputError(f'{problem} Name one with dataset = "...".')
