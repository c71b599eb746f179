"""A grid with a margin of further nodes around its box, and moving fields between the two."""

from __future__ import annotations

from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array, Block


def margin_for_far_field(shape: tuple[int, ...], least: int) -> int:
    """A fixed share of the box, so that what lies beyond it is smooth on the scale of h."""
    return max(least, (min(shape) + 4) // 4)


class Widening:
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

    def narrow(self, block: Array) -> Array:
        wanted = _moved(self._narrow.local_slices, self.margin)
        return fetch_block(self.grid, block, wanted) if self.margin else block


def _moved(block: Block, nodes: int) -> Block:
    return tuple(slice(axis.start + nodes, axis.stop + nodes) for axis in block)
