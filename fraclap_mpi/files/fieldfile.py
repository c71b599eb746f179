"""Fields that users bring in files. Each rank reads its own block and no more."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files import hdf5
from fraclap_mpi.files.formats.matlab import open_matlab
from fraclap_mpi.files.formats.npy import open_npy
from fraclap_mpi.files.formats.table import TextTable
from fraclap_mpi.files.readers import choose_array, open_image
from fraclap_mpi.grid.arrays import Transposed, block_of_array
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, format_shape

_IMAGE_MARKS = (
    b"\x89PNG",
    b"\xff\xd8\xff",
    b"GIF8",
    b"BM",
    b"II*\0",
    b"MM\0*",
    b"P1",
    b"P4",
    b"P5",
)


@dataclass(frozen=True)
class FieldFile:
    """An array in a .npy, HDF5, MATLAB, text or image file, or an earlier run's solution.

    `dataset` picks among several arrays. `axes` names the file's axes in their order where
    that is not "xy" or "xyz": "yx" for an array with a row for each y.
    """

    path: str | os.PathLike[str]
    dataset: str | None = None
    axes: str | None = None

    def read(self, mesh: Mesh, block: Block, name: str) -> Array:
        path = Path(self.path)
        try:
            if path.is_dir():
                path = _solution_in(path)
            with self._open(path) as (array, stored_on):
                if stored_on is not None:
                    if self.axes not in (None, AXES[: mesh.ndim]):
                        raise InputError("A run's result knows its own axes. Leave out `axes`.")
                    return _resampled(array, stored_on, mesh, block)
                if self.axes is not None:
                    array = Transposed(array, self._axis_order(mesh, len(array.shape)))
                return block_of_array(array, mesh, block, "The array")
        except FileNotFoundError:
            raise InputError(f"{name}: {path} does not exist. Check the path.") from None
        except (OSError, ValueError, EOFError, zlib.error) as error:
            raise InputError(f"{name}: cannot use {path}. {error}") from None

    @contextmanager
    def _open(self, path: Path) -> Iterator[tuple[Any, Mesh | None]]:
        """The array, unread, and its mesh if we wrote it. The content tells the format."""
        with open(path, "rb") as file:
            head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            yield open_npy(path), None
        elif head.startswith((b"PK\x03\x04", b"\x80")):
            raise InputError("Archives and pickles are not read. Save the array with numpy.save.")
        elif head.startswith(b"MATLAB 5"):
            yield open_matlab(path, self.dataset), None
        elif head.startswith(_IMAGE_MARKS):
            yield open_image(path), None
        elif hdf5.load_h5py().is_hdf5(path):
            with hdf5.open_file(path) as file:
                mesh = hdf5.stored_mesh(file)
                array = choose_array(_datasets(file), self.dataset or ("u" if mesh else None))
                if head.startswith(b"MATLAB"):  # version 7.3 stores the axes in reverse
                    array = Transposed(array, range(array.ndim)[::-1])
                yield array, mesh
        else:
            yield TextTable(path), None

    def _axis_order(self, mesh: Mesh, ndim: int) -> list[int]:
        names, order = AXES[: mesh.ndim], str(self.axes).lower()
        if sorted(order) != sorted(names) or ndim != mesh.ndim:
            raise InputError(
                f"axes = '{self.axes}' must name each of {', '.join(names)} once, and the array "
                f"must have as many axes: it has {ndim}."
            )
        return [order.index(name) for name in names]


def _solution_in(directory: Path) -> Path:
    """While a run is being extended, its solution.h5 is still the one of its earlier end."""
    summary = directory / "summary.json"
    if summary.exists() and json.loads(summary.read_text()).get("status") != "finished":
        raise InputError("That run has not finished. Resume it, or name one of its .h5 files.")
    return directory / "solution.h5"


def _datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(lambda name, item: found.update({name: item}))
    return {name: item for name, item in found.items() if getattr(item, "shape", None)}


def _resampled(dataset: Any, old: Mesh, new: Mesh, block: Block) -> Array:
    """Multilinear interpolation of a stored solution, which has its far field beyond its box."""
    if dataset.shape != old.shape or old.ndim != new.ndim:
        raise InputError(
            f"It holds {format_shape(dataset.shape)} values, and the grid has "
            f"{format_shape(new.shape)} nodes. The number of axes must agree."
        )
    if (old.box, old.n) == (new.box, new.n):
        return np.asarray(dataset[block], np.float64)
    far_field = float(dataset.file.attrs.get("far_field", 0))
    # Positions count nodes of the old grid, whose boundary nodes are −1 and `count`.
    positions = [
        np.clip((new.axis(axis, nodes) - old.box[axis][0]) / old.h - 1, -1, old.shape[axis])
        for axis, nodes in enumerate(block)
    ]
    spans = [
        slice(int(np.clip(p[0], 0, count - 1)), int(np.clip(p[-1] + 2, 1, count)))
        for p, count in zip(positions, old.shape, strict=True)
    ]
    rows = []
    for x in positions[0]:  # plane by plane, since the old grid may be far finer
        first = int(np.clip(x, 0, old.shape[0] - 1))
        near = (slice(first, min(first + 2, old.shape[0])), *spans[1:])
        values = np.pad(dataset[near] - far_field, 1)
        for axis, (position, span) in enumerate(zip([x[None], *positions[1:]], near, strict=True)):
            values = _interpolated(values, axis, position - span.start + 1)
        rows.append(values)
    return far_field + np.concatenate(rows)


def _interpolated(values: Array, axis: int, position: Array) -> Array:
    left = np.minimum(position.astype(int), values.shape[axis] - 2)
    weight = (position - left).reshape((-1,) + (1,) * (values.ndim - axis - 1))
    return (1 - weight) * values.take(left, axis) + weight * values.take(left + 1, axis)
