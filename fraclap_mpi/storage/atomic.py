"""Atomic writes: a file appears whole or not at all, even if its writer is killed.

The data goes to a hidden *partial* file in the same directory. That is flushed to disk and then
*published*, which means renamed to the final name.
"""

from __future__ import annotations

import errno
import functools
import os
from contextlib import suppress
from pathlib import Path

from fraclap_mpi.parallel.startup import warn_on_first_process
from fraclap_mpi.storage import file_system

PARTIAL_SUFFIX = ".partial"

# A limitation of the system is reported once, and not for each file.
warn_once = functools.cache(warn_on_first_process)


def partial_path(path: Path) -> Path:
    """Return a new hidden name under which to write `path`.

    The name is random, since a killed MPI-IO job can leave its file locked.
    """
    return path.with_name(f".{path.stem}-{os.urandom(4).hex()}{PARTIAL_SUFFIX}")


def sync(path: Path) -> None:
    """Flush a file to disk with fsync, or warn if the file system has no fsync.

    If this fails, the caller must write the data again. The kernel may have dropped it, and a
    second fsync would then report success.
    """
    with file_system.opened(path, os.O_RDONLY) as descriptor:
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            warn_once(
                "This file system cannot sync files (fsync). The run goes on, but a power cut "
                "may lose its newest checkpoints."
            )


def publish(partial: Path, path: Path) -> None:
    """Rename a finished temporary file to `path`, and flush the directory's new entry to disk."""
    file_system.rename(partial, path)
    # Some network file systems cannot sync a directory.
    with suppress(OSError), file_system.opened(path.parent, os.O_RDONLY) as folder:
        os.fsync(folder)


def write_text(path: Path, text: str) -> None:
    """Create or replace a UTF-8 text file atomically."""
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    """Create or replace a file atomically, with retries after transient faults."""
    partial = partial_path(path)

    def write_and_sync() -> None:
        """Write the whole partial file from its start, so that a retry is safe."""
        with file_system.opened(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
            file_system.write_fully(descriptor, data, 0)
        sync(partial)

    try:
        file_system.with_retries("write", path, write_and_sync)
        publish(partial, path)
    except BaseException:
        file_system.discard(partial)
        raise
