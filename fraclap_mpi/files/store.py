"""Writing distributed fields to one HDF5 file, and reading them back on any decomposition.

Rank 0 alone lays the file out, so metadata cannot differ between ranks. All ranks then fill in
their blocks with independent transfers: collective ones corrupt data on Open MPI before August
2024, and hang when the ranks' call counts differ.
"""

from __future__ import annotations

import errno
import functools
import json
import logging
import math
import os
import shutil
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import FraclapError, StorageError
from fraclap_mpi.files import atomic, hdf5
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import AXES, Array, Block, pieces, shifted
from fraclap_mpi.grid.noise import GOLDEN, scramble
from fraclap_mpi.parallel.collective import agreed, on_root
from fraclap_mpi.parallel.mpi import MPI

# 64 MiB a transfer, since MPI-IO fails at 2 GiB.
TRANSFER_ITEMS = 2**23
_CHECKSUM_ITEMS = 2**15
_HEADROOM = 2**17
# Open MPI 4 copies the path into a buffer of 256 bytes, and reads a colon as a driver's prefix.
_LONGEST_MPI_PATH = 200

# One block for a field, or a list of blocks for a stack of fields.
Blocks = Mapping[str, Array | Sequence[Array]]


def write_fields(
    path: str | os.PathLike[str],
    grid: Grid,
    fields: Blocks,
    *,
    inside: Array | None = None,
    attributes: Mapping[str, float] | None = None,
    by_mode: Mapping[str, Sequence[float]] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write checksummed fields, and publish the file once it has been read back. Collective.

    `by_mode` holds lists with one number for each field of a stack.
    """
    blocks = dict(_flattened(fields))
    sums = {key: _total(grid, _checksum(grid, block.__getitem__)) for key, block in blocks.items()}
    header = json.dumps({**(metadata or {}), "checksums": {_label(*k): v for k, v in sums.items()}})

    def lay_out(file: Any) -> None:
        file.attrs.update(attributes or {})
        file["metadata"] = np.bytes_(header)
        file["metadata"].attrs["crc32"] = np.uint32(zlib.crc32(header.encode()))
        axes = [_scale(file, AXES[axis], grid.axis(axis)) for axis in range(grid.ndim)]
        for name, value in fields.items():
            stack = [] if isinstance(value, np.ndarray) else [_mode_numbers(file, len(value))]
            _allocate(file, name, "f8", stack + axes)
        if inside is not None:
            _allocate(file, "inside", "u1", axes)
        for name, numbers in (by_mode or {}).items():
            _allocate(file, name, "f8", [file["mode"]])[...] = numbers

    def fill(file: Any) -> None:
        masks = {} if inside is None else {"inside": inside.view(np.uint8)}
        for (name, index), block in _flattened({**fields, **masks}):
            for piece in pieces(grid.local_shape, TRANSFER_ITEMS):
                file[name][index + shifted(piece, grid.local_slices)] = block[piece]

    with _new_file(Path(path), grid, len(blocks) + 0.125, lay_out, fill) as partial:
        with agreed(grid.comm), _hdf5_writing(path), hdf5.open_file(partial) as file:
            stored = {key: _checksum(grid, _reader(file[key[0]], key[1], grid)) for key in blocks}
        if {key: _total(grid, value) for key, value in stored.items()} != sums:
            raise StorageError(
                f"Cannot write {path}: it reads back with other values. The disk is full or "
                "faulty. Free some space, and run the same command again."
            )


def write_points(path: Path, grid: Grid) -> None:
    """Write every node's position, `points[ix, iy, iz, axis]`, for XDMF. Collective."""
    shape = (*grid.shape, max(grid.ndim, 2))

    def fill(file: Any) -> None:
        for piece in pieces(grid.local_shape, TRANSFER_ITEMS // 16):
            nodes = shifted(piece, grid.local_slices)
            axes = (*grid.coordinates_of(nodes), np.zeros(1))[: shape[-1]]
            file["points"][nodes] = np.stack(np.broadcast_arrays(*axes), axis=-1)

    with _new_file(path, grid, shape[-1], lambda file: _dataset(file, "points", shape, "f8"), fill):
        pass


def read_metadata(path: Path) -> dict[str, Any]:
    """What `write_fields` was given as metadata. For one rank to call."""
    with _reading(path), hdf5.open_file(path) as file:
        if hdf5.stored_mesh(file) is None:
            raise ValueError("it has no format version")
        header = bytes(file["metadata"][()])
        if zlib.crc32(header) != file["metadata"].attrs["crc32"]:
            raise ValueError("its metadata fails the checksum")
        metadata: dict[str, Any] = json.loads(header)
        return metadata


def read_fields(path: Path, grid: Grid, names: Collection[str] | None = None) -> dict[str, Any]:
    """This rank's blocks of some fields, or of all, checked against their sums. Collective."""
    sums = on_root(grid.comm, lambda: read_metadata(path))["checksums"]
    fields: dict[str, Any] = {}
    for label, expected in sums.items():
        name, _, number = label.partition("/")
        if names is not None and name not in names:
            continue
        block = np.empty(grid.local_shape)
        with agreed(grid.comm), _reading(path), hdf5.open_file(path) as file:
            read = _reader(file[name], (int(number),) if number else (), grid)
            for piece in pieces(grid.local_shape, TRANSFER_ITEMS):
                block[piece] = read(piece)
        if _total(grid, _checksum(grid, block.__getitem__)) != expected:
            raise StorageError(f"{path} is damaged: '{name}' fails its checksum.")
        fields[name] = [*fields.get(name, []), block] if number else block
    return fields


def read_inside(path: Path, grid: Grid) -> Array | None:
    """This rank's block of the domain's mask. Collective."""
    with agreed(grid.comm), _reading(path), hdf5.open_file(path) as file:
        inside = file["inside"][grid.local_slices] != 0 if "inside" in file else None
    return inside


@contextmanager
def _new_file(
    path: Path,
    grid: Grid,
    field_count: float,
    lay_out: Callable[[Any], object],
    fill: Callable[[Any], None],
) -> Iterator[Path]:
    """Write under a temporary name, let the caller check the file, and publish it."""
    comm = grid.comm
    partial = comm.bcast(atomic.partial_path(path))

    def create() -> None:
        with _hdf5_writing(path):
            _require_space(partial, math.ceil(8 * (field_count * grid.size + sum(grid.shape))))
            with hdf5.open_file(partial, "w") as file:
                file.attrs["format"] = np.bytes_(hdf5.FORMAT)
                file.attrs["format_version"] = hdf5.FORMAT_VERSION
                file.attrs.update(box=np.ravel(grid.box), n=grid.n, h=grid.h)
                lay_out(file)

    def publish() -> None:
        with atomic.writing(path):
            atomic.publish(partial, path)

    try:
        with grid.timers.phase("io"):
            on_root(comm, create)
            _fill_on_all_ranks(partial, path, comm, fill)
            with agreed(comm), atomic.writing(path):
                atomic.sync(partial)  # on every rank, since each node has a cache of its own
            yield partial
            on_root(comm, publish)
    finally:
        if comm.rank == 0:
            atomic.discard(partial)


def _fill_on_all_ranks(
    partial: Path, path: Path, comm: MPI.Comm, fill: Callable[[Any], None]
) -> None:
    obstacle = _obstacle_to_mpi_io(partial) if comm.size > 1 else "one rank"
    if obstacle is None:
        with agreed(comm), _hdf5_writing(path):
            # Closing is collective, and every rank gets there, also one whose write failed.
            with hdf5.load_h5py().File(partial, "r+", driver="mpio", comm=comm) as file:
                fill(file)
        return
    if comm.rank == 0 and comm.size > 1:
        _tell_once(f"{obstacle}, so the ranks write each file in turn. Results are the same.")
    for turn in range(comm.size):
        with agreed(comm), _hdf5_writing(path):
            if comm.rank == turn:
                with hdf5.open_file(partial, "r+") as file:
                    fill(file)


def _obstacle_to_mpi_io(partial: Path) -> str | None:
    if not hdf5.has_parallel_hdf5():
        return "h5py is built without MPI (`fraclap doctor` has the fix)"
    if len(os.fsencode(partial)) > _LONGEST_MPI_PATH or ":" in str(partial):
        return "MPI-IO cannot take a path that is this long or holds a colon"
    return None


@functools.cache
def _tell_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def _require_space(partial: Path, size: int) -> None:
    """Fail before HDF5 does, since it can crash when it cannot close a file."""
    if shutil.disk_usage(partial.parent).free < size + _HEADROOM:
        raise OSError(errno.ENOSPC, "")
    with open(partial, "wb") as file:
        file.truncate(size + _HEADROOM)  # meets `ulimit -f`


@contextmanager
def _hdf5_writing(path: str | os.PathLike[str]) -> Iterator[None]:
    with atomic.writing(path):
        try:
            yield
        except RuntimeError as error:  # how h5py reports a failed flush
            raise OSError(str(error)) from None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FraclapError:
        raise
    except Exception as error:  # h5py reports damage with half a dozen types
        raise StorageError(f"{path} is damaged: {error}.") from None


def _dataset(file: Any, name: str, shape: tuple[int, ...], dtype: str) -> Any:
    """A dataset whose space is fixed now, so that filling it changes no metadata."""
    h5py = hdf5.load_h5py()
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), kind, space, properties))


def _allocate(file: Any, name: str, dtype: str, scales: Sequence[Any]) -> Any:
    dataset = _dataset(file, name, tuple(len(scale) for scale in scales), dtype)
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)  # xarray takes its coordinates from these
    return dataset


def _scale(file: Any, name: str, values: Array) -> Any:
    file[name] = values
    file[name].make_scale(name)
    return file[name]


def _mode_numbers(file: Any, count: int) -> Any:
    return file["mode"] if "mode" in file else _scale(file, "mode", np.arange(1, count + 1))


def _flattened(fields: Blocks) -> Iterator[tuple[tuple[str, tuple[int, ...]], Array]]:
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            yield (name, ()), value
        else:
            yield from (((name, (index,)), block) for index, block in enumerate(value))


def _label(name: str, index: tuple[int, ...]) -> str:
    return "/".join([name, *map(str, index)])


def _reader(dataset: Any, index: tuple[int, ...], grid: Grid) -> Callable[[Block], Array]:
    return lambda piece: dataset[index + shifted(piece, grid.local_slices)]


def _checksum(grid: Grid, read: Callable[[Block], Array]) -> int:
    """Σ scramble(bits + GOLDEN·(position + 1)) mod 2^64, which no decomposition changes."""
    total = 0
    strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)]
    for piece in pieces(grid.local_shape, _CHECKSUM_ITEMS):
        nodes = shifted(piece, grid.local_slices)
        indices = np.ix_(*(np.arange(n.start, n.stop, dtype=np.uint64) for n in nodes))
        offsets = (i * np.uint64(step) * GOLDEN for i, step in zip(indices, strides, strict=True))
        bits = np.asarray(read(piece), np.float64).view(np.uint64) + sum(offsets, GOLDEN)
        total += int(scramble(bits).sum())
    return total


def _total(grid: Grid, partial_sum: int) -> int:
    return int(grid.comm.allreduce(partial_sum)) % 2**64
