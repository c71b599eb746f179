"""Memory that the ranks on one Linux machine can all read and write, and a barrier for it.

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
from dataclasses import dataclass
from typing import Any

from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI

_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE
_SEMAPHORE_BYTES = 128  # more than any `sem_t`, and a cache line of its own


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


class MemoryBarrier:
    """A barrier after which each rank sees all that the others wrote to shared memory before it.

    MPI's barrier makes no promise about memory, whereas POSIX's semaphores synchronise it. So this
    is a dissemination barrier of semaphores: in round k, each rank signals the one 2^k places on.
    `buffers` holds each rank's shared buffer of `MemoryBarrier.size(comm)` bytes. Making a barrier
    is collective.
    """

    def __init__(self, comm: MPI.Comm, buffers: list[Any]) -> None:
        self._comm, self._buffers = comm, buffers  # which must stay mapped
        self._rounds = []
        for k in range((comm.size - 1).bit_length()):
            pair = buffers[comm.rank], buffers[(comm.rank + 2**k) % comm.size]
            incoming, outgoing = (ctypes.byref(buffer, k * _SEMAPHORE_BYTES) for buffer in pair)
            _libc().sem_init(incoming, 1, 0)  # shared between processes, with the value 0
            self._rounds.append((incoming, outgoing))
        comm.Barrier()

    @staticmethod
    def size(comm: MPI.Comm) -> int:
        """Return the shared bytes that each rank needs for its semaphores."""
        return _SEMAPHORE_BYTES * comm.size.bit_length()

    def wait(self) -> None:
        """Wait until all ranks have arrived. Collective."""
        libc = _libc()
        for incoming, outgoing in self._rounds:
            libc.sem_post(outgoing)
            while libc.sem_trywait(incoming):
                # MPI then advances pending messages, and yields the core if it is set to.
                self._comm.Iprobe()


@dataclass(frozen=True)
class SharedBuffers:
    """The buffers of those ranks of a communicator that share memory with this one."""

    groups: tuple[int, ...]  # for each rank, the lowest rank with which it shares memory
    buffers: dict[int, Any]  # by rank, this one included; empty if it shares with none
    barrier: MemoryBarrier | None  # among these ranks


def share_within_machines(comm: MPI.Intracomm, size: int) -> SharedBuffers:
    """Allocate `size` zero bytes on each rank, which all ranks on its machine map. Collective.

    On a machine where that fails, each rank makes a group of its own, and gets no buffer.
    """
    derived = Communicators.of(comm)
    node, machine = derived.node, derived.machines[comm.rank]
    buffers = allocate_shared_buffers(node, size) if node.size > 1 else None
    semaphores = buffers and allocate_shared_buffers(node, MemoryBarrier.size(node))
    groups = tuple(comm.allgather(machine if semaphores else comm.rank))
    if not (buffers and semaphores):
        return SharedBuffers(groups, {}, None)
    ranks = [rank for rank, group in enumerate(groups) if group == machine]
    by_rank = dict(zip(ranks, buffers, strict=True))
    return SharedBuffers(groups, by_rank, MemoryBarrier(node, semaphores))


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
