"""Whether a path means the same input on every host."""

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
    """Each rank reads its own block, so a stale copy on one host would go unnoticed. Collective."""
    if comm.size == 1 or _first_dissenter(comm, partial(_stamps, path)) is None:
        return
    # Copies on each node's own disk are fine, though their times differ.
    if dissent := _first_dissenter(comm, partial(_contents, path)):
        host, theirs, first_host, ours = dissent
        how = "is missing on {0} but not on {1}" if ours else "is missing on {1} but not on {0}"
        how = "differs between {1} and {0}" if ours and theirs else how
        raise InputError(
            f"{name}: {path} {how.format(host, first_host)}, so it is local to each host. Put it "
            "on a file system that all nodes share."
        )


def _first_dissenter(
    comm: MPI.Comm, describe: Callable[[], object]
) -> tuple[str, object, str, object] | None:
    """The host and the description of the first rank that differs, and those of rank 0."""
    with collective_errors(comm):
        mine = socket.gethostname(), describe()
    first = comm.bcast(mine)
    rank = comm.allreduce(comm.size if mine[1] == first[1] else comm.rank, MPI.MIN)
    return (*comm.bcast(mine, rank), *first) if rank < comm.size else None


def _files(path: Path) -> list[Path]:
    """A file itself, a run's result, or all that a folder holds."""
    found = file_system.status(path)
    if found is None or not stat.S_ISDIR(found.st_mode):
        return [path] if found else []
    names = sorted(file_system.names(path))
    return [path / name for name in (["solution.h5"] if "solution.h5" in names else names)]


def _stamps(path: Path) -> list[tuple[int, int]]:
    return [(s.st_size, s.st_mtime_ns) for s in map(file_system.status, _files(path)) if s]


def _contents(path: Path) -> list[int]:
    def checksum(file: Path) -> int:
        total = 0
        with open(file, "rb") as stream:
            while data := stream.read(2**20):
                total = zlib.crc32(data, total)
        return total

    files = [f for f in _files(path) if (s := file_system.status(f)) and stat.S_ISREG(s.st_mode)]
    return [file_system.attempt("read", file, partial(checksum, file)) for file in files]
