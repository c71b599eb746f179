"""The route that data takes through a transform. Plain arithmetic, shared with `fraclap plan`.

A stage transforms the last axis and moves it to the front: [x, y, z] → [kz, x, y] → [ky, kz, x].
Its frequencies then go to the next stage a chunk at a time, so that they arrive in cache. Where
ranks exchange data, they share out every chunk and get a cut axis whole in return.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from fraclap_mpi.grid.decomposition import Decomposition, even_share
from fraclap_mpi.grid.mesh import shape_of

# What a rank takes from one chunk should stay in cache, yet make messages worth their latency.
CHUNK_ITEMS = 2**16
MESSAGE_ITEMS = 2**12
# Smaller planes are not worth a call each.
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
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def fourier_frequencies(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The last axis is transformed first, while the data is real, and so keeps only half."""
    lengths = [padded_length(count) for count in shape]
    return (*lengths[:-1], lengths[-1] // 2 + 1)


@dataclass(frozen=True)
class Stage:
    axis: int
    frequencies: int
    chunks: tuple[slice, ...]
    gathered: int | None  # the axis that the exchange makes whole
    peers: int
    peer: int  # this rank's place among them

    def shares(self) -> list[int]:
        """How many frequencies of each chunk this rank takes on."""
        mine = [
            even_share(chunk.stop - chunk.start, self.peers, self.peer) for chunk in self.chunks
        ]
        return list(shape_of(tuple(mine)))


@dataclass(frozen=True)
class Mirror:
    """Halves the multiplier where a rank has whole planes of complex frequencies.

    The symbol is even, so the lines of ky and of −ky, which is `period` − ky, share one row.
    A visit brings some planes, with its lines in the order [ky, plane]. The multiplier's rows
    are in the order [plane, ky], for 0 ≤ ky ≤ period/2.
    """

    period: int

    @property
    def rows_per_plane(self) -> int:
        return self.period // 2 + 1

    def rows_for(self, lines: int) -> int:
        return lines // self.period * self.rows_per_plane

    def blocks(self, lines: int, size: int) -> Iterator[tuple[slice, slice]]:
        """Blocks of lines, each with its rows. Those of −ky follow while the rows are in cache."""
        planes, period = lines // self.period, self.period
        for plane in range(planes):
            row = plane * self.rows_per_plane
            for ky in blocks(self.rows_per_plane, size):
                upwards = slice(ky.start * planes + plane, ky.stop * planes, planes)
                yield upwards, slice(row + ky.start, row + ky.stop)
                start, stop = max(ky.start, 1), min(ky.stop, period // 2)  # the ends have no twin
                twin, end = ((period - k) * planes + plane for k in (start, stop))
                yield slice(twin, end, -planes), slice(row + start, row + stop)


class Layout:
    """The stages on one rank, for all axes but x, where the multiplier is applied."""

    def __init__(self, split: Decomposition, frequencies: tuple[int, ...], rank: int) -> None:
        self.shape, self.frequencies = split.shape, frequencies
        self.local_shape = shape_of(split.block(rank))
        self.stages: list[Stage] = []
        # Peers must agree on the chunks, so these follow from the largest block.
        others, batch = list(shape_of(split.block(0))), 1
        for axis in range(len(self.shape) - 1, 0, -1):
            gathered = split.axis_gathered_after(axis)
            peers = 1 if gathered is None else split.parts[gathered]
            peer = 0 if gathered is None else split.position(rank)[gathered]
            others.pop()
            sent = batch * math.prod(others)
            taken = max(1, CHUNK_ITEMS // (axis * sent * peers))  # in 3D, padding y doubles it
            if gathered is not None:
                taken = max(taken, math.ceil(MESSAGE_ITEMS / sent))
                others[gathered] = self.shape[gathered]
            elif axis == 1:
                taken = frequencies[axis]  # the last axis does its own blocking
            chunks = _chunks(frequencies[axis], taken * peers, peers)
            self.stages.append(Stage(axis, frequencies[axis], chunks, gathered, peers, peer))
            batch *= min(taken, math.ceil(frequencies[axis] / peers))
        whole_planes = len(self.shape) == 3 and self.stages[1].gathered is None
        mirrors = whole_planes and frequencies[1] > self.shape[1]
        large = mirrors and frequencies[0] * frequencies[1] >= MIRRORED_PLANE_ITEMS
        self._mirror = Mirror(frequencies[1]) if large else None

    def buffer_items(self) -> list[tuple[int, int]]:
        """For each stage, the size of its spectrum and of the largest chunk that it receives."""
        return [
            (
                stage.frequencies * before,
                0 if stage.gathered is None else max(stage.shares()) * after,
            )
            for stage, before, after in self._items_per_frequency(max)
        ]

    def most_lines(self) -> list[int]:
        """For each axis from x on, the most lines that its transform is handed at once."""
        lines, innermost = [], 1
        for stage, before, after in self._items_per_frequency(max):
            lines.append(before)
            innermost = max(stage.shares()) * after // self.shape[0]
        return [self._mirror.rows_per_plane if self._mirror else innermost, *reversed(lines)]

    def multiplier_shape(self) -> tuple[int, int]:
        """This rank's lines along x, in the order of their visits, and their frequencies."""
        lines = math.prod(sum(stage.shares()) for stage in self.stages)
        return self.multiplier_rows(lines), self.frequencies[0]

    def multiplier_rows(self, lines: int) -> int:
        """How many rows of the multiplier serve so many lines along x."""
        return self._mirror.rows_for(lines) if self._mirror else lines

    def blocks_along_x(self, lines: int, size: int) -> Iterator[tuple[slice, slice]]:
        """Blocks of the lines of one visit, each with its rows of that visit's multiplier."""
        if self._mirror:
            return self._mirror.blocks(lines, size)
        return ((rows, rows) for rows in blocks(lines, size))

    def traffic(self) -> tuple[int, int]:
        """The messages and the items that this rank sends to others, there and back."""
        messages, items, visits = 0, 0, 1
        for stage, before, after in self._items_per_frequency(sum):
            mine = sum(stage.shares())
            visits *= len(stage.chunks)
            messages += 2 * visits * (stage.peers - 1)
            items += (stage.frequencies - mine) * before + mine * (after - before)
        return messages, items

    def _items_per_frequency(
        self, over_chunks: Callable[[Iterable[int]], int]
    ) -> Iterator[tuple[Stage, int, int]]:
        """Each stage with this rank's items for one frequency, before and after its exchange."""
        others, batch = list(self.local_shape), 1
        for stage in self.stages:
            others.pop()
            before = batch * math.prod(others)
            if stage.gathered is not None:
                others[stage.gathered] = self.shape[stage.gathered]
            yield stage, before, batch * math.prod(others)
            batch *= over_chunks(stage.shares())


def _chunks(count: int, size: int, least: int) -> tuple[slice, ...]:
    """Runs of `size`. A rest below `least`, which would leave a rank empty, joins the last."""
    starts = list(range(0, count - least + 1, size))
    return tuple(map(slice, starts, [*starts[1:], count]))
