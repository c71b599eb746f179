"""The Toeplitz matrix and the sine inverse of `transforms/filters.py`, on the kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import symbol
from fraclap_mpi.transforms.compiled.axis import (
    BACKWARD,
    FORWARD,
    THERE_AND_BACK,
    Axis,
    Call,
)
from fraclap_mpi.transforms.compiled.relay import Work, relay
from fraclap_mpi.transforms.compiled.tiling import Sharing, Tiling, best_width
from fraclap_mpi.transforms.planning import Planner, aligned


class Filter:
    """All the calls between the first axis and the last are made ready once. Collective."""

    _is_sine: bool

    def __init__(
        self, grid: Grid, stencil: Array, planner: Planner, dtype: DTypeLike, widths: list[int]
    ) -> None:
        is_sine = self._is_sine
        size, split = np.dtype(dtype).itemsize, grid.decomposition
        self._grid, width = grid, best_width(split, is_sine, size, tuple(widths))
        self._tiling = tiling = Tiling(split, grid.comm.rank, is_sine, size, width)
        self._axes = [Axis(count, is_sine, dtype, width) for count in tiling.split.shape]
        self._multiplier = aligned(tiling.multiplier_shape(), dtype)
        symbol.fill(self._multiplier, stencil, grid, tiling, planner)
        self._normalisation = 1 / math.prod(tiling.lengths)
        if is_sine:
            self._axes[0].set_inverse(self._normalisation, 0.0)
        else:
            self._multiplier *= self._normalisation
        self._pair = np.empty((2, tiling.lanes), dtype)
        blocks = relay(tiling.blocks, grid, self._pair)
        self._rows = self._axes[-1].rows(blocks.held)
        work = self._on_lines if tiling.planes is None else self._on_planes(tiling.planes)
        self._calls = list(blocks.calls(work))

    def apply(
        self,
        source: Array,
        target: Array,
        weight: Array | None = None,
        diagonal: Array | None = None,
    ) -> None:
        """target = weight·F(weight·source) + diagonal·source. The two may be the same array."""
        source = np.ascontiguousarray(source, float)
        self._rows(FORWARD, source, target, weight, diagonal)
        for call in self._calls:
            call()
        self._rows(BACKWARD, source, target, weight, diagonal)

    def _own(self, blocks: range) -> Array:
        first = blocks.start - self._tiling.blocks.share().start
        return self._multiplier[first : first + len(blocks)]

    def _on_lines(self, blocks: range, pieces: Sequence[Array]) -> Iterator[Call]:
        """In 2D, each block is a line along x."""
        lines = [piece[:, None] for piece in pieces]
        yield self._axes[0].lines(THERE_AND_BACK, lines, [self._own(blocks)])

    def _on_planes(self, planes: Sharing) -> Work:
        """In 3D, each block is a plane, and one set of spectra [part, 1, x, ky] serves them all."""
        tiling, pair = self._tiling, self._pair.shape
        if planes.gathered is None:  # an odd stride spreads a line along x over the caches' sets
            rows, shape = None, (tiling.spectra, 1, tiling.plane_x, planes.count | 1, *pair)
            spectra = aligned(shape, self._multiplier.dtype)[:, :, :, : planes.count]
        else:
            rows = relay(planes, self._grid, self._pair)
            spectra = rows.held.reshape(planes.count, tiling.spectra, 1, -1, *pair)
            spectra = np.moveaxis(spectra, 0, 3)

        def along_x(multiplier: Array, ky: range, pieces: Sequence[Array]) -> Iterator[Call]:
            lines = [piece.reshape(len(ky), tiling.spectra, -1, *pair) for piece in pieces]
            own = multiplier[ky.start - planes.share().start :][: len(ky), None]
            shared = np.broadcast_to(own, (len(ky), tiling.spectra, *own.shape[2:]))
            yield self._axes[0].lines(THERE_AND_BACK, lines, [shared])

        def work(blocks: range, pieces: Sequence[Array]) -> Iterator[Call]:
            for multiplier, *plane in zip(self._own(blocks), *pieces, strict=True):
                yield from self._along_y(FORWARD, plane, spectra)
                if rows is None:
                    yield from along_x(multiplier, planes.share(), [np.moveaxis(spectra, 3, 0)])
                else:
                    yield from rows.calls(partial(along_x, multiplier))
                yield from self._along_y(BACKWARD, plane, spectra)

        return work

    def _along_y(self, way: int, plane: Sequence[Array], spectra: Array) -> Iterator[Call]:
        """The pieces of a plane are parts of its lines for pencils, and whole lines for slabs."""
        tiling, pair, start = self._tiling, plane[0].shape[1:], 0
        if tiling.blocks.gathered == 1:
            lines = [piece.reshape(1, tiling.plane_x, -1, *pair) for piece in plane]
            yield self._axes[1].lines(way, lines, list(spectra))
            return
        for piece in plane:
            whole = piece.reshape(1, -1, tiling.split.shape[1], *pair)
            yield self._axes[1].lines(
                way, [whole], list(spectra[:, :, start : start + whole.shape[1]])
            )
            start += whole.shape[1]


class Convolution(Filter):
    _is_sine = False


class SineInverse(Filter):
    _is_sine = True

    def set_shift(self, shift: float) -> None:
        self._axes[0].set_inverse(self._normalisation, shift)
