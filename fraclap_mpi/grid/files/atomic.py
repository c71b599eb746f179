"""Files that appear whole or not at all, whenever the writer is killed."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fraclap_mpi.errors import StorageError

PARTIAL = ".partial"


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's complaint about a path into an error that names the fix."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise StorageError(
            f"Cannot write {path}: {reason}. Free some space or make the directory writable, "
            "and run the same command again."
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


def write_text(path: Path, text: str) -> None:
    partial = partial_path(path)
    try:
        with writing(path):
            partial.write_text(text, encoding="utf-8")
            sync(partial)
            publish(partial, path)
    finally:
        discard(partial)
