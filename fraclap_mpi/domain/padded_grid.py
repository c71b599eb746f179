"""A grid with a margin of further nodes around its box, and moving fields between the two."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.parallel.collective import collective_errors

# g at the points with these coordinates, which broadcast against each other.
Data = Callable[[Sequence[Array]], Array]


def margin_for_far_field(shape: tuple[int, ...], least: int, horizon: float) -> int:
    """Up to the horizon, in cells. Or a share of the box, so that the rest's pull is smooth."""
    return math.ceil(horizon) if horizon < math.inf else max(least, (min(shape) + 4) // 4)


class PaddedGrid:
    """`grid` is the wider one. All methods are collective."""

    def __init__(self, narrow: Grid, margin: int) -> None:
        self._narrow, self.margin, self.grid = narrow, margin, narrow
        if margin:
            axes, h = zip(narrow.box, narrow.shape, strict=True), narrow.h
            box = [(low - margin * h, low + (count + 1 + margin) * h) for (low, _), count in axes]
            self.grid = Grid(box, narrow.n + 2 * margin, comm=narrow.comm)
            self.grid.timers = narrow.timers

    def spread(self, block: Array) -> Array:
        """With zeros in the margin."""
        wanted = _moved(self.grid.local_slices, -self.margin)
        return fetch_block(self._narrow, block, wanted) if self.margin else block

    def in_margin(self, data: Data, name: str) -> Array:
        """g on the wider grid, with zeros on the box's own nodes."""
        is_beyond = ~self.spread(np.ones(self._narrow.local_shape, bool))
        with collective_errors(self.grid.comm):
            values = np.where(is_beyond, data(self.grid.coordinates), 0.0)
            require_finite_at(self.grid.coordinates, values, name)
        return values

    def narrow(self, block: Array) -> Array:
        wanted = _moved(self._narrow.local_slices, self.margin)
        return fetch_block(self.grid, block, wanted) if self.margin else block


def _moved(block: Block, nodes: int) -> Block:
    return tuple(slice(axis.start + nodes, axis.stop + nodes) for axis in block)
