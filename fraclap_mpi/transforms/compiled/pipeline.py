"""The distributed transform by the C kernel, as lists of prepared calls on fixed buffers.

`tiling.py` describes the steps, and defines tiles, blocks and pairs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import symbol
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, Axis, Call, Pieces
from fraclap_mpi.transforms.compiled.tiling import best_tiling
from fraclap_mpi.transforms.compiled.transpose import Transpose
from fraclap_mpi.transforms.compiled.workspace import Workspace
from fraclap_mpi.transforms.planning import Planner, aligned
from fraclap_mpi.transforms.tucker import Entries

# The index [block, ky, spectrum] of some lines along x. A multiplier has only the first two axes.
LineIndex = tuple[slice, int, slice] | tuple[int, slice, slice]
# A function that prepares the call on such lines, from their pieces [line, spectrum, x] and index.
AlongX = Callable[[Pieces, LineIndex], Call]


class Pipeline:
    """Prepares the transforms and transposes that lead from a field to its lines along x, and back.

    All methods are collective. The buffers are allocated at first use, so that they need not exist
    while a multiplier is being computed.
    """

    def __init__(
        self, workspace: Workspace, is_sine: bool, dtype: DTypeLike, widths: list[int]
    ) -> None:
        grid, itemsize = workspace.grid, np.dtype(dtype).itemsize
        self._grid, self._workspace = grid, workspace
        self.tiling = best_tiling(grid.decomposition, grid.comm.rank, is_sine, itemsize, widths)
        width, allocate = self.tiling.width, partial(workspace.array, "lines")
        self.axes = [Axis(n, is_sine, dtype, width, allocate) for n in self.tiling.split.shape]
        self._pair = np.empty((2, self.tiling.lanes), dtype)
        self.normalisation = 1 / math.prod(self.tiling.lengths)
        self.axes[0].set_inverse(self.normalisation, 0.0)

    def multiplier(self, stencil: Entries, planner: Planner) -> Array:
        """Compute the eigenvalues of the stencil's matrix at this rank's frequencies.

        For the FFT, they include the inverse transform's normalisation.
        """
        multiplier = aligned(self.tiling.multiplier_shape(), self._pair.dtype)
        scale = 1.0 if self.tiling.is_sine else self.normalisation
        symbol.evaluate(multiplier, stencil, self.tiling, planner, scale)
        return multiplier

    def rows(self) -> Callable[..., None]:
        """Return the function that transforms a field along its last axis, or back.

        The spectra lie in the send buffer of the first transpose.
        """
        return self.axes[-1].rows(self._block_transpose.local)

    def calls(self, direction: int, along_x: AlongX) -> list[Call]:
        """List the steps of a product that lie between the two transforms along the last axis.

        These are the transposes, the transforms along y in 3D, and the calls that `along_x`
        prepares. `direction` selects the way to the lines along x, the way back, or both.
        """
        work = self._calls_2d if self.tiling.planes is None else partial(self._calls_3d, direction)
        return list(self._block_transpose.calls(partial(work, along_x), direction))

    @cached_property
    def _block_transpose(self) -> Transpose:
        """The transpose between ranks that is done after the transform along the last axis.

        That transform writes to its send buffer, `local`. It gives each rank some of the
        frequencies, with a split axis whole.
        """
        return self._workspace.transpose("tiles", self.tiling.blocks, self._pair)

    @cached_property
    def _plane_buffer(self) -> tuple[Array, Transpose | None]:
        """The buffer [part, 1, x, ky] for the transform along y of one (x, y) plane in 3D.

        With it comes the transpose that then gathers x, or None if x is whole already. In the
        latter case the buffer holds the real or the imaginary part at a time, which saves memory
        and cache.
        """
        tiling, planes, pair = self.tiling, self.tiling.planes, self._pair.shape
        assert planes is not None
        if planes.gathered is None:  # an odd stride spreads a line along x over the caches' sets
            shape = (1, 1, tiling.plane_x, planes.count | 1, *pair)
            return self._workspace.array("plane", shape, self._pair.dtype)[
                :, :, :, : planes.count
            ], None
        transpose = self._workspace.transpose("plane", planes, self._pair)
        spectra = transpose.local.reshape(planes.count, tiling.n_spectra, 1, -1, *pair)
        return np.moveaxis(spectra, 0, 3), transpose

    def _calls_2d(self, along_x: AlongX, blocks: range, pieces: Pieces) -> Iterator[Call]:
        """Yield the call along x for some `blocks` of frequencies ky of a 2D grid.

        Each block's data is one line along x, of which `pieces` holds each rank's part.
        """
        first = blocks.start - self.tiling.blocks.assigned_items().start
        index = slice(first, first + len(blocks)), 0, slice(None)
        yield along_x([piece[:, None] for piece in pieces], index)

    def _calls_3d(
        self, direction: int, along_x: AlongX, blocks: range, pieces: Pieces
    ) -> Iterator[Call]:
        """Yield the calls along y, x and y again for some `blocks` of frequencies kz in 3D.

        Each block's data is one (x, y) plane, of which `pieces` holds each rank's part.
        """
        spectra, transpose = self._plane_buffer
        assert self.tiling.planes is not None
        assigned = self.tiling.planes.assigned_items()

        def calls_along_x(
            block: int, part: int | None, ky: range, pieces: Pieces
        ) -> Iterator[Call]:
            """Yield the call on the lines along x that have the frequencies `ky` in one plane."""
            lines = [p.reshape(len(ky), len(spectra), -1, *self._pair.shape) for p in pieces]
            rows = slice(ky.start - assigned.start, ky.stop - assigned.start)
            yield along_x(lines, (block, rows, slice(part or 0, (part or 0) + len(spectra))))

        first = blocks.start - self.tiling.blocks.assigned_items().start
        planes = enumerate(zip(*pieces, strict=True), first)
        parts = [None] if len(spectra) == self.tiling.n_spectra else [0, 1]
        for (block, plane), part in itertools.product(planes, parts):
            if direction & FORWARD:
                yield from self._calls_along_y(FORWARD, plane, spectra, part)
            if transpose is None:
                yield from calls_along_x(block, part, assigned, [np.moveaxis(spectra, 3, 0)])
            else:
                yield from transpose.calls(partial(calls_along_x, block, part), direction)
            if direction & BACKWARD:
                yield from self._calls_along_y(BACKWARD, plane, spectra, part)

    def _calls_along_y(
        self, direction: int, plane: Pieces, spectra: Array, part: int | None
    ) -> Iterator[Call]:
        """Yield the calls that transform an (x, y) plane along y into `spectra`, or back.

        `plane` holds one array from each rank that has a piece of it. `part` selects only the real
        (0) or the imaginary (1) part, and None selects both.
        """
        along_y, pair = partial(self.axes[1].lines, direction, part=part), self._pair.shape
        if self.tiling.blocks.gathered == 1:  # pencils: each piece holds a part of every line
            pieces = [piece.reshape(1, self.tiling.plane_x, -1, *pair) for piece in plane]
            yield along_y(pieces, list(spectra))
            return
        start = 0
        for piece in plane:  # slabs: each piece holds some whole lines
            lines = piece.reshape(1, -1, self._grid.shape[1], *pair)
            stop = start + lines.shape[1]
            yield along_y([lines], list(spectra[:, :, start:stop]))
            start = stop
