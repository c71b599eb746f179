"""One live run a directory, by a lock that a killed run does not leave standing.

The kernel drops `flock` when its holder dies. Some cluster file systems have no `flock`, or one
that other nodes do not see, so the holder also names its host and keeps touching the file.
"""

from __future__ import annotations

import errno
import fcntl
import os
import socket
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from fraclap_mpi.errors import InputError, StorageError
from fraclap_mpi.storage import atomic, file_system

LOCK_NAME = ".lock"
HEARTBEAT_SECONDS = 2.0
SILENT_BEATS = 10  # after so many, a holder on another host counts as dead
# `fraclap status` holds the lock for an instant, and a killed job's ranks linger for a moment.
_PATIENCE_SECONDS = 1.0


class LockLost(StorageError):
    """Another run has taken the directory, and nothing more may be written there."""


class Lock:
    """For one rank to hold. `holder` is the text of its file."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / LOCK_NAME
        self.holder = f"process {os.getpid()} on {socket.gethostname()}\n".encode()
        self._file = file_system.attempt("write", directory, self._acquire)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def require_held(self) -> None:
        """A file system that stalls for long enough makes this run look dead to another host."""
        holder = file_system.read_bytes(self._path)
        if holder and holder != self.holder:
            raise LockLost(
                f"Another run has taken over {self._path.parent} ({holder.decode().strip()}), so "
                "this one stops and leaves the directory to it."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(StorageError):
            self.require_held()
            file_system.attempt("write", self._path, lambda: os.ftruncate(self._file, 0))
        with suppress(OSError):
            os.close(self._file)

    def _acquire(self) -> int:
        with ExitStack() as undoing:
            file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            undoing.callback(os.close, file)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while (locked := _try_lock(file, fcntl.LOCK_EX)) is False:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.05)
            holder = os.pread(file, 4096, 0)
            text = "" if holder == self.holder else holder.decode(errors="replace")
            if locked is False or (_is_unseen(text, locked) and self._beats()):
                raise InputError(
                    f"Another run is live in {self._path.parent} ({text.strip() or 'just starting'}"
                    "). Wait for it, stop it, or choose another directory."
                )
            os.ftruncate(file, 0)
            file_system.write_fully(file, self.holder, 0)
            atomic.sync(self._path)  # so that other hosts see it
            undoing.pop_all()
        return file

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)

    def _beats(self) -> bool:
        """Watch the file's time change, which needs no agreement between the hosts' clocks."""
        first = _touched(self._path)
        if time.time() - first > 3600:
            return False
        for _ in range(4 * SILENT_BEATS):
            time.sleep(HEARTBEAT_SECONDS / 4)
            if _touched(self._path) != first:
                return bool(self._path.read_text())
        return False


def is_live(directory: Path) -> bool:
    """Whether a run holds the directory, without waiting."""
    path = directory / LOCK_NAME

    def look() -> bool:
        with open(path) as file:
            locked = _try_lock(file.fileno(), fcntl.LOCK_SH)
            fresh = time.time() - _touched(path) < SILENT_BEATS * HEARTBEAT_SECONDS
            return locked is False or (_is_unseen(file.read(), locked) and fresh)

    return file_system.exists(path) and file_system.attempt("read", path, look)


def _try_lock(file: int, mode: int) -> bool | None:
    """None where the file system has no such locks."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        if error.errno in (errno.ESTALE, errno.EIO, errno.ETIMEDOUT):
            raise
        return None
    return True


def _is_unseen(holder: str, locked: bool | None) -> bool:
    """Whether the named holder could be alive although `flock` did not object."""
    return bool(holder.strip()) and (locked is None or holder.split()[-1] != socket.gethostname())


def _touched(path: Path) -> float:
    with open(path) as file:  # opening makes NFS refresh what it has cached
        return os.fstat(file.fileno()).st_mtime
