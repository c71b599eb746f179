"""Brings a rank its pieces of the other ranks' lines: in shared memory, or else by messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel import shared_memory
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.timers import Timers
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, Call
from fraclap_mpi.transforms.compiled.tiling import Sharing
from fraclap_mpi.transforms.planning import aligned

CHUNKS_IN_FLIGHT = 3
# From some items, and each peer's piece [item, pair] of them, to the calls that work on them.
Work = Callable[[range, Sequence[Array]], Iterator[Call]]


def relay(sharing: Sharing, grid: Grid, pair: Array) -> Direct | Messages:
    """Its `held` is [item, pair], and its `calls` take this rank's share of the items through work.

    The pieces come to the work on the way forward, and return on the way back. `pair` is a sample
    of one. Collective.
    """
    shape, comm = (sharing.count, -1, *pair.shape), grid.axis_comms[sharing.gathered or 0]
    if sharing.gathered is None:
        whole = aligned((sharing.count, sharing.pairs[0], *pair.shape), pair.dtype)
        return Direct(sharing, comm, [whole], grid.timers)
    if maps := shared_memory.share(comm, sharing.count * sharing.pairs[sharing.peer] * pair.nbytes):
        arrays = [np.frombuffer(memory, pair.dtype).reshape(shape) for memory in maps]
        return Direct(sharing, comm, arrays, grid.timers)
    return Messages(sharing, comm, pair, grid.timers)


class Direct:
    """Works on all peers' arrays where they lie."""

    def __init__(
        self, sharing: Sharing, comm: MPI.Comm, arrays: list[Array], timers: Timers
    ) -> None:
        self._items, self._comm, self._arrays, self._timers = sharing.share(), comm, arrays, timers
        self.held = arrays[sharing.peer]

    def calls(self, work: Work, _way: int) -> Iterator[Call]:
        items, meetings = self._items, [self._meet] * (len(self._arrays) > 1)
        yield from meetings
        if items:
            yield from work(items, [array[items.start : items.stop] for array in self._arrays])
        yield from meetings

    def _meet(self) -> None:
        with self._timers.phase("communication"):
            self._comm.Barrier()


class Messages:
    """One chunk arrives and one leaves while a third is worked on."""

    def __init__(self, sharing: Sharing, comm: MPI.Comm, pair: Array, timers: Timers) -> None:
        self._sharing, self._comm, self._timers = sharing, comm, timers
        self.held = aligned((sharing.count, sharing.pairs[sharing.peer], *pair.shape), pair.dtype)
        slots = min(CHUNKS_IN_FLIGHT, sharing.chunks)
        room = len(sharing.run(0)) * sharing.foreign_pairs
        self._slots = aligned((slots, room, *pair.shape), pair.dtype)
        self._pending: dict[tuple[int, bool], MPI.Request] = {}

    def calls(self, work: Work, way: int) -> Iterator[Call]:
        sharing = self._sharing
        if way & FORWARD:
            yield self._start(0, is_return=False)
        for chunk in range(sharing.chunks):
            if chunk + 1 < sharing.chunks:
                yield partial(self._finish, chunk + 1 - CHUNKS_IN_FLIGHT, True)  # frees its slot
                if way & FORWARD:
                    yield self._start(chunk + 1, is_return=False)
            yield partial(self._finish, chunk, False)
            if items := sharing.run(chunk):
                for call in work(items, self._pieces(chunk)):
                    yield from (call, self._nudge)
            if way & BACKWARD:
                yield self._start(chunk, is_return=True)
        for chunk in range(sharing.chunks)[-CHUNKS_IN_FLIGHT:]:
            yield partial(self._finish, chunk, True)

    def _counts(self, chunk: int) -> tuple[Array, Array]:
        """For each peer, the pairs that go to it and those that come from it. Its own stay."""
        sharing = self._sharing
        is_other = np.arange(len(sharing.pairs)) != sharing.peer
        runs = np.array([len(sharing.run(chunk, peer)) for peer in range(len(is_other))])
        pairs = np.array(sharing.pairs)
        return runs * pairs[sharing.peer] * is_other, runs[sharing.peer] * pairs * is_other

    def _pieces(self, chunk: int) -> list[Array]:
        items, slot = self._sharing.run(chunk), self._slots[chunk % CHUNKS_IN_FLIGHT]
        pieces = np.split(slot, self._counts(chunk)[1].cumsum())[:-1]
        pieces[self._sharing.peer] = self.held[items.start : items.stop]
        return [piece.reshape(len(items), -1, *slot.shape[1:]) for piece in pieces]

    def _start(self, chunk: int, is_return: bool) -> Call:
        sharing, (out, back) = self._sharing, self._counts(chunk)
        starts = [sharing.run(chunk, peer).start * self.held.shape[1] for peer in range(len(out))]
        unit = _pair_type(math.prod(self.held.shape[2:]) * self.held.itemsize)
        here = [self.held, (out.tolist(), np.where(out > 0, starts, 0).tolist()), unit]
        there = [
            self._slots[chunk % CHUNKS_IN_FLIGHT],
            (back.tolist(), (back.cumsum() - back).tolist()),
            unit,
        ]
        ends = (there, here) if is_return else (here, there)

        def start() -> None:
            with self._timers.phase("communication"):
                self._pending[chunk, is_return] = self._comm.Ialltoallv(*ends)

        return start

    def _finish(self, chunk: int, is_return: bool) -> None:
        if request := self._pending.pop((chunk, is_return), None):
            with self._timers.phase("communication"):
                request.Wait()

    def _nudge(self) -> None:
        """MPI moves messages only while it is being called."""
        with self._timers.phase("communication"):
            MPI.Request.Testall(list(self._pending.values()))


@cache
def _pair_type(size: int) -> MPI.Datatype:
    """Counted in pairs, a rank's data stays within MPI's 32 bits."""
    return MPI.BYTE.Create_contiguous(size).Commit()
