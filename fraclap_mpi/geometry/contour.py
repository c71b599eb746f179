"""The smoothed outline of a mask, whose pixels alone would make a staircase."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block, BlockReader

# The Gaussian's σ, in pixels. A wider one evens out longer steps, and rounds corners more.
_SIGMA = 2.0
# The pixels that are read beyond those needed. Each of the two filters reaches 3σ.
_HALO = 14
# A pixel's smoothed level stays this far from ½, on the side where the pixel was drawn.
_CLEARANCE = 0.003


class Contour:
    """The level set ½ of a smoothed mask. It holds only the pixels near one block of nodes.

    `read` returns a block of the mask's levels, from 0 to 1, and must accept one that reaches
    beyond the mask's ends. `positions` holds the pixel coordinates of each axis's nodes −1 to n.
    """

    def __init__(self, read: BlockReader, positions: Sequence[Array], block: Block) -> None:
        from scipy.ndimage import gaussian_filter

        self._positions = positions
        window = tuple(map(_pixels_around, positions, block))
        self._first_pixels = [pixels.start for pixels in window]
        drawn = np.asarray(read(window), np.float32)
        # The filter G shrinks a curved outline, and G² twice as much, so 2G − G² keeps its size.
        once = gaussian_filter(drawn, _SIGMA, truncate=3)
        levels = 2 * once - gaussian_filter(once, _SIGMA, truncate=3)
        high, low = np.maximum(levels, 0.5 + _CLEARANCE), np.minimum(levels, 0.5 - _CLEARANCE)
        self._levels = np.where(drawn > 0.5, high, low)

    def __call__(self, points: Array) -> Array:
        """Tell which points lie inside. They are given as [axis, point], in node indices."""
        from scipy.ndimage import map_coordinates

        axes = zip(points, self._positions, self._first_pixels, strict=True)
        pixels = [np.interp(x, np.arange(-1, len(p) - 1), p) - first for x, p, first in axes]
        return np.asarray(map_coordinates(self._levels, pixels, float, order=1) > 0.5 + 1e-7)


def _pixels_around(positions: Array, nodes: slice) -> slice:
    """Return the range of pixels on one axis that the outline near these nodes depends on."""
    near = positions[nodes.start : nodes.stop + 2]
    margin = int(np.ceil(np.abs(np.diff(positions)).max())) + _HALO
    return slice(int(np.floor(near.min())) - margin, int(near.max()) + margin + 2)
