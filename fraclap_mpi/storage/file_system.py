"""Calls to a file system that may be slow, fail for a moment, or succeed and report failure.

A *transient* fault, such as a stale NFS handle, is retried after a pause. A lasting one becomes a
`FileSystemError` that names its cause, and is never mistaken for a missing or a damaged file.
"""

from __future__ import annotations

import errno
import os
import re
import socket
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from fraclap_mpi.errors import StorageError

T = TypeVar("T")
PathLike = str | os.PathLike[str]

RETRY_PAUSES = (0.05, 0.3, 1.5, 4.0)  # in seconds, before each further attempt

# Errors that a network file system or a busy host may give for a moment.
_TRANSIENT_CODES = (
    errno.ESTALE, errno.EIO, errno.EINTR, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT,
    errno.ECONNRESET, errno.ECONNABORTED, errno.ECONNREFUSED, errno.ENOTCONN, errno.ESHUTDOWN,
    errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH, errno.ENOLINK,
    errno.ENOMEM, errno.ENFILE, getattr(errno, "EREMOTEIO", errno.EIO),
)  # fmt: skip
_ADVICE = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Change its permissions"),
    **dict.fromkeys((errno.EEXIST, errno.ENOTDIR, errno.EISDIR), "Choose a path that is not taken"),
    errno.EROFS: "Make the directory writable",
    errno.ENOENT: "Check that its directory is there",
    errno.EFBIG: "Raise the limit on file size",
}


class FileSystemError(StorageError):
    """A failed call to the file system, as opposed to a file with wrong content.

    `code` is the errno, if it is known. `is_transient` says that the fault may be transient.
    """

    code: int | None = None
    is_transient = False


@contextmanager
def reporting_faults(verb: str, path: PathLike, transient: Collection[int] = ()) -> Iterator[None]:
    """Turn an `OSError` in the body into a `FileSystemError`, "Cannot <verb> <path>: …".

    `transient` lists further error codes that are worth a retry in this place.
    """
    try:
        yield
    except OSError as error:
        code = error_code(error)
        advice = _ADVICE.get(code or 0, f"Check the file system on {socket.gethostname()}")
        cause = os.strerror(code) if code else error
        message = f"Cannot {verb} {path}: {cause}. {advice}, and run the same command again."
        fault = FileSystemError(message)
        fault.code = code
        fault.is_transient = code in (*_TRANSIENT_CODES, *transient)
        raise fault from None


def retry_transient(task: Callable[[], T]) -> T:
    """Run a task, and repeat it after each of `RETRY_PAUSES` while it meets a transient fault.

    The task may be collective, provided that its ranks all raise the same error.
    """
    for pause in RETRY_PAUSES:
        try:
            return task()
        except FileSystemError as fault:
            if not fault.is_transient:
                raise
        time.sleep(pause)
    return task()


def with_retries(
    verb: str, path: PathLike, task: Callable[[], T], transient: Collection[int] = ()
) -> T:
    """Run an idempotent task on a path, with retries after transient faults.

    A lasting `OSError` becomes a `FileSystemError`, as in `reporting_faults`.
    """

    def once() -> T:
        with reporting_faults(verb, path, transient):
            return task()

    return retry_transient(once)


def error_code(error: BaseException | None) -> int | None:
    """Find the errno behind an exception or its causes. HDF5 gives it only in its message."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return error.errno
        if found := re.search(r"errno = ([1-9]\d*)", str(error)):
            return int(found[1])
        error = error.__cause__ or error.__context__
    return None


def stat_or_none(path: Path) -> os.stat_result | None:
    """Return a path's `os.stat`, or None if the path does not exist."""
    return with_retries("read", path, lambda: _none_if_missing(lambda: os.stat(path)))


def exists(path: Path) -> bool:
    """Tell whether a path exists. Unlike `Path.exists`, this never takes a fault for absence."""
    return stat_or_none(path) is not None


def list_folder(folder: Path) -> list[str]:
    """List a folder's entries, or none if it does not exist.

    An unreadable folder is an error here, whereas `Path.glob` would find it empty.
    """
    return with_retries("read", folder, lambda: _none_if_missing(lambda: os.listdir(folder))) or []


def read_bytes(path: Path) -> bytes | None:
    """Return a file's content, or None if the file does not exist."""
    return with_retries("read", path, lambda: _none_if_missing(path.read_bytes))


def make_folder(path: Path) -> None:
    """Create a folder and its parents, unless they exist."""
    with_retries("write", path, lambda: path.mkdir(parents=True, exist_ok=True))


def remove(path: Path) -> None:
    """Delete a file if it exists."""
    with_retries("delete", path, lambda: path.unlink(missing_ok=True))


def discard(path: Path) -> None:
    """Try to delete a leftover file, and ignore a failure."""
    with suppress(FileSystemError):
        remove(path)


def rename(old: Path, new: Path) -> None:
    """Rename a file atomically, replacing any file of the new name."""

    def once() -> None:
        """Rename, and accept an error if the file has moved all the same.

        An NFS client repeats a request whose reply was lost, and the repetition then fails.
        """
        try:
            os.replace(old, new)
        except OSError:
            if exists(old) or not exists(new):
                raise

    with_retries("write", new, once, transient=[errno.ENOENT])


def write_at(path: Path, offset: int, data: bytes) -> None:
    """Replace a file's content from an offset on. Unlike appending, this is safe to retry."""

    def once() -> None:
        """Write the data, and cut off whatever follows it."""
        with opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
            write_fully(descriptor, data, offset)
            os.ftruncate(descriptor, offset + len(data))

    with_retries("write", path, once)


@contextmanager
def opened(path: PathLike, flags: int) -> Iterator[int]:
    """Open a file with `os.open`, and give its descriptor to the body."""
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)  # NFS may report a failed write only here


def write_fully(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """Write all the data at an offset, although one `pwrite` may take only part of it."""
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def _none_if_missing(task: Callable[[], T]) -> T | None:
    """Return a task's result, or None if the path that it uses does not exist."""
    try:
        return task()
    except (FileNotFoundError, NotADirectoryError):
        return None
