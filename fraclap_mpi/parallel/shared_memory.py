"""Memory that the ranks on one Linux machine can all read and write.

MPI's shared windows lie in /dev/shm, which containers keep small, and only a collective call frees
them. An anonymous file has neither fault, and goes with the last process that maps it.
"""

from __future__ import annotations

import ctypes
import functools
import mmap
import os
import weakref
from contextlib import ExitStack, suppress
from typing import Any

from fraclap_mpi.parallel.mpi import MPI


def share(comm: MPI.Comm, size: int) -> list[Any] | None:
    """Each rank's buffer of `size` zeros, or None if any rank cannot reach them all. Collective."""
    name, own, maps = f"fraclap-{os.urandom(16).hex()}", None, None
    with ExitStack() as stack:
        with suppress(OSError, AttributeError):  # such as a limit on file sizes, or no Linux
            if os.environ.get("FRACLAP_SHARED_MEMORY") != "0":
                descriptor = os.memfd_create(name)
                stack.callback(os.close, descriptor)
                os.posix_fallocate(descriptor, 0, size)
                own = f"/proc/{os.getpid()}/fd/{descriptor}", name
        everyone = comm.allgather(own)
        if all(everyone):
            with suppress(OSError):
                maps = [_mapped(path, token, token == name) for path, token in everyone]
        return maps if comm.allreduce(maps is not None, MPI.LAND) else None


def _mapped(path: str, name: str, is_own: bool) -> Any:
    # On another host, or in another container, the path is that of some other process.
    if name not in os.readlink(path):
        raise FileNotFoundError(path)
    with open(path, "r+b") as file:
        size, access = os.fstat(file.fileno()).st_size, mmap.PROT_READ | mmap.PROT_WRITE
        flags = mmap.MAP_SHARED | is_own * mmap.MAP_POPULATE  # cheaper than a fault a page
        address = _libc().mmap(None, size, access, flags, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(f"{path} cannot be mapped")
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, _libc().munmap, address, size).atexit = False
    return memory


@functools.cache
def _libc() -> Any:
    """Python's own mmap keeps a descriptor open, and a large node would run out of them."""
    libc, pointer, size, number = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    libc.mmap.argtypes = [pointer, size, number, number, number, ctypes.c_long]
    libc.mmap.restype, libc.munmap.argtypes = pointer, [pointer, size]
    return libc
