"""Memory that the ranks on one Linux machine can all read and write.

MPI's shared windows lie in /dev/shm, which containers keep small, and only a collective call frees
them. An anonymous file has neither fault: it is freed with the last mapping of it.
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

_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE


def allocate_shared_buffers(comm: MPI.Comm, size: int) -> list[Any] | None:
    """Allocate `size` zero bytes on each rank, which all ranks then map. Collective.

    Return the buffers in rank order, or None on every rank if any cannot map them all.
    """
    name = f"fraclap-{os.urandom(16).hex()}"
    local_file = buffers = None
    with ExitStack() as stack:
        with suppress(OSError, AttributeError):  # such as a limit on file sizes, or no Linux
            if os.environ.get("FRACLAP_SHARED_MEMORY") != "0":
                descriptor = os.memfd_create(name)
                stack.callback(os.close, descriptor)
                os.posix_fallocate(descriptor, 0, size)
                local_file = f"/proc/{os.getpid()}/fd/{descriptor}", name
        files = comm.allgather(local_file)
        if all(files):
            with suppress(OSError):
                buffers = [_map_file(path, other, populate=other == name) for path, other in files]
        return buffers if comm.allreduce(buffers is not None, MPI.LAND) else None


def _map_file(path: str, name: str, populate: bool) -> Any:
    """Map the anonymous file `name`, open at `path` in /proc, and return it as a ctypes array.

    `populate` maps all pages at once, which is cheaper than a page fault for each.
    """
    # On another host, or in another container, the path is that of some other process.
    if name not in os.readlink(path):
        raise FileNotFoundError(path)
    with open(path, "r+b") as file:
        size = os.fstat(file.fileno()).st_size
        flags = mmap.MAP_SHARED | (mmap.MAP_POPULATE if populate else 0)
        address = _libc().mmap(None, size, _READ_WRITE, flags, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(f"{path} cannot be mapped")
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, _libc().munmap, address, size).atexit = False
    return memory


@functools.cache
def _libc() -> Any:
    """Return the C library, with the signatures of `mmap` and `munmap` declared.

    Python's own mmap keeps a descriptor open, and a machine with many ranks would run out of them.
    """
    libc = ctypes.CDLL(None)
    pointer, size, number = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    libc.mmap.argtypes = [pointer, size, number, number, number, ctypes.c_long]
    libc.mmap.restype = pointer
    libc.munmap.argtypes = [pointer, size]
    return libc
