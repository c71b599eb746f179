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
from contextlib import suppress
from pathlib import Path

from fraclap_mpi.errors import InputError

LOCK_NAME = ".lock"
HEARTBEAT_SECONDS = 2.0
SILENT_BEATS = 10  # after so many, a holder on another host counts as dead
# `fraclap status` holds the lock for an instant, and a killed job's ranks linger for a moment.
_PATIENCE_SECONDS = 1.0


class Lock:
    """For one rank to hold."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / LOCK_NAME
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while (locked := _try_lock(self._file, fcntl.LOCK_EX)) is False:
            if time.monotonic() > deadline:
                break
            time.sleep(0.05)
        holder = self._path.read_text()
        if locked is False or (_is_unseen(holder, locked) and self._beats()):
            os.close(self._file)
            raise InputError(
                f"Another run is live in {directory} ({holder.strip() or 'just starting'}). "
                "Wait for it, stop it, or choose another directory."
            )
        os.ftruncate(self._file, 0)
        os.pwrite(self._file, f"process {os.getpid()} on {socket.gethostname()}\n".encode(), 0)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            os.ftruncate(self._file, 0)
        os.close(self._file)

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
    try:
        with open(path) as file:
            locked = _try_lock(file.fileno(), fcntl.LOCK_SH)
            fresh = time.time() - _touched(path) < SILENT_BEATS * HEARTBEAT_SECONDS
            return locked is False or (_is_unseen(file.read(), locked) and fresh)
    except OSError:
        return False


def _try_lock(file: int, mode: int) -> bool | None:
    """None where the file system has no such locks."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _is_unseen(holder: str, locked: bool | None) -> bool:
    """Whether the named holder could be alive although `flock` did not object."""
    return bool(holder.strip()) and (locked is None or holder.split()[-1] != socket.gethostname())


def _touched(path: Path) -> float:
    with open(path) as file:  # opening makes NFS refresh what it has cached
        return os.fstat(file.fileno()).st_mtime
