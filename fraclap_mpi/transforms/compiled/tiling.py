"""The data layout of the compiled engine: which rank holds which frequencies, and at what cost.

The last axis is transformed first, into the tiles [block, x, y]. A block is a group of frequencies
that fills a pair, which is two SIMD vectors. A transpose then gives each rank some of the blocks,
a chunk at a time, with a split axis whole. In 3D a block is one plane. It is transformed along y
into [ky, x], which a pencil decomposition transposes in the same way, and then along x.

Nothing is allocated here, so that `fraclap plan` can use the same arithmetic.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from fraclap_mpi.grid.decomposition import Decomposition, balanced_slice
from fraclap_mpi.transforms.compiled.plans import transform_length

# What a rank takes from one chunk should stay in cache, yet make messages worth their latency.
CHUNK_BYTES = 2**20
MESSAGE_BYTES = 2**15


@dataclass(frozen=True)
class TransposeLayout:
    """The sizes in one transpose of `count` items, which are blocks or frequencies ky.

    The ranks that take part are the peers. Before the transpose, each holds a piece of every item.
    After it, each has all the pieces of the items that are assigned to it.
    """

    count: int
    gathered: int | None  # the axis that the transpose makes whole, or None if no data moves
    pairs: tuple[int, ...]  # for each peer, the size in pairs of its piece of an item
    peer: int  # this rank's index among the peers
    chunk_size: int  # the number of items that a peer receives at once

    def assigned_items(self, peer: int | None = None) -> range:
        """The items that are assigned to a peer, by default this rank. There may be none."""
        index = self.peer if peer is None else peer
        return range(self.count)[balanced_slice(self.padded_count, len(self.pairs), index)]

    def chunk(self, index: int, peer: int | None = None) -> range:
        """The items that a peer, by default this rank, receives in one chunk."""
        return self.assigned_items(peer)[index * self.chunk_size :][: self.chunk_size]

    def chunk_count(self, peer: int = 0) -> int:
        """The number of chunks that a peer receives. No peer has more than the first."""
        return -(-len(self.assigned_items(peer)) // self.chunk_size)

    @property
    def padded_count(self) -> int:
        """The number of items, raised to one for each peer, since mpi4py-fft leaves none empty."""
        return max(self.count, len(self.pairs))

    @property
    def remote_pairs(self) -> int:
        """The number of pairs of one item that the other peers hold."""
        return sum(self.pairs) - self.pairs[self.peer]

    def traffic(self) -> tuple[int, int]:
        """How many messages and pairs this rank sends in the transpose and its inverse."""
        others = [peer for peer in range(len(self.pairs)) if peer != self.peer]
        messages = sum(self.chunk_count(peer) + self.chunk_count(self.peer) for peer in others)
        kept = len(self.assigned_items())
        return messages, (self.count - kept) * self.pairs[self.peer] + kept * self.remote_pairs


class Tiling:
    """One rank's layout for vectors of `width` bytes. A 1D grid counts as 2D, with a single x.

    `blocks` is the transpose after the last axis. `planes` is that after y in 3D, and else None.
    """

    def __init__(
        self, split: Decomposition, rank: int, is_sine: bool, itemsize: int, width: int
    ) -> None:
        if len(split.shape) == 1:
            split = Decomposition((1, *split.shape), (1, 1))
        self.split, self.local_shape, self._rank = split, split.local_shape(rank), rank
        self.is_sine, self.width, self.lanes = is_sine, width, width // itemsize
        self.lengths = [transform_length(count, is_sine) for count in split.shape]
        # Along y, a pair's two parts get a spectrum each, but in a sine transform they share one.
        self.spectra, self.block_size = (1, 2 * self.lanes) if is_sine else (2, self.lanes)
        block_count = -(-self.lengths[-1] // self.block_size)
        gathered = split.axis_gathered_after(len(split.shape) - 1)
        self.blocks = self._transpose(block_count, gathered, math.prod(self.local_shape[:-1]))
        # The number of nodes along x in this rank's part of a plane.
        self.plane_x = split.shape[0] if gathered == 0 else self.local_shape[0]
        self.planes: TransposeLayout | None = None
        if len(split.shape) == 3:
            gathered = split.axis_gathered_after(1)
            self.planes = self._transpose(self.lengths[1], gathered, self.spectra * self.plane_x)

    def multiplier_shape(self) -> tuple[int, ...]:
        """The shape [block, ky, kx, part, lane] of this rank's eigenvalues, with one ky in 2D."""
        rows = 1 if self.planes is None else len(self.planes.assigned_items())
        blocks, parts = len(self.blocks.assigned_items()), 2 if self.is_sine else 1
        return blocks, rows, self.lengths[0], parts, self.lanes

    def bytes(self) -> int:
        """The memory of the buffers and the multiplier, with the peers' pieces that a rank uses."""
        layouts = [self.blocks] if self.planes is None else [self.blocks, self.planes]
        pairs = sum(t.count * t.pairs[t.peer] for t in layouts)
        pairs += sum(len(t.assigned_items()) * t.remote_pairs for t in layouts)
        return self.width * (2 * pairs + math.prod(self.multiplier_shape()[:-1]))

    def traffic(self) -> tuple[int, int]:
        """How many messages and bytes this rank sends in one product, both ways."""
        messages, pairs = self.blocks.traffic()
        if self.planes is not None:
            plane_messages, plane_pairs = self.planes.traffic()
            messages += len(self.blocks.assigned_items()) * plane_messages
            pairs += len(self.blocks.assigned_items()) * plane_pairs
        return messages, 2 * self.width * pairs

    def _transpose(self, count: int, gathered: int | None, local_pairs: int) -> TransposeLayout:
        """Lay out a transpose of `count` items, of each of which this rank holds `local_pairs`."""
        if gathered is None:
            return TransposeLayout(count, None, (local_pairs,), 0, count)
        nodes, peers = range(self.split.shape[gathered]), self.split.parts[gathered]
        per_node = local_pairs // self.local_shape[gathered]
        spans = (balanced_slice(len(nodes), peers, peer) for peer in range(peers))
        pairs = tuple(per_node * len(nodes[span]) for span in spans)
        size = 2 * self.width
        chunk_size = max(CHUNK_BYTES // (size * sum(pairs)), -(-MESSAGE_BYTES // (size * pairs[0])))
        peer = self.split.position(self._rank)[gathered]
        return TransposeLayout(count, gathered, pairs, peer, chunk_size)


@functools.lru_cache
def best_width(split: Decomposition, is_sine: bool, itemsize: int, widths: tuple[int, ...]) -> int:
    """The vector width for which the busiest rank is estimated to finish first.

    Narrower vectors make more blocks, which balances the load where there are nearly as many ranks.
    """

    def cost(width: int) -> float:
        return len(Tiling(split, 0, is_sine, itemsize, width).blocks.assigned_items()) * width**0.25

    return min(widths, key=cost)


def best_tiling(
    split: Decomposition, rank: int, is_sine: bool, itemsize: int, widths: list[int]
) -> Tiling:
    """A rank's tiling for the best of the available vector widths, on which all ranks agree."""
    width = best_width(split, is_sine, itemsize, tuple(widths))
    return Tiling(split, rank, is_sine, itemsize, width)
