"""The route that data takes through the compiled filters. Plain arithmetic, shared with the plan.

The last axis goes first, into tiles [block of frequencies, x, y]. Each rank then takes on a share
of the blocks, a chunk at a time, and gets a cut axis whole in return. In 3D, a block is one plane:
it goes along y into [ky, x], where pencils exchange in the same way, and then along x.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from fraclap_mpi.grid.decomposition import Decomposition, even_share
from fraclap_mpi.transforms.compiled.plans import toeplitz_length

# What a rank takes from one chunk should stay in cache, yet make messages worth their latency.
CHUNK_BYTES = 2**20
MESSAGE_BYTES = 2**15


@dataclass(frozen=True)
class Sharing:
    """Of `count` items. Each peer holds its own number of pairs of every item, in `pairs`."""

    count: int
    gathered: int | None  # the axis that the exchange makes whole
    pairs: tuple[int, ...]
    peer: int  # this rank's place among them
    chunk: int  # the items that a peer takes at once

    def share(self, peer: int | None = None) -> range:
        own = even_share(
            max(self.count, len(self.pairs)), len(self.pairs), self.peer if peer is None else peer
        )
        return range(self.count)[own]

    def run(self, chunk: int, peer: int | None = None) -> range:
        return self.share(peer)[chunk * self.chunk :][: self.chunk]

    @property
    def chunks(self) -> int:
        return -(-len(self.share(0)) // self.chunk)

    @property
    def foreign_pairs(self) -> int:
        """Of an item, those that the other peers hold."""
        return sum(self.pairs) - self.pairs[self.peer]

    def traffic(self) -> tuple[int, int]:
        """The messages and the pairs that this rank sends, there and back."""
        others = [peer for peer in range(len(self.pairs)) if peer != self.peer]
        runs = [len(self.share(peer)) for peer in (*others, *[self.peer] * len(others))]
        pairs = [self.pairs[peer] for peer in (*[self.peer] * len(others), *others)]
        messages = sum(-(-run // self.chunk) for run in runs)
        return messages, sum(run * each for run, each in zip(runs, pairs, strict=True))


class Tiling:
    """On one rank, for vectors of `width` bytes. A 1D grid counts as a 2D one with a single x."""

    def __init__(
        self, split: Decomposition, rank: int, is_sine: bool, itemsize: int, width: int
    ) -> None:
        if len(split.shape) == 1:
            split = Decomposition((1, *split.shape), (1, 1))
        self.split, self.local_shape, self._rank = split, split.local_shape(rank), rank
        self.is_sine, self.width, self.lanes = is_sine, width, width // itemsize
        self.lengths = [count + 1 if is_sine else toeplitz_length(count) for count in split.shape]
        # Along y, a pair's two parts get a spectrum each, but in a sine transform they share one.
        self.spectra, self.block_size = (1, 2 * self.lanes) if is_sine else (2, self.lanes)
        ndim = len(split.shape)
        gathered = split.axis_gathered_after(ndim - 1)
        self.blocks = self._sharing(
            -(-self.lengths[-1] // self.block_size), gathered, self.local_shape[:-1], 1
        )
        self.plane_x = split.shape[0] if gathered == 0 else self.local_shape[0]
        self.planes: Sharing | None = None
        if ndim == 3:
            self.planes = self._sharing(
                self.lengths[1], split.axis_gathered_after(1), (self.plane_x,), self.spectra
            )

    def multiplier_shape(self) -> tuple[int, ...]:
        """[block, ky, kx, part, lane], with one ky in 2D."""
        rows = 1 if self.planes is None else len(self.planes.share())
        return len(self.blocks.share()), rows, self.lengths[0], 3 - self.spectra, self.lanes

    def bytes(self) -> int:
        """The buffers and the multiplier. Peers' pieces count for a rank that has touched them."""
        sharings = [self.blocks] if self.planes is None else [self.blocks, self.planes]
        pairs = sum(s.count * s.pairs[s.peer] + len(s.share()) * s.foreign_pairs for s in sharings)
        return self.width * (2 * pairs + math.prod(self.multiplier_shape()[:-1]))

    def traffic(self) -> tuple[int, int]:
        """The messages and the bytes that this rank sends to others, there and back."""
        messages, pairs = self.blocks.traffic()
        if self.planes is not None:
            more, visits = self.planes.traffic(), len(self.blocks.share())
            messages, pairs = messages + visits * more[0], pairs + visits * more[1]
        return messages, 2 * self.width * pairs

    def _sharing(
        self, count: int, gathered: int | None, held: tuple[int, ...], factor: int
    ) -> Sharing:
        if gathered is None:
            return Sharing(count, None, (factor * math.prod(held),), 0, count)
        nodes, peers = self.split.shape[gathered], self.split.parts[gathered]
        each = factor * math.prod(held) // held[gathered]
        pairs = tuple(
            each * len(range(nodes)[even_share(nodes, peers, peer)]) for peer in range(peers)
        )
        size = 2 * self.width
        chunk = max(CHUNK_BYTES // (size * sum(pairs)), -(-MESSAGE_BYTES // (size * pairs[0])))
        return Sharing(count, gathered, pairs, self.split.position(self._rank)[gathered], chunk)


@functools.lru_cache
def best_width(split: Decomposition, is_sine: bool, itemsize: int, widths: tuple[int, ...]) -> int:
    """Narrower vectors make more blocks, which matters where there are nearly as many ranks."""

    def cost(width: int) -> float:
        return len(Tiling(split, 0, is_sine, itemsize, width).blocks.share()) * width**0.25

    return min(widths, key=cost)
