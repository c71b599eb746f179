"""One HDF5 file that all ranks fill, whatever the file system does to some of them.

Rank 0 alone lays the file out, so metadata cannot differ between ranks. Each rank then opens it
through MPI-IO on its own, and writes its block. Nothing there is collective: Open MPI before August
2024 corrupts collective writes, and a collective open hangs if it fails on one host.
"""

from __future__ import annotations

import errno
import io
import itertools
import os
import shutil
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.parallel.collective import collective_errors, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage import atomic, file_system, hdf5

_HEADROOM = 2**17
# Open MPI 4 copies the path into a buffer of 256 bytes, and reads a colon as a driver's prefix.
_LONGEST_MPI_PATH = 200

# A dataset's name, a block of it, and the values there.
Part = tuple[str, Block, Array]


@dataclass
class Content:
    lay_out: Callable[[Any], object]  # makes the datasets in an open file, on rank 0
    parts: Callable[[], Iterable[Part]]  # this rank's


def write(path: Path, comm: MPI.Comm, content: Content) -> None:
    """Write under a hidden name, sync, check and publish. Collective."""
    obstacle = _obstacle_to_mpi_io(atomic.partial_path(path))
    if obstacle and comm.size > 1:
        atomic.tell_once(f"{obstacle}, so the ranks write each file in turn. Results are the same.")
    attempts = itertools.count()

    def once() -> None:
        # MPI-IO hides the cause of a failure, so further attempts go without it.
        at_once = next(attempts) == 0 and comm.size > 1 and not obstacle
        with hidden_until_whole(path, comm) as partial:
            places = on_root(comm, lambda: _create(partial, path, content.lay_out))
            require_shared(partial, comm, lambda: file_system.exists(partial), path.parent)
            if at_once:
                with collective_errors(comm), file_system.reporting("write", path):
                    _fill_by_mpi_io(partial, content.parts())
            for turn in range(0 if at_once else comm.size):
                with collective_errors(comm), file_system.reporting("write", path):
                    if turn == comm.rank:
                        _fill_plainly(partial, places, content.parts())
            with collective_errors(comm), file_system.reporting("write", path):
                atomic.sync(partial)  # on every rank, since each node has a cache of its own
            with collective_errors(comm), file_system.reporting("write", path):
                _read_back(partial, content.parts())

    file_system.persist(once)


@contextmanager
def hidden_until_whole(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A name to write under, which becomes `path` if the body succeeds. Collective."""
    partial: Path = comm.bcast(atomic.partial_path(path))
    try:
        yield partial
        on_root(comm, lambda: atomic.publish(partial, path))
    except FraclapError:
        on_root(comm, lambda: file_system.discard(partial))
        raise


def require_shared(path: Path, comm: MPI.Comm, is_seen: Callable[[], bool], folder: Path) -> None:
    """Every rank must see what rank 0 has just written, which NFS shows late. Collective."""

    def look() -> None:
        if comm.rank and not is_seen():
            raise FileNotFoundError(errno.ENOENT, "")

    with collective_errors(comm):
        try:
            file_system.attempt("read", path, look, passing=[errno.ENOENT])
        except file_system.SystemFault as fault:
            if fault.code != errno.ENOENT:
                raise
            raise InputError(
                f"Rank {comm.rank} on {socket.gethostname()} does not see what rank 0 writes in "
                f"{folder}, so that directory is local to one host. Choose one on a file system "
                "that all nodes share."
            ) from None


class _Sketch(io.RawIOBase):
    """A file in memory that keeps only what is written. HDF5 can crash when a write fails."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(self.writes[-1][1])
        self.size = max(self.size, self._position)
        return len(self.writes[-1][1])

    def readinto(self, buffer: Any) -> int:
        start, found = self._position, bytearray(len(buffer))
        for offset, data in self.writes:
            low, high = max(offset, start), min(offset + len(data), start + len(found))
            if low < high:
                found[low - start : high - start] = data[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = found
        self._position += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


# By dataset: where its values start in the file, and its shape.
Places = dict[str, tuple[int, tuple[int, ...]]]


def _create(partial: Path, path: Path, lay_out: Callable[[Any], object]) -> Places:
    sketch = _Sketch()
    with hdf5.load_h5py().File(sketch, "w") as file:
        lay_out(file)
        places = {name: (item.id.get_offset(), item.shape) for name, item in file.items()}
    with file_system.reporting("write", path):
        _require_space(partial, sketch.size)
        with file_system.opened(partial, os.O_WRONLY | os.O_CREAT) as descriptor:
            os.ftruncate(descriptor, sketch.size)  # meets `ulimit -f`
            for offset, data in sketch.writes:
                file_system.write_fully(descriptor, data, offset)
    return places


def _require_space(partial: Path, size: int) -> None:
    usage = shutil.disk_usage(partial.parent)
    if usage.total and usage.free < size + _HEADROOM:  # some mounts know no size
        raise OSError(errno.ENOSPC, "")


def _fill_by_mpi_io(partial: Path, parts: Iterable[Part]) -> None:
    try:
        with hdf5.load_h5py().File(partial, "r+", driver="mpio", comm=MPI.COMM_SELF) as file:
            try:
                for name, block, values in parts:
                    file[name][block] = values
            finally:
                _cut_loose(partial)
    except Exception as error:  # h5py reports a failure with half a dozen types
        raise OSError(errno.EIO, str(error)) from None


def _cut_loose(partial: Path) -> None:
    """Point this process's descriptors for a file at a scrap of memory.

    In closing, HDF5 writes its unchanged superblock again, and crashes if that write fails.
    """
    if not hasattr(os, "memfd_create"):
        return
    scrap = os.memfd_create("scrap")
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # the listing's own
            if os.path.basename(os.readlink(f"/proc/self/fd/{descriptor}")) == partial.name:
                os.dup2(scrap, int(descriptor))
    os.close(scrap)


def _fill_plainly(partial: Path, places: Places, parts: Iterable[Part]) -> None:
    """The datasets are contiguous, so a block is a few runs of bytes."""
    with file_system.opened(partial, os.O_WRONLY) as descriptor:
        for name, block, values in parts:
            (start, shape), corner = places[name], [nodes.start for nodes in block]
            cut = max(
                (axis for axis, count in enumerate(shape) if values.shape[axis] < count), default=0
            )
            for index in np.ndindex(values.shape[:cut]):
                first = np.add(corner, index + (0,) * (len(shape) - cut))
                offset = start + values.itemsize * int(np.ravel_multi_index(first.tolist(), shape))
                run = np.ascontiguousarray(values[index])
                file_system.write_fully(descriptor, run.data.cast("B"), offset)


def _read_back(partial: Path, parts: Iterable[Part]) -> None:
    try:
        with hdf5.open_ours(partial) as file:
            for name, block, values in parts:
                bits = f"u{min(values.itemsize, 8)}"  # NaN equals no number
                if not np.array_equal(file[name][block].view(bits), values.view(bits)):
                    raise ValueError("it reads back with other values")
    except Exception as error:
        raise OSError(file_system.error_code(error) or errno.EIO, str(error)) from None


def _obstacle_to_mpi_io(partial: Path) -> str | None:
    if not hdf5.has_parallel_hdf5():
        return "h5py is built without MPI (`fraclap doctor` has the fix)"
    if len(os.fsencode(partial)) > _LONGEST_MPI_PATH or ":" in str(partial):
        return "MPI-IO cannot take a path that is this long or holds a colon"
    return None
