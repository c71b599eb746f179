"""The lock that keeps a second run out of a directory, and that lapses if its holder is killed.

The system drops `flock` when its holder dies. Some cluster file systems have no `flock`, or one
that other nodes do not see. So the holder also writes its host's name into the lock file, and keeps
touching that file as a heartbeat.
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
SILENT_BEATS = 10  # after this many missed heartbeats, a holder on another host counts as dead
# `fraclap status` holds the lock for an instant, and a killed job's ranks linger for a moment.
_PATIENCE_SECONDS = 1.0


class LockLost(StorageError):
    """Another run has taken the directory, and nothing more may be written there."""


class Lock:
    """An exclusive lock on a run directory, which one rank acquires by making this object.

    `holder` is the content of the lock file, which names this process and its host.
    """

    def __init__(self, directory: Path) -> None:
        self._path = directory / LOCK_NAME
        self.holder = f"process {os.getpid()} on {socket.gethostname()}\n".encode()
        self._file = file_system.with_retries("write", directory, self._acquire)
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._send_heartbeats, daemon=True)
        self._heartbeat.start()

    def require_held(self) -> None:
        """Raise `LockLost` if another run has taken the lock.

        That happens if the file system stalls until this run looks dead to another host.
        """
        holder = file_system.read_bytes(self._path)
        if holder and holder != self.holder:
            raise LockLost(
                f"Another run has taken over {self._path.parent} ({holder.decode().strip()}), so "
                "this one stops and leaves the directory to it."
            )

    def release(self) -> None:
        """Stop the heartbeat and unlock. The file is emptied unless another run has taken it."""
        self._released.set()
        self._heartbeat.join()
        with suppress(StorageError):
            self.require_held()
            file_system.with_retries("write", self._path, lambda: os.ftruncate(self._file, 0))
        with suppress(OSError):
            os.close(self._file)

    def _acquire(self) -> int:
        """Lock the file and return its descriptor, or raise an `InputError` if a run is live."""
        with ExitStack() as on_failure:
            file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, file)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            locked = _try_lock(file, fcntl.LOCK_EX)
            while locked is False and time.monotonic() <= deadline:
                time.sleep(0.05)
                locked = _try_lock(file, fcntl.LOCK_EX)
            holder = os.pread(file, 4096, 0)
            text = "" if holder == self.holder else holder.decode(errors="replace")
            if locked is False or (_flock_may_miss(text, locked) and self._sees_heartbeat()):
                raise InputError(
                    f"Another run is live in {self._path.parent} ({text.strip() or 'just starting'}"
                    "). Wait for it, stop it, or choose another directory."
                )
            os.ftruncate(file, 0)
            file_system.write_fully(file, self.holder, 0)
            atomic.sync(self._path)  # so that other hosts see it
            on_failure.pop_all()
        return file

    def _send_heartbeats(self) -> None:
        """Touch the lock file at intervals until the lock is released. This runs in a thread."""
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)

    def _sees_heartbeat(self) -> bool:
        """Wait to see whether another holder touches the file, and so is still alive.

        Watching for a change needs no close agreement between the hosts' clocks.
        """
        first = _modification_time(self._path)
        if time.time() - first > 3600:
            return False
        for _ in range(4 * SILENT_BEATS):
            time.sleep(HEARTBEAT_SECONDS / 4)
            if _modification_time(self._path) != first:
                return bool(self._path.read_text())
        return False


def is_live(directory: Path) -> bool:
    """Whether a live run holds the directory's lock. This does not wait for a heartbeat."""
    path = directory / LOCK_NAME

    def is_held() -> bool:
        """Test the `flock`, and else the age of the last heartbeat."""
        with open(path) as file:
            locked = _try_lock(file.fileno(), fcntl.LOCK_SH)
            fresh = time.time() - _modification_time(path) < SILENT_BEATS * HEARTBEAT_SECONDS
            return locked is False or (_flock_may_miss(file.read(), locked) and fresh)

    return file_system.exists(path) and file_system.with_retries("read", path, is_held)


def _try_lock(file: int, mode: int) -> bool | None:
    """Try `flock` without blocking. Return whether it succeeded, or None if it is unsupported."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        if error.errno in (errno.ESTALE, errno.EIO, errno.ETIMEDOUT):
            raise
        return None
    return True


def _flock_may_miss(holder: str, locked: bool | None) -> bool:
    """Whether the holder that the file names could be alive although `flock` did not object."""
    return bool(holder.strip()) and (locked is None or holder.split()[-1] != socket.gethostname())


def _modification_time(path: Path) -> float:
    """Return the time at which a file was last touched, bypassing NFS's cache."""
    with open(path) as file:  # opening makes NFS refresh what it has cached
        return os.fstat(file.fileno()).st_mtime
