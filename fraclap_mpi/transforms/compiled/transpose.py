"""The compiled engine's global transposes: through shared memory, or else by all-to-all messages.

A transpose has an array `local`, [item, pair], with this rank's piece of every item. Its method
`calls` yields the steps that bring the rank all pieces of the items assigned to it, work on them,
and return them. `TransposeLayout` defines these terms. Running the steps is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel import shared_memory
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, Call, Pieces
from fraclap_mpi.transforms.compiled.tiling import TransposeLayout
from fraclap_mpi.transforms.planning import aligned

CHUNKS_IN_FLIGHT = 3
# A function that takes some items and each peer's piece [item, pair] of them, and yields the calls
# that work on them.
Work = Callable[[range, Pieces], Iterator[Call]]


def make_transpose(layout: TransposeLayout, grid: Grid, pair: Array) -> Transpose:
    """Set up a transpose between ranks, by shared memory or else by messages. Collective.

    `pair` is a sample of the unit of data, two SIMD vectors, and gives its shape and type.
    """
    shape = (layout.count, layout.pairs[layout.peer], *pair.shape)
    if layout.gathered is None:
        return SharedMemoryTranspose(layout, grid, [aligned(shape, pair.dtype)])
    comm = grid.axis_comms[layout.gathered]
    if maps := shared_memory.allocate_shared_buffers(comm, shape[0] * shape[1] * pair.nbytes):
        arrays = [np.frombuffer(m, pair.dtype).reshape(layout.count, -1, *pair.shape) for m in maps]
        return SharedMemoryTranspose(layout, grid, arrays)
    return AllToAllTranspose(layout, grid, aligned(shape, pair.dtype))


class Transpose:
    """The base class of the exchanges between ranks that make a split axis whole for its FFT.

    Each rank gets all ranks' data for its share of the frequencies, works on it, and returns it.
    `local` is the send buffer, with this rank's nodes at every frequency.
    """

    def __init__(self, layout: TransposeLayout, grid: Grid, local: Array) -> None:
        self._layout, self._timers, self.local = layout, grid.timers, local
        self._comm = grid.axis_comms[layout.gathered or 0]

    def calls(self, work: Work, direction: int) -> Iterator[Call]:
        """Yield the steps that gather this rank's frequencies, run `work` and send results back.

        The gathering is done if `direction` includes FORWARD, and the sending if BACKWARD.
        """
        raise NotImplementedError


class SharedMemoryTranspose(Transpose):
    """A transpose that moves no data: each rank works in the others' arrays in shared memory."""

    def __init__(self, layout: TransposeLayout, grid: Grid, arrays: list[Array]) -> None:
        super().__init__(layout, grid, arrays[layout.peer])
        self._arrays = arrays

    def calls(self, work: Work, direction: int) -> Iterator[Call]:
        barriers = [self._barrier] if len(self._arrays) > 1 else []
        yield from barriers
        if items := self._layout.assigned_items():
            yield from work(items, [array[items.start : items.stop] for array in self._arrays])
        yield from barriers

    def _barrier(self) -> None:
        """Wait until all ranks of the transpose have finished writing to the shared arrays."""
        with self._timers.phase("communication"):
            self._comm.Barrier()


class AllToAllTranspose(Transpose):
    """A transpose by nonblocking all-to-alls, which overlap with the FFTs.

    Each moves one chunk, which is a range of frequencies for every rank. One chunk arrives and one
    leaves while a third is worked on, each in a buffer of its own.
    """

    def __init__(self, layout: TransposeLayout, grid: Grid, local: Array) -> None:
        super().__init__(layout, grid, local)
        buffers = min(CHUNKS_IN_FLIGHT, layout.chunk_count())
        capacity = len(layout.chunk(0)) * layout.remote_pairs
        self._buffers = aligned((buffers, capacity, *local.shape[2:]), local.dtype)
        self._pending: dict[tuple[int, int], MPI.Request] = {}  # by chunk and direction

    def calls(self, work: Work, direction: int) -> Iterator[Call]:
        chunks = range(self._layout.chunk_count())
        if direction & FORWARD:
            yield self._prepare_start(0, FORWARD)
        for chunk in chunks:
            if chunk + 1 in chunks:
                # The next chunk's buffer is free once its previous occupant has been returned.
                yield partial(self._wait, chunk + 1 - CHUNKS_IN_FLIGHT, BACKWARD)
                if direction & FORWARD:
                    yield self._prepare_start(chunk + 1, FORWARD)
            yield partial(self._wait, chunk, FORWARD)
            if items := self._layout.chunk(chunk):
                for call in work(items, self._pieces(chunk)):
                    yield from (call, self._progress)
            if direction & BACKWARD:
                yield self._prepare_start(chunk, BACKWARD)
        for chunk in chunks[-CHUNKS_IN_FLIGHT:]:
            yield partial(self._wait, chunk, BACKWARD)

    def _counts(self, chunk: int) -> tuple[Array, Array]:
        """The send and receive counts of forward all-to-all `chunk`, in pairs of SIMD vectors."""
        pairs, rank = np.array(self._layout.pairs), self._layout.peer
        is_other = np.arange(len(pairs)) != rank
        items = np.array([len(self._layout.chunk(chunk, peer)) for peer in range(len(pairs))])
        return items * pairs[rank] * is_other, items[rank] * pairs * is_other

    def _pieces(self, chunk: int) -> list[Array]:
        """List the data that each rank contributes to this one in all-to-all number `chunk`.

        The arrays are views of the receive buffer, or for this rank's own data of `local`.
        """
        items, buffer = self._layout.chunk(chunk), self._buffers[chunk % CHUNKS_IN_FLIGHT]
        pieces = np.split(buffer, self._counts(chunk)[1].cumsum())[:-1]
        pieces[self._layout.peer] = self.local[items.start : items.stop]
        return [piece.reshape(len(items), -1, *buffer.shape[1:]) for piece in pieces]

    def _prepare_start(self, chunk: int, direction: int) -> Call:
        """Return a call that starts all-to-all number `chunk` (FORWARD) or its inverse."""
        sent, received = self._counts(chunk)
        firsts = np.array([self._layout.chunk(chunk, peer).start for peer in range(len(sent))])
        offsets = np.where(sent > 0, firsts * self.local.shape[1], 0)
        buffer, unit = self._buffers[chunk % CHUNKS_IN_FLIGHT], _pair_type(self.local[0, 0].nbytes)
        local = [self.local, (sent.tolist(), offsets.tolist()), unit]
        remote = [buffer, (received.tolist(), (received.cumsum() - received).tolist()), unit]
        source, target = (local, remote) if direction == FORWARD else (remote, local)

        def start() -> None:
            with self._timers.phase("communication"):
                self._pending[chunk, direction] = self._comm.Ialltoallv(source, target)

        return start

    def _wait(self, chunk: int, direction: int) -> None:
        """Wait for all-to-all number `chunk` (FORWARD) or its inverse, if it has been started."""
        if request := self._pending.pop((chunk, direction), None):
            with self._timers.phase("communication"):
                request.Wait()

    def _progress(self) -> None:
        """Let the pending messages advance, which they do only while MPI is being called."""
        with self._timers.phase("communication"):
            MPI.Request.Testall(list(self._pending.values()))


@cache
def _pair_type(size: int) -> MPI.Datatype:
    """Return an MPI datatype of `size` contiguous bytes, for one pair of SIMD vectors.

    Counting messages in this unit rather than in bytes keeps them within MPI's 32-bit counts.
    """
    return MPI.BYTE.Create_contiguous(size).Commit()
