"""What every reader gives: an array that is still on disk, with all that the file says of it."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.arrays import Transposed
from fraclap_mpi.grid.mesh import Array, Block, Mesh, shape_of

_AXIS_NAME = re.compile(
    r"(?:[ni]|(?:grid|dim|coord|pos)_?)?([xyz])"
    r"(?:\1|[sc]|_[cmk]?m|[-_ ]?(?:coord|pos|axis|grid).*)?"
)
_GEOGRAPHIC = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


@dataclass
class Request:
    """What a reader is asked for. `files` closes what it opens, once the block has been read."""

    mesh: Mesh
    dataset: str | None
    as_mask: bool
    files: ExitStack = field(default_factory=ExitStack)


@dataclass
class Axis:
    name: str | None = None
    coordinates: Array | None = None


@dataclass
class Raster:
    """`values` has `shape` and `dtype`, and reads a block when it is indexed by one."""

    values: Any
    axes: Sequence[Axis] = ()
    is_picture: bool = False  # it spans the box
    far_field: float | None = None  # its value beyond its outermost coordinates

    def __post_init__(self) -> None:
        self.axes = self.axes or [Axis() for _ in self.values.shape]

    def transposed(self, order: Sequence[int]) -> Raster:
        axes = [self.axes[index] for index in order]
        return replace(self, values=Transposed(self.values, order), axes=axes)

    def without(self, axis: int) -> Raster:
        """An axis of length 1."""
        values, shape = self.values, self.values.shape

        def read(block: Block) -> Array:
            return np.asarray(values[(*block[:axis], slice(0, 1), *block[axis:])]).squeeze(axis)

        fewer = Lazy((*shape[:axis], *shape[axis + 1 :]), read, values.dtype)
        return replace(self, values=fewer, axes=[*self.axes[:axis], *self.axes[axis + 1 :]])


@dataclass
class Lazy:
    shape: tuple[int, ...]
    read: Callable[[Block], Array]
    dtype: np.dtype = field(default_factory=lambda: np.dtype(float))

    def __getitem__(self, block: Block) -> Array:
        return self.read(block)


def streamed(
    opening: Callable[[], AbstractContextManager[Any]],
    shape: tuple[int, ...],
    dtype: np.dtype,
    can_seek: bool = False,
) -> Lazy:
    """An array in C's order, read a few planes at a time. A compressed one cannot seek."""
    plane = math.prod(shape[1:]) * dtype.itemsize
    step = max(1, 2**16 // max(plane, 1))

    def read(block: Block) -> Array:
        values, wanted = np.empty(shape_of(block), dtype), block[0]
        with opening() as stream:
            if can_seek:
                stream.seek(wanted.start * plane, os.SEEK_CUR)
            for start in range(wanted.start * can_seek, wanted.stop, step):
                count = min(step, wanted.stop - start)
                data = stream.read(count * plane)
                if len(data) < count * plane:
                    raise InputError("The file is cut short. Save it again.")
                if (first := max(wanted.start - start, 0)) < count:
                    planes = np.frombuffer(data, dtype).reshape(count, *shape[1:])
                    target = slice(start + first - wanted.start, start + count - wanted.start)
                    values[target] = planes[(slice(first, None), *block[1:])]
        return values

    return Lazy(shape, read, dtype)


def reversed_axes(array: Any) -> Transposed:
    return Transposed(array, range(len(array.shape))[::-1])


def sparse(matrix: Any) -> Lazy:
    """One of SciPy's, of which only the block becomes dense."""
    rows = matrix.tocsr()
    return Lazy(rows.shape, lambda block: rows[block].toarray(), rows.dtype)


def axis_letter(name: str | None) -> str | None:
    """x, y or z, for names such as "X", "nx", "x_coord", "y (m)" and "lon"."""
    word = re.sub(r"\s*[(\[].*", "", (name or "").lower()).strip()
    found = _AXIS_NAME.fullmatch(word)
    return found[1] if found else _GEOGRAPHIC.get(word)
