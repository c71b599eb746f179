"""Calls to a file system that may be slow, fail for a moment, or do a thing and report failure.

A passing fault is retried. A lasting one becomes a `SystemFault` that names its cause, and is
never taken for a missing or a damaged file.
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

PAUSES = (0.05, 0.3, 1.5, 4.0)  # in seconds, before each further attempt

_PASSING = (
    errno.ESTALE, errno.EIO, errno.EINTR, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT,
    errno.ECONNRESET, errno.ECONNABORTED, errno.ECONNREFUSED, errno.ENOTCONN, errno.ESHUTDOWN,
    errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH, errno.ENOLINK,
    errno.ENOMEM, errno.ENFILE, getattr(errno, "EREMOTEIO", errno.EIO),
)  # fmt: skip
_FIXES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Change its permissions"),
    **dict.fromkeys((errno.EEXIST, errno.ENOTDIR, errno.EISDIR), "Choose a path that is not taken"),
    errno.EROFS: "Make the directory writable",
    errno.ENOENT: "Check that its directory is there",
    errno.EFBIG: "Raise the limit on file size",
}


class SystemFault(StorageError):
    code: int | None = None
    is_passing = False


@contextmanager
def reporting(verb: str, path: PathLike, passing: Collection[int] = ()) -> Iterator[None]:
    """Turn the system's complaint into a `SystemFault`. `passing` adds codes that may pass."""
    try:
        yield
    except OSError as error:
        code = error_code(error)
        fix = _FIXES.get(code or 0, f"Check the file system on {socket.gethostname()}")
        fault = SystemFault(
            f"Cannot {verb} {path}: {os.strerror(code) if code else error}. {fix}, and run the "
            "same command again."
        )
        fault.code, fault.is_passing = code, code in (*_PASSING, *passing)
        raise fault from None


def persist(task: Callable[[], T]) -> T:
    """Repeat a task while its fault may pass. It may be collective, if its ranks fail together."""
    for pause in PAUSES:
        try:
            return task()
        except SystemFault as fault:
            if not fault.is_passing:
                raise
        time.sleep(pause)
    return task()


def attempt(verb: str, path: PathLike, task: Callable[[], T], passing: Collection[int] = ()) -> T:
    """A task on a path that does no harm if it is done twice."""

    def once() -> T:
        with reporting(verb, path, passing):
            return task()

    return persist(once)


def error_code(error: BaseException | None) -> int | None:
    """The system's error behind a library's. HDF5 gives it only in its text."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return error.errno
        if found := re.search(r"errno = ([1-9]\d*)", str(error)):
            return int(found[1])
        error = error.__cause__ or error.__context__
    return None


def status(path: Path) -> os.stat_result | None:
    """None only if the path is not there. `Path.exists` also says so after some faults."""
    return attempt("read", path, lambda: _unless_missing(lambda: os.stat(path)))


def exists(path: Path) -> bool:
    return status(path) is not None


def names(folder: Path) -> list[str]:
    """`Path.glob` would pass over a folder that it cannot read."""
    return attempt("read", folder, lambda: _unless_missing(lambda: os.listdir(folder))) or []


def read_bytes(path: Path) -> bytes | None:
    return attempt("read", path, lambda: _unless_missing(path.read_bytes))


def make_folder(path: Path) -> None:
    attempt("write", path, lambda: path.mkdir(parents=True, exist_ok=True))


def remove(path: Path) -> None:
    attempt("delete", path, lambda: path.unlink(missing_ok=True))


def discard(path: Path) -> None:
    """Remove what is only in the way."""
    with suppress(SystemFault):
        remove(path)


def rename(old: Path, new: Path) -> None:
    def once() -> None:
        try:
            os.replace(old, new)
        except OSError:
            # NFS repeats a request whose answer it lost, and the repetition fails.
            if exists(old) or not exists(new):
                raise

    attempt("write", new, once, passing=[errno.ENOENT])


def write_at(path: Path, offset: int, data: bytes) -> None:
    """Replace a file's end from an offset on. Unlike appending, it can be repeated."""

    def once() -> None:
        with opened(path, os.O_WRONLY | os.O_CREAT) as file:
            write_fully(file, data, offset)
            os.ftruncate(file, offset + len(data))

    attempt("write", path, once)


@contextmanager
def opened(path: PathLike, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)  # where NFS reports what it could not write


def write_fully(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    while data:
        done = os.pwrite(descriptor, data, offset)
        data, offset = data[done:], offset + done


def _unless_missing(task: Callable[[], T]) -> T | None:
    try:
        return task()
    except (FileNotFoundError, NotADirectoryError):
        return None
