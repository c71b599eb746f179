"""Files that appear whole or not at all, whenever the writer is killed."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fraclap_mpi.errors import StorageError

PARTIAL = ".partial"
_FIXES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Make the directory writable"),
    **dict.fromkeys((errno.EEXIST, errno.ENOTDIR, errno.EISDIR), "Choose a path that is not taken"),
    errno.ENOENT: "Make its directory",
    errno.EFBIG: "Raise the limit on file size",
}


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's complaint about a path into an error that names the fix."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        fix = _FIXES.get(error.errno or 0, "Free some space or make the directory writable")
        raise StorageError(
            f"Cannot write {path}: {reason}. {fix}, and run the same command again."
        ) from None


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)


def partial_path(path: Path) -> Path:
    """A hidden name that is new each time, since a killed MPI-IO job can leave one locked."""
    return path.with_name(f".{path.stem}-{os.urandom(4).hex()}{PARTIAL}")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(partial: Path, path: Path) -> None:
    os.replace(partial, path)
    with suppress(OSError):  # some network file systems cannot sync a directory
        sync(path.parent)


def discard(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


def append(partial: Path, data: bytes, path: Path) -> None:
    """Add to the file that will become `path`."""
    with writing(path), open(partial, "ab") as file:
        file.write(data)


def complete(partial: Path, path: Path) -> None:
    with writing(path):
        sync(partial)
        publish(partial, path)


def write_text(path: Path, text: str) -> None:
    partial = partial_path(path)
    try:
        append(partial, text.encode(), path)
        complete(partial, path)
    finally:
        discard(partial)
