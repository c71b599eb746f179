"""Files that appear whole or not at all, whenever the writer is killed."""

from __future__ import annotations

import errno
import functools
import logging
import os
from contextlib import suppress
from pathlib import Path

from fraclap_mpi.parallel.startup import is_first_process
from fraclap_mpi.storage import file_system

PARTIAL = ".partial"


def partial_path(path: Path) -> Path:
    """A hidden name that is new each time, since a killed MPI-IO job can leave one locked."""
    return path.with_name(f".{path.stem}-{os.urandom(4).hex()}{PARTIAL}")


def sync(path: Path) -> None:
    """After a failure, write the data anew: a second sync may succeed although it is lost."""
    with file_system.opened(path, os.O_RDONLY) as file:
        try:
            os.fsync(file)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            tell_once(
                "This file system cannot sync files (fsync). The run goes on, but a power cut "
                "may lose its newest checkpoints."
            )


def publish(partial: Path, path: Path) -> None:
    file_system.rename(partial, path)
    # Some network file systems cannot sync a directory.
    with suppress(OSError), file_system.opened(path.parent, os.O_RDONLY) as folder:
        os.fsync(folder)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    partial = partial_path(path)

    def write() -> None:
        with file_system.opened(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
            file_system.write_fully(file, data, 0)
        sync(partial)

    try:
        file_system.attempt("write", path, write)
        publish(partial, path)
    except BaseException:
        file_system.discard(partial)
        raise


@functools.cache
def tell_once(message: str) -> None:
    if is_first_process():
        logging.getLogger(__name__).warning(message)
