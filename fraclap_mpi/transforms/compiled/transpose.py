"""The compiled engine's global transposes: by shared memory within a machine, and else by messages.

A transpose has an array `local`, [item, pair], with this rank's piece of every item. Its method
`calls` yields the steps that bring the rank all pieces of the items assigned to it, work on them,
and return them. `TransposeLayout` defines these terms. Running the steps is collective.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.shared_memory import MemoryBarrier, SharedBuffers
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, Call, Pieces
from fraclap_mpi.transforms.compiled.tiling import TransposeLayout, routes
from fraclap_mpi.transforms.planning import aligned

CHUNKS_IN_FLIGHT = 3
# A function that takes some items and each peer's piece [item, pair] of them, and yields the calls
# that work on them.
Work = Callable[[range, Pieces], Iterator[Call]]
# The peer at the other end of a message, and its data as a buffer argument of mpi4py.
Message = tuple[int, list[Any]]


class Transpose:
    """An exchange between ranks that makes a split axis whole for its FFT.

    Each rank gets all ranks' data for its share of the frequencies, works on it, and returns it.
    `local` is the send buffer, with this rank's nodes at every frequency. `arrays` holds those of
    the peers that share memory with this rank. In this class all do, so no data moves: each rank
    works in the others' arrays.
    """

    def __init__(
        self,
        layout: TransposeLayout,
        grid: Grid,
        arrays: dict[int, Array],
        barrier: MemoryBarrier | None,
    ) -> None:
        self._layout, self._timers, self._barrier = layout, grid.timers, barrier
        self._arrays, self.local = arrays, arrays[layout.peer]

    def calls(self, work: Work, direction: int) -> Iterator[Call]:
        """Yield the steps that gather this rank's frequencies, run `work` and send results back.

        The gathering is done if `direction` includes FORWARD, and the sending if BACKWARD.
        """
        barriers = [] if self._barrier is None else [partial(self._communicate, self._barrier.wait)]
        yield from barriers
        yield from self._calls_between_barriers(work, direction)
        yield from barriers

    def _calls_between_barriers(self, work: Work, direction: int) -> Iterator[Call]:
        """Yield the steps during which this rank may use the shared arrays of others."""
        if items := self._layout.assigned_items():
            yield from work(items, list(self._shared_pieces(items).values()))

    def _shared_pieces(self, items: range) -> dict[int, Array]:
        """Return the pieces of some items that lie in the arrays at hand, by peer."""
        return {peer: array[items.start : items.stop] for peer, array in self._arrays.items()}

    def _communicate(self, function: Callable[..., object], *arguments: object) -> None:
        """Call a function, and count its time as communication."""
        with self._timers.phase("communication"):
            function(*arguments)


class MessageTranspose(Transpose):
    """A transpose whose peers do not all share memory, by messages that overlap with the FFTs.

    The items move a chunk at a time. One chunk arrives and one leaves while a third is worked on,
    each in a buffer of its own. For each chunk, a rank gets one message from each other machine,
    with the pieces of all peers there. One of those sends it straight from their shared arrays.
    """

    def __init__(
        self,
        layout: TransposeLayout,
        grid: Grid,
        arrays: dict[int, Array],
        shared: SharedBuffers,
        comm: MPI.Comm,
    ) -> None:
        super().__init__(layout, grid, arrays, shared.barrier)
        self._comm = comm
        self._sources, self._destinations = routes(shared.groups, layout.peer)
        remote_pairs = sum(pairs for peer, pairs in enumerate(layout.pairs) if peer not in arrays)
        shape = (len(layout.chunk(0)) * remote_pairs, *self.local.shape[2:])
        buffers = min(CHUNKS_IN_FLIGHT, layout.chunk_count())
        self._buffers = aligned((buffers, *shape), self.local.dtype)
        self._pending: dict[tuple[int, int], list[MPI.Request]] = {}  # by chunk and direction
        self._datatypes: list[MPI.Datatype] = []
        weakref.finalize(self, _free, self._datatypes).atexit = False
        self._messages = [self._forward_messages(chunk) for chunk in range(layout.chunk_count())]

    def _calls_between_barriers(self, work: Work, direction: int) -> Iterator[Call]:
        def step(method: Callable[..., None], *arguments: int) -> Call:
            return partial(self._communicate, method, *arguments)

        chunks = range(self._layout.chunk_count())
        if direction & FORWARD:
            yield step(self._start, 0, FORWARD)
        for chunk in chunks:
            if chunk + 1 in chunks:
                # The next chunk's buffer is free once its previous occupant has been returned.
                yield step(self._wait, chunk + 1 - CHUNKS_IN_FLIGHT, BACKWARD)
                if direction & FORWARD:
                    yield step(self._start, chunk + 1, FORWARD)
            yield step(self._wait, chunk, FORWARD)
            if items := self._layout.chunk(chunk):
                pieces = self._shared_pieces(items) | self._received_pieces(chunk)
                for call in work(items, [pieces[peer] for peer in sorted(pieces)]):
                    yield from (call, step(self._progress))
            if direction & BACKWARD:
                yield step(self._start, chunk, BACKWARD)
        for chunk in chunks[-CHUNKS_IN_FLIGHT:]:
            yield step(self._wait, chunk, BACKWARD)

    def _received_pieces(self, chunk: int) -> dict[int, Array]:
        """Return the pieces of a chunk that come by message, as views of its buffer, by peer."""
        count, buffer = len(self._layout.chunk(chunk)), self._buffers[chunk % CHUNKS_IN_FLIGHT]
        peers = [peer for group in self._sources.values() for peer in group]
        pieces = np.split(buffer, np.cumsum([count * self._layout.pairs[peer] for peer in peers]))
        return {
            peer: piece.reshape(count, -1, *buffer.shape[1:])
            for peer, piece in zip(peers, pieces, strict=False)  # the last piece is unused room
        }

    def _forward_messages(self, chunk: int) -> tuple[list[Message], list[Message]]:
        """List the messages that this rank receives and those that it sends to gather a chunk."""
        incoming, outgoing = [], []
        if self._layout.chunk(chunk):
            pieces = self._received_pieces(chunk)
            for source, group in self._sources.items():
                incoming.append((source, self._joined([pieces[peer] for peer in group])))
        for peer in self._destinations:
            if items := self._layout.chunk(chunk, peer):
                outgoing.append((peer, self._joined(list(self._shared_pieces(items).values()))))
        return incoming, outgoing

    def _joined(self, pieces: Pieces) -> list[Any]:
        """Describe contiguous arrays as one buffer argument of mpi4py, without copying them."""
        pair = _pair_type(self.local[0, 0].nbytes)
        lengths = [piece.shape[0] * piece.shape[1] for piece in pieces]
        if len(pieces) == 1:
            return [pieces[0], lengths[0], pair]
        datatype = pair.Create_hindexed(lengths, list(map(MPI.Get_address, pieces))).Commit()
        self._datatypes.append(datatype)
        return [MPI.BOTTOM, 1, datatype]

    def _start(self, chunk: int, direction: int) -> None:
        """Start to gather a chunk (FORWARD), or to return it by the same messages in reverse."""
        incoming, outgoing = self._messages[chunk]
        if direction == BACKWARD:
            incoming, outgoing = outgoing, incoming
        # Post the sends first. Once a receive is posted, the peer starts to send its data. In MPI's
        # rendezvous protocol, its clear-to-send for this rank's data would then queue behind that.
        requests = [self._comm.Isend(data, peer, tag=direction) for peer, data in outgoing]
        requests += [self._comm.Irecv(data, peer, tag=direction) for peer, data in incoming]
        self._pending[chunk, direction] = requests

    def _wait(self, chunk: int, direction: int) -> None:
        """Wait for a chunk's messages in one direction, if they have been started."""
        MPI.Request.Waitall(self._pending.pop((chunk, direction), []))

    def _progress(self) -> None:
        """Let the pending messages advance, which they do only while MPI is being called."""
        MPI.Request.Testall([request for each in self._pending.values() for request in each])


@cache
def _pair_type(size: int) -> MPI.Datatype:
    """Return an MPI datatype of `size` contiguous bytes, for one pair of SIMD vectors.

    Counting messages in this unit rather than in bytes keeps them within MPI's 32-bit counts.
    """
    return MPI.BYTE.Create_contiguous(size).Commit()


def _free(datatypes: list[MPI.Datatype]) -> None:
    """Free MPI datatypes, unless the user has finalised MPI."""
    if not MPI.Is_finalized():
        for datatype in datatypes:
            datatype.Free()
