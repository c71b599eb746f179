"""Writing one HDF5 file from all ranks, in a way that avoids the faults of parallel HDF5.

Rank 0 alone creates the file's *skeleton*: all the metadata, and space for the values. Metadata
that differed between ranks would corrupt the file. Each rank then opens the file through MPI-IO on
COMM_SELF, and writes its block. No MPI-IO call is shared between ranks, because Open MPI before
August 2024 can corrupt collective writes, and a collective open hangs if it fails on one host.
Where MPI-IO cannot be used, or has failed, the ranks take turns to write with POSIX calls.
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
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.parallel.collective import collective_errors, on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage import atomic, file_system, hdf5

_HEADROOM = 2**17  # bytes that must stay free on the disk beside a new file
# Open MPI 4 copies the path into a buffer of 256 bytes, and reads a colon as a driver's prefix.
_LONGEST_MPI_PATH = 200

# A dataset's name, a block of it, and the values there.
Part = tuple[str, Block, Array]
# Yields this rank's parts, anew at each call.
LocalParts = Callable[[], Iterable[Part]]
# Creates the datasets and attributes in an open h5py file.
CreateDatasets = Callable[[Any], object]
# For each dataset, the byte at which its values start in the file, and its shape.
Extents = dict[str, tuple[int, tuple[int, ...]]]


def write(path: Path, comm: MPI.Comm, lay_out: CreateDatasets, parts: LocalParts) -> None:
    """Write an HDF5 file from all ranks, so that it appears whole or not at all. Collective.

    Rank 0 calls `lay_out` to create the empty datasets, and each rank writes the values that
    `parts` yields. The file is flushed and read back before it gets its final name. After a
    transient fault, all of this starts again.
    """
    obstacle = _obstacle_to_mpi_io(atomic.partial_path(path))
    if obstacle and comm.size > 1:
        atomic.warn_once(f"{obstacle}, so the ranks write each file in turn. Results are the same.")
    attempts = itertools.count()

    def once() -> None:
        """Try once to write and verify the file, under a new temporary name. Collective."""
        # MPI-IO hides the errno of a failure, so a retry uses POSIX calls, which report it.
        use_mpi_io = next(attempts) == 0 and comm.size > 1 and not obstacle
        with published_on_success(path, comm) as partial_path:
            extents = on_root(comm, lambda: _create_skeleton(partial_path, path, lay_out))
            require_shared_folder(partial_path, comm, lambda: file_system.exists(partial_path))
            if use_mpi_io:
                with collective_errors(comm), file_system.reporting_faults("write", path):
                    _fill_by_mpi_io(partial_path, parts())
            else:
                for turn in range(comm.size):
                    with collective_errors(comm), file_system.reporting_faults("write", path):
                        if turn == comm.rank:
                            _fill_by_posix_io(partial_path, extents, parts())
            with collective_errors(comm), file_system.reporting_faults("write", path):
                atomic.sync(partial_path)  # on every rank, since each node has a cache of its own
            with collective_errors(comm), file_system.reporting_faults("write", path):
                _verify_written(partial_path, parts())

    file_system.retry_transient(once)


@contextmanager
def published_on_success(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Give all ranks one hidden name, and rename that file to `path` at the end. Collective.

    If the body raises a `FraclapError`, the hidden file is deleted instead.
    """
    partial_path: Path = comm.bcast(atomic.partial_path(path))
    try:
        yield partial_path
        on_root(comm, lambda: atomic.publish(partial_path, path))
    except FraclapError:
        on_root(comm, lambda: file_system.discard(partial_path))
        raise


def require_shared_folder(path: Path, comm: MPI.Comm, is_seen: Callable[[], bool]) -> None:
    """Refuse a folder in which some rank cannot see what rank 0 has just written. Collective.

    `is_seen` looks for that file, `path`. It is retried, since NFS shows new files late.
    """

    def check_visible() -> None:
        if comm.rank != 0 and not is_seen():
            raise FileNotFoundError(errno.ENOENT, "")

    with collective_errors(comm):
        try:
            file_system.with_retries("read", path, check_visible, transient=[errno.ENOENT])
        except file_system.FileSystemError as fault:
            if fault.code != errno.ENOENT:
                raise
            raise InputError(
                f"Rank {comm.rank} on {socket.gethostname()} does not see what rank 0 writes in "
                f"{path.parent}, so that directory is local to one host. Choose one on a file "
                "system that all nodes share."
            ) from None


class _SparseMemoryFile(io.RawIOBase):
    """A file in memory that stores only the bytes written to it, and reads as zeros elsewhere.

    HDF5 can crash when a write to disk fails, so it builds the skeleton here, where none can. The
    space that it reserves for the values takes no memory.
    """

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
        """Fill a buffer from the current position, by replaying the writes that overlap it."""
        start = self._position
        found = bytearray(len(buffer))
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


def _create_skeleton(partial_path: Path, path: Path, lay_out: CreateDatasets) -> Extents:
    """Write an HDF5 file with empty datasets to `partial_path`, and return where each lies.

    `lay_out` creates the datasets, in memory. Errors name `path`, the name that the user knows.
    """
    skeleton = _SparseMemoryFile()
    with hdf5.load_h5py().File(skeleton, "w") as file:
        lay_out(file)
        extents = {name: (item.id.get_offset(), item.shape) for name, item in file.items()}
    with file_system.reporting_faults("write", path):
        _require_space(partial_path, skeleton.size)
        with file_system.opened(partial_path, os.O_WRONLY | os.O_CREAT) as descriptor:
            os.ftruncate(descriptor, skeleton.size)  # fails early if `ulimit -f` is too low
            for offset, data in skeleton.writes:
                file_system.write_fully(descriptor, data, offset)
    return extents


def _require_space(partial_path: Path, size: int) -> None:
    """Raise ENOSPC unless the disk has room for a file of `size` bytes."""
    usage = shutil.disk_usage(partial_path.parent)
    if usage.total and usage.free < size + _HEADROOM:  # some mounts report a size of 0
        raise OSError(errno.ENOSPC, "")


def _fill_by_mpi_io(partial_path: Path, parts: Iterable[Part]) -> None:
    """Write this rank's values into a file's empty datasets by independent MPI-IO.

    Any failure is raised as EIO, which counts as transient, so the caller tries again.
    """
    try:
        with hdf5.load_h5py().File(partial_path, "r+", driver="mpio", comm=MPI.COMM_SELF) as file:
            try:
                for name, block, values in parts:
                    file[name][block] = values
            finally:
                _redirect_descriptors(partial_path)
    except Exception as error:  # h5py reports a failure with half a dozen types
        raise OSError(errno.EIO, str(error)) from None


def _redirect_descriptors(partial_path: Path) -> None:
    """Point this process's descriptors of a file at an anonymous file in memory (Linux only).

    When HDF5 closes a file, it writes the superblock again, and crashes if that write fails, as it
    may on a full disk. The superblock has not changed, so that write can safely go to memory.
    """
    if not hasattr(os, "memfd_create"):
        return
    sink = os.memfd_create("sink")
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # the descriptor that listdir used is closed again
            if os.path.basename(os.readlink(f"/proc/self/fd/{descriptor}")) == partial_path.name:
                os.dup2(sink, int(descriptor))
    os.close(sink)


def _fill_by_posix_io(partial_path: Path, extents: Extents, parts: Iterable[Part]) -> None:
    """Write this rank's values into a file's empty datasets by `pwrite`, without HDF5 or MPI-IO.

    `extents` says where the datasets lie. They are contiguous, so each block consists of runs of
    consecutive bytes.
    """
    with file_system.opened(partial_path, os.O_WRONLY) as descriptor:
        for name, block, values in parts:
            start, shape = extents[name]
            corner = [nodes.start for nodes in block]
            # A run extends over the last axis that the block covers in part, and all later axes.
            partly_covered = [axis for axis, n in enumerate(shape) if values.shape[axis] < n]
            run_axis = max(partly_covered, default=0)
            for index in np.ndindex(values.shape[:run_axis]):
                first = np.add(corner, index + (0,) * (len(shape) - run_axis))
                offset = start + values.itemsize * int(np.ravel_multi_index(first.tolist(), shape))
                run = np.ascontiguousarray(values[index])
                file_system.write_fully(descriptor, run.data.cast("B"), offset)


def _verify_written(partial_path: Path, parts: Iterable[Part]) -> None:
    """Read back the values that this rank wrote, and raise an `OSError` unless every bit agrees."""
    try:
        with hdf5.open_through_python(partial_path) as file:
            for name, block, values in parts:
                bits = f"u{min(values.itemsize, 8)}"  # compared as integers, since NaN != NaN
                if not np.array_equal(file[name][block].view(bits), values.view(bits)):
                    raise ValueError("it reads back with other values")
    except Exception as error:
        raise OSError(file_system.error_code(error) or errno.EIO, str(error)) from None


def _obstacle_to_mpi_io(partial_path: Path) -> str | None:
    """Return the reason why MPI-IO cannot write this file, or None if it can."""
    if not hdf5.has_parallel_hdf5():
        return "h5py is built without MPI (`fraclap doctor` has the fix)"
    if len(os.fsencode(partial_path)) > _LONGEST_MPI_PATH or ":" in str(partial_path):
        return "MPI-IO cannot take a path that is this long or holds a colon"
    return None
