"""The data layout of the distributed transform by FFTW: its stages, chunks and buffer sizes.

A stage transforms the last axis and moves it to the front: [x, y, z] → [kz, x, y] → [ky, kz, x].
Its frequencies then go to the next stage a chunk at a time, so that they arrive in cache. Where an
axis is split over ranks, the peers, these transpose every chunk: each receives some of its
frequencies, with that axis whole. At the end, the lines along x are transformed and multiplied by
the multiplier, the array of the matrix's eigenvalues.

Nothing is allocated here, so that `fraclap plan` can use the same arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fraclap_mpi.grid.decomposition import Decomposition, balanced_slice
from fraclap_mpi.grid.mesh import shape_of

# What a rank takes from one chunk should stay in cache, yet make messages worth their latency.
CHUNK_ITEMS = 2**16
MESSAGE_ITEMS = 2**12
# The least size of a plane whose multiplier is mirrored. That costs separate calls for each plane.
MIRRORED_PLANE_ITEMS = 2**13
# FFTW is quickest where a length's odd part is one of these.
_ODD_PARTS = (1, 3, 5, 7, 9, 15, 21, 25, 35, 45)


def padded_length(count: int) -> int:
    """A fast FFT length of at least 2·count − 1, so that a circulant holds the Toeplitz matrix.

    >>> padded_length(1020), padded_length(383)
    (2048, 768)
    """
    least = 2 * count - 1
    return min(odd << max(2, (-(-least // odd) - 1).bit_length()) for odd in _ODD_PARTS)


def blocks(count: int, size: int) -> Iterator[slice]:
    """Cut range(count) into slices of `size` items. The last may be shorter."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def fourier_frequencies(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The number of frequencies along each axis in the FFT of the circulant embedding.

    The last axis is transformed first, while the data is real, and so keeps only half of them.
    """
    lengths = [padded_length(count) for count in shape]
    return (*lengths[:-1], lengths[-1] // 2 + 1)


class Stage(NamedTuple):
    """One stage of a distributed FFT: the transform along an axis, and then any transpose."""

    axis: int
    frequencies: int
    chunks: tuple[slice, ...]  # the ranges of frequencies that go to the next stage together
    gathered: int | None  # the axis that the transpose makes whole, or None without a transpose
    peers: int  # the number of ranks in the transpose
    peer: int  # this rank's index among them

    def received(self) -> tuple[int, ...]:
        """How many frequencies this rank receives from each of the ranges in `chunks`."""
        sizes = shape_of(self.chunks)
        return shape_of(tuple(balanced_slice(size, self.peers, self.peer) for size in sizes))


class Layout:
    """The order and the sizes of one rank's transforms and transposes in a distributed FFT.

    There is a stage for each axis but x, from the last on. The symbol is even, so the lines of ky
    and of −ky have the same eigenvalues. Where a rank has whole planes of constant kz, its
    multiplier is mirrored: it has only the rows [plane, ky] with ky ≥ 0. The lines of planes that
    are transformed together are in the order [ky, plane].
    """

    def __init__(self, split: Decomposition, frequencies: tuple[int, ...], rank: int) -> None:
        self.shape, self.frequencies = split.shape, frequencies
        self.local_shape = shape_of(split.block(rank))
        self.stages: list[Stage] = []
        # Peers must agree on the chunks, so these follow from the largest block. `batch` is
        # the number of combinations of earlier stages' frequencies that reach a stage at once.
        outer_shape, batch = list(shape_of(split.block(0))), 1
        for axis in range(len(self.shape) - 1, 0, -1):
            gathered = split.axis_gathered_after(axis)
            peers = 1 if gathered is None else split.parts[gathered]
            peer = 0 if gathered is None else split.position(rank)[gathered]
            outer_shape.pop()
            sent = batch * math.prod(outer_shape)
            # For z, the factor `axis` is 2, because padding y will double the chunk.
            per_peer = max(1, CHUNK_ITEMS // (axis * sent * peers))
            if gathered is not None:
                per_peer = max(per_peer, math.ceil(MESSAGE_ITEMS / sent))
                outer_shape[gathered] = self.shape[gathered]
            elif axis == 1:
                per_peer = frequencies[axis]  # the transform along x does its own blocking
            chunks = _chunks(frequencies[axis], per_peer * peers, peers)
            self.stages.append(Stage(axis, frequencies[axis], chunks, gathered, peers, peer))
            batch *= min(per_peer, math.ceil(frequencies[axis] / peers))
        whole_planes = len(self.shape) == 3 and self.stages[1].gathered is None
        is_large = whole_planes and frequencies[0] * frequencies[1] >= MIRRORED_PLANE_ITEMS
        # Only the FFT, which has more frequencies than nodes, has negative ones.
        self._is_mirrored = is_large and frequencies[1] > self.shape[1]
        self._rows_per_plane = frequencies[1] // 2 + 1 if self._is_mirrored else 0

    def buffer_items(self) -> list[tuple[int, int]]:
        """For each transformed axis but x, the entries in its spectrum and its receive buffer."""
        sizes = []
        for stage, before, after in self._items_per_frequency(max):
            received = 0 if stage.gathered is None else max(stage.received()) * after
            sizes.append((stage.frequencies * before, received))
        return sizes

    def most_lines(self) -> list[int]:
        """For each axis from x on, the most lines that its transform is handed at once."""
        lines, innermost = [], 1
        for stage, before, after in self._items_per_frequency(max):
            lines.append(before)
            innermost = max(stage.received()) * after // self.shape[0]
        return [self._rows_per_plane if self._is_mirrored else innermost, *reversed(lines)]

    def multiplier_shape(self) -> tuple[int, int]:
        """The shape [row, kx] of this rank's eigenvalues. Lines of ky and −ky may share a row."""
        lines = math.prod(sum(stage.received()) for stage in self.stages)
        return self.multiplier_rows(lines), self.frequencies[0]

    def multiplier_rows(self, lines: int) -> int:
        """How many rows of eigenvalues so many lines along x need: fewer if ±ky share a row."""
        return lines // self.frequencies[1] * self._rows_per_plane if self._is_mirrored else lines

    def blocks_along_x(self, lines: int, size: int) -> Iterator[tuple[slice, slice]]:
        """Yield slices of at most `size` of the `lines` along x, each with its eigenvalues' rows.

        Both slices count from the first of these lines. They are equal, unless the lines of ky and
        −ky share a row of eigenvalues.
        """
        if not self._is_mirrored:
            yield from ((rows, rows) for rows in blocks(lines, size))
            return
        period = self.frequencies[1]  # the index of −ky is period − ky
        planes = lines // period
        for plane in range(planes):
            row = plane * self._rows_per_plane
            for ky in blocks(self._rows_per_plane, size):
                upwards = slice(ky.start * planes + plane, ky.stop * planes, planes)
                yield upwards, slice(row + ky.start, row + ky.stop)
                # Then −ky, while the rows are in cache. 0 and period/2 are their own mirror images.
                start, stop = max(ky.start, 1), min(ky.stop, period // 2)
                first, end = ((period - k) * planes + plane for k in (start, stop))
                yield slice(first, end, -planes), slice(row + start, row + stop)

    def traffic(self) -> tuple[int, int]:
        """How many messages and array entries this rank sends in one matrix-vector product."""
        messages, items, transposes = 0, 0, 1
        for stage, before, after in self._items_per_frequency(sum):
            kept = sum(stage.received())
            transposes *= len(stage.chunks)
            messages += 2 * transposes * (stage.peers - 1)
            items += (stage.frequencies - kept) * before + kept * (after - before)
        return messages, items

    def _items_per_frequency(
        self, over_chunks: Callable[[Iterable[int]], int]
    ) -> Iterator[tuple[Stage, int, int]]:
        """Yield each stage with this rank's entries per frequency, before and after its transpose.

        `over_chunks` is `max` for the entries held at one time, and `sum` for those of all chunks.
        """
        outer_shape, batch = list(self.local_shape), 1
        for stage in self.stages:
            outer_shape.pop()
            before = batch * math.prod(outer_shape)
            if stage.gathered is not None:
                outer_shape[stage.gathered] = self.shape[stage.gathered]
            yield stage, before, batch * math.prod(outer_shape)
            batch *= over_chunks(stage.received())


def _chunks(count: int, size: int, least: int) -> tuple[slice, ...]:
    """Cut range(count) into slices of `size` items.

    A remainder of fewer than `least` items, which would leave a rank empty, joins the last slice.
    """
    starts = list(range(0, count - least + 1, size))
    return tuple(map(slice, starts, [*starts[1:], count]))
