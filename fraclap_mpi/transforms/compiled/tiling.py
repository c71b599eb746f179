"""The data layout of the compiled engine: which rank holds which frequencies, and at what cost.

The unit of data is a *pair* of SIMD vectors. Each lane holds a complex number, or in a sine
transform two real ones. The last axis is transformed first, and its frequencies are cut into groups
that fill a pair. Here *block* means such a group, and not a rank's part of the grid. A *tile* is
the pair with one block's frequencies of one row of the field. The tiles are stored [block, x, y].

A transpose then gives each rank some of the blocks, a few (a *chunk*) at a time, with a split axis
whole. One block's data is a line along x in 2D, and an (x, y) plane in 3D. A plane is transformed
along y into [ky, x], which a pencil decomposition transposes in the same way, and then along x.

Nothing is allocated here, so that `fraclap plan` can use the same arithmetic.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from fraclap_mpi.grid.decomposition import Decomposition, balanced_slice
from fraclap_mpi.transforms.compiled.plans import transform_length

# What a rank takes from one chunk should stay in cache, yet make messages worth their latency.
CHUNK_BYTES = 2**20
MESSAGE_BYTES = 2**15


@dataclass(frozen=True)
class TransposeLayout:
    """Who sends how much to whom in one transpose between the ranks of a distributed FFT.

    It shares out `count` items, which are blocks of frequencies or single frequencies ky. The ranks
    that take part are the peers. Before the transpose, each holds a piece of every item's data.
    After it, each has all the pieces of the items that are assigned to it.
    """

    count: int
    gathered: int | None  # the axis that the transpose makes whole, or None if no data moves
    pairs: tuple[int, ...]  # for each peer, how many pairs of vectors its piece of an item has
    peer: int  # this rank's index among the peers
    chunk_size: int  # the number of items that a peer receives at once

    def assigned_items(self, peer: int | None = None) -> range:
        """The frequencies, or blocks of them, that the transpose gives to the rank `peer`.

        By default that is this rank. The range may be empty.
        """
        index = self.peer if peer is None else peer
        return range(self.count)[balanced_slice(self.padded_count, len(self.pairs), index)]

    def chunk(self, index: int, peer: int | None = None) -> range:
        """The frequencies, or blocks of them, that a rank receives in chunk number `index`.

        The rank is `peer`, or by default this one.
        """
        return self.assigned_items(peer)[index * self.chunk_size :][: self.chunk_size]

    def chunk_count(self, peer: int = 0) -> int:
        """How many chunks the rank `peer` receives. Rank 0 receives the most."""
        return -(-len(self.assigned_items(peer)) // self.chunk_size)

    @property
    def padded_count(self) -> int:
        """`count`, raised to the number of ranks, since mpi4py-fft cannot leave a rank empty."""
        return max(self.count, len(self.pairs))

    @property
    def remote_pairs(self) -> int:
        """How much this rank receives per frequency or block of them, in pairs of SIMD vectors."""
        return sum(self.pairs) - self.pairs[self.peer]

    def traffic(self) -> tuple[int, int]:
        """How many messages and pairs this rank sends, there and back, if no memory is shared."""
        others = [peer for peer in range(len(self.pairs)) if peer != self.peer]
        messages = sum(self.chunk_count(peer) + self.chunk_count(self.peer) for peer in others)
        kept = len(self.assigned_items())
        return messages, (self.count - kept) * self.pairs[self.peer] + kept * self.remote_pairs


def routes(groups: Sequence[int], peer: int) -> tuple[dict[int, list[int]], list[int]]:
    """Say from which peers the rank `peer` gets messages in a transpose, and to which it sends.

    Peers with the same number in `groups` share memory. The peers outside a group are shared out
    among its members. Each member sends the pieces of the whole group to the peers in its share.

    Returns
    -------
    sources : dict
        For each peer that sends to this one, the peers whose pieces its messages hold.
    destinations : list of int
        The peers that this one sends to, from the next one on, so that not all start with the same.

    Examples
    --------
    >>> routes([0, 0, 2, 2, 2], peer=0)
    ({2: [2, 3, 4]}, [2, 4])
    """
    members: dict[int, list[int]] = {}
    for other, group in enumerate(groups):
        members.setdefault(group, []).append(other)
    neighbours = members.pop(groups[peer])
    sources = {}
    for group_members in members.values():
        turn = peer - bisect.bisect(group_members, peer)  # its index among the peers outside
        sources[group_members[turn % len(group_members)]] = group_members
    outside = [other for other, group in enumerate(groups) if group != groups[peer]]
    served = outside[neighbours.index(peer) :: len(neighbours)]
    return sources, sorted(served, key=lambda other: (other - peer) % len(groups))


class Tiling:
    """The sizes of one rank's arrays and transposes in the C code's distributed transform.

    `width` is a SIMD vector's size in bytes. A 1D grid counts as 2D, with a single x. `blocks`
    describes the transpose done after transforming the last axis, and `planes` the one done after
    transforming y in 3D, or is None.
    """

    def __init__(
        self, split: Decomposition, rank: int, is_sine: bool, itemsize: int, width: int
    ) -> None:
        if len(split.shape) == 1:
            split = Decomposition((1, *split.shape), (1, 1))
        self.split, self.local_shape, self._rank = split, split.local_shape(rank), rank
        self.is_sine, self.width, self.lanes = is_sine, width, width // itemsize
        self.lengths = [transform_length(count, is_sine) for count in split.shape]
        # The FFT along y takes a line's real and imaginary parts as two real lines, and so gives
        # two spectra. The sine transform gives one.
        self.n_spectra, self.block_size = (1, 2 * self.lanes) if is_sine else (2, self.lanes)
        block_count = -(-self.lengths[-1] // self.block_size)
        gathered = split.axis_gathered_after(len(split.shape) - 1)
        self.blocks = self._transpose(block_count, gathered, math.prod(self.local_shape[:-1]))
        # The number of nodes along x in this rank's part of a plane.
        self.plane_x = split.shape[0] if gathered == 0 else self.local_shape[0]
        self.planes: TransposeLayout | None = None
        if len(split.shape) == 3:
            gathered = split.axis_gathered_after(1)
            self.planes = self._transpose(self.lengths[1], gathered, self.n_spectra * self.plane_x)

    def multiplier_shape(self) -> tuple[int, ...]:
        """The shape [block, ky, kx, part, lane] of this rank's eigenvalues, with one ky in 2D."""
        rows = 1 if self.planes is None else len(self.planes.assigned_items())
        blocks, parts = len(self.blocks.assigned_items()), 2 if self.is_sine else 1
        return blocks, rows, self.lengths[0], parts, self.lanes

    def transposes(self) -> list[tuple[TransposeLayout, int]]:
        """This rank's transposes, each with the number of times that a product runs it."""
        planes = [] if self.planes is None else [(self.planes, len(self.blocks.assigned_items()))]
        return [(self.blocks, 1), *planes]

    def traffic(self) -> tuple[int, int]:
        """How many messages and bytes this rank sends in one product, if no memory is shared."""
        messages = pairs = 0
        for layout, repeats in self.transposes():
            messages_once, pairs_once = layout.traffic()
            messages, pairs = messages + repeats * messages_once, pairs + repeats * pairs_once
        return messages, 2 * self.width * pairs

    def _transpose(self, count: int, gathered: int | None, local_pairs: int) -> TransposeLayout:
        """Work out the sizes in a transpose that makes the axis `gathered` whole.

        It shares out `count` frequencies, or blocks of them. For each, this rank starts with
        `local_pairs` pairs of SIMD vectors.
        """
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
    """Choose the SIMD width in bytes with which the busiest rank should finish soonest.

    Narrower vectors cut the frequencies into more blocks, which balances the load where there are
    nearly as many ranks as blocks.
    """

    def cost(width: int) -> float:
        return len(Tiling(split, 0, is_sine, itemsize, width).blocks.assigned_items()) * width**0.25

    return min(widths, key=cost)


def best_tiling(
    split: Decomposition, rank: int, is_sine: bool, itemsize: int, widths: list[int]
) -> Tiling:
    """A rank's data layout for the fastest of the SIMD `widths`, on which all ranks agree."""
    width = best_width(split, is_sine, itemsize, tuple(widths))
    return Tiling(split, rank, is_sine, itemsize, width)
