"""The calls and the buffers that take a field along a tiling's route, up to its lines along x."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import symbol
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, Axis, Call
from fraclap_mpi.transforms.compiled.relay import Direct, Messages, relay
from fraclap_mpi.transforms.compiled.tiling import Tiling, best_width
from fraclap_mpi.transforms.planning import Planner, aligned

# Where some lines along x stand in a multiplier [block, ky].
Place = tuple[slice, int] | tuple[int, slice]
# From the pieces [line, spectrum, x] of those lines and their place, to the call on them.
AlongX = Callable[[Sequence[Array], Place], Call]


class Route:
    """Collective. The buffers come with the first call, so that a multiplier can be made before."""

    def __init__(self, grid: Grid, is_sine: bool, dtype: DTypeLike, widths: list[int]) -> None:
        size, split = np.dtype(dtype).itemsize, grid.decomposition
        self._grid, width = grid, best_width(split, is_sine, size, tuple(widths))
        self.tiling = tiling = Tiling(split, grid.comm.rank, is_sine, size, width)
        self._axes = [Axis(count, is_sine, dtype, width) for count in tiling.split.shape]
        self._pair = np.empty((2, tiling.lanes), dtype)
        self.along_x, self.normalisation = self._axes[0], 1 / math.prod(tiling.lengths)
        self.along_x.set_inverse(self.normalisation, 0.0)

    def multiplier(self, stencil: Array, planner: Planner) -> Array:
        """A convolution's factors, or a sine transform's eigenvalues."""
        multiplier = aligned(self.tiling.multiplier_shape(), self._pair.dtype)
        symbol.fill(multiplier, stencil, self._grid, self.tiling, planner)
        if not self.tiling.is_sine:
            multiplier *= self.normalisation
        return multiplier

    @cached_property
    def rows(self) -> Callable[..., None]:
        """Between a field and the tiles."""
        return self._axes[-1].rows(self._blocks.held)

    def calls(self, way: int, along_x: AlongX) -> list[Call]:
        """From the tiles to the lines along x, or back, or both."""
        work = self._on_lines if self.tiling.planes is None else partial(self._on_planes, way)
        return list(self._blocks.calls(partial(work, along_x), way))

    @cached_property
    def _blocks(self) -> Direct | Messages:
        return relay(self.tiling.blocks, self._grid, self._pair)

    @cached_property
    def _plane(self) -> tuple[Array, Direct | Messages | None]:
        """The spectra [part, 1, x, ky] that serve all planes, and for pencils their exchange."""
        tiling, planes, pair = self.tiling, self.tiling.planes, self._pair.shape
        assert planes is not None
        if planes.gathered is None:  # an odd stride spreads a line along x over the caches' sets
            shape = (tiling.spectra, 1, tiling.plane_x, planes.count | 1, *pair)
            return aligned(shape, self._pair.dtype)[:, :, :, : planes.count], None
        rows = relay(planes, self._grid, self._pair)
        return np.moveaxis(
            rows.held.reshape(planes.count, tiling.spectra, 1, -1, *pair), 0, 3
        ), rows

    def _on_lines(self, along_x: AlongX, blocks: range, pieces: Sequence[Array]) -> Iterator[Call]:
        """In 2D, each block is a line along x."""
        first = blocks.start - self.tiling.blocks.share().start
        yield along_x([piece[:, None] for piece in pieces], (slice(first, first + len(blocks)), 0))

    def _on_planes(
        self, way: int, along_x: AlongX, blocks: range, pieces: Sequence[Array]
    ) -> Iterator[Call]:
        """In 3D, each block is a plane."""
        tiling, (spectra, rows) = self.tiling, self._plane
        assert tiling.planes is not None
        own = tiling.planes.share()

        def on_rows(block: int, ky: range, pieces: Sequence[Array]) -> Iterator[Call]:
            lines = [p.reshape(len(ky), tiling.spectra, -1, *self._pair.shape) for p in pieces]
            yield along_x(lines, (block, slice(ky.start - own.start, ky.stop - own.start)))

        first = blocks.start - tiling.blocks.share().start
        for block, plane in enumerate(zip(*pieces, strict=True), first):
            if way & FORWARD:
                yield from self._along_y(FORWARD, plane, spectra)
            if rows is None:
                yield from on_rows(block, own, [np.moveaxis(spectra, 3, 0)])
            else:
                yield from rows.calls(partial(on_rows, block), way)
            if way & BACKWARD:
                yield from self._along_y(BACKWARD, plane, spectra)

    def _along_y(self, way: int, plane: Sequence[Array], spectra: Array) -> Iterator[Call]:
        """The pieces of a plane are parts of its lines for pencils, and whole lines for slabs."""
        tiling, pair, start = self.tiling, plane[0].shape[1:], 0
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
