"""A check that an input file has the same content on every host."""

from __future__ import annotations

import socket
import stat
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fraclap_mpi.errors import InputError
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.storage import file_system


def require_same_everywhere(path: Path, comm: MPI.Comm, name: str) -> None:
    """Refuse a file or a folder whose content differs between the ranks' hosts. Collective.

    Each rank reads its own block, so a stale copy on one host would otherwise go unnoticed.
    """
    if comm.size == 1 or _first_mismatch(comm, partial(_sizes_and_times, path)) is None:
        return
    # Identical copies on each node's own disk are fine, though their times differ.
    if mismatch := _first_mismatch(comm, partial(_checksums, path)):
        host, checksums, root_host, root_checksums = mismatch
        if checksums and root_checksums:
            problem = f"differs between {root_host} and {host}"
        else:
            without, having = (host, root_host) if root_checksums else (root_host, host)
            problem = f"is missing on {without} but not on {having}"
        raise InputError(
            f"{name}: {path} {problem}, so it is local to each host. Put it on a file system that "
            "all nodes share."
        )


def _first_mismatch(comm: MPI.Comm, describe: Callable[[], object]) -> tuple[object, ...] | None:
    """Find the first rank on which `describe` gives another result than on rank 0. Collective.

    Return that rank's host and result followed by those of rank 0, or None if all agree.
    """
    with collective_errors(comm):
        local = socket.gethostname(), describe()
    root = comm.bcast(local)
    rank = comm.allreduce(comm.size if local[1] == root[1] else comm.rank, MPI.MIN)
    return (*comm.bcast(local, rank), *root) if rank < comm.size else None


def _files_at(path: Path) -> list[Path]:
    """List the files that a path stands for: itself, a run's solution, or a folder's entries."""
    found = file_system.stat_or_none(path)
    if found is None or not stat.S_ISDIR(found.st_mode):
        return [path] if found else []
    names = sorted(file_system.list_folder(path))
    return [path / name for name in (["solution.h5"] if "solution.h5" in names else names)]


def _sizes_and_times(path: Path) -> list[tuple[int, int]]:
    """Return each input file's size and modification time, which are cheap to compare."""
    return [(s.st_size, s.st_mtime_ns) for s in map(file_system.stat_or_none, _files_at(path)) if s]


def _checksums(path: Path) -> list[int]:
    """Return the CRC-32 of each regular file among the input files."""

    def checksum(file: Path) -> int:
        """Compute a file's CRC-32, reading 1 MiB at a time."""
        total = 0
        with open(file, "rb") as stream:
            while data := stream.read(2**20):
                total = zlib.crc32(data, total)
        return total

    statuses = {file: file_system.stat_or_none(file) for file in _files_at(path)}
    files = [file for file, status in statuses.items() if status and stat.S_ISREG(status.st_mode)]
    return [file_system.with_retries("read", file, partial(checksum, file)) for file in files]
