"""A grid padded with a margin of nodes around its box, and the transfer of values to and fro."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.parallel.collective import collective_errors

# Evaluates the exterior data g at points, whose coordinate arrays broadcast against each other.
ExteriorFunction = Callable[[Sequence[Array]], Array]


def margin_for_far_field(shape: tuple[int, ...], least: int, horizon: float) -> int:
    """Choose the width of the margin, in nodes, on which the far field is sampled.

    It reaches to the kernel's horizon, given in cells. Without one it is a quarter of the box, so
    that the data beyond it contributes a smooth term to the operator within the box.
    """
    return math.ceil(horizon) if horizon < math.inf else max(least, (min(shape) + 4) // 4)


class PaddedGrid:
    """A grid's extension by `margin` nodes on every side, which is the attribute `grid`.

    The two grids are distributed differently, so all methods are collective.
    """

    def __init__(self, unpadded: Grid, margin: int) -> None:
        self._unpadded = self.grid = unpadded
        self.margin = margin
        if margin:
            axes, h = zip(unpadded.box, unpadded.shape, strict=True), unpadded.h
            box = [(low - margin * h, low + (count + 1 + margin) * h) for (low, _), count in axes]
            self.grid = Grid(box, unpadded.n + 2 * margin, comm=unpadded.comm)
            self.grid.timers = unpadded.timers

    def to_padded(self, block: Array) -> Array:
        """Transfer this rank's values to the padded grid, with zeros in the margin."""
        wanted = _shifted(self.grid.local_slices, -self.margin)
        return fetch_block(self._unpadded, block, wanted) if self.margin else block

    def evaluate_in_margin(self, data: ExteriorFunction, name: str) -> Array:
        """Evaluate g in the padded grid's margin, with zeros in the box. `name` is for errors."""
        is_margin = ~self.to_padded(np.ones(self._unpadded.local_shape, bool))
        with collective_errors(self.grid.comm):
            values = np.where(is_margin, data(self.grid.coordinates), 0.0)
            require_finite_at(self.grid.coordinates, values, name)
        return values

    def from_padded(self, block: Array) -> Array:
        """Transfer this rank's values back from the padded grid, dropping the margin."""
        wanted = _shifted(self._unpadded.local_slices, self.margin)
        return fetch_block(self.grid, block, wanted) if self.margin else block


def _shifted(block: Block, nodes: int) -> Block:
    """Move a block by the same number of nodes along every axis."""
    return tuple(slice(axis.start + nodes, axis.stop + nodes) for axis in block)
