"""The smoothed outline of a mask, whose pixels alone would make a staircase."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block, BlockReader

# The Gaussian's σ, in pixels. A wider one evens out longer steps, and rounds corners more.
_SIGMA = 2.0
# The pixels that are read beyond those needed. Each of the two filters reaches 3σ.
_HALO = 14
# A pixel's smoothed grey value stays this far from ½, on the side of its original value.
_CLEARANCE = 0.003


class Contour:
    """A smooth boundary for a pixel mask: the level set ½ of the mask after Gaussian filtering.

    It holds only the pixels near one block of nodes. `read` returns a block of the mask's grey
    values, from 0 to 1, and must accept one that reaches beyond the mask's ends. `positions` holds
    the pixel coordinates of each axis's nodes, plus one beyond each end.
    """

    def __init__(self, read: BlockReader, positions: Sequence[Array], block: Block) -> None:
        from scipy.ndimage import gaussian_filter

        self._positions = positions
        window = tuple(map(_pixels_around, positions, block))
        self._first_pixels = [pixels.start for pixels in window]
        original = np.asarray(read(window), np.float32)
        # The filter G shrinks a curved outline, and G² twice as much, so 2G − G² keeps its size.
        once = gaussian_filter(original, _SIGMA, truncate=3)
        smoothed = 2 * once - gaussian_filter(once, _SIGMA, truncate=3)
        high, low = np.maximum(smoothed, 0.5 + _CLEARANCE), np.minimum(smoothed, 0.5 - _CLEARANCE)
        self._smoothed = np.where(original > 0.5, high, low)

    def __call__(self, points: Array) -> Array:
        """Tell which points lie inside. They are given as [axis, point], in node indices."""
        from scipy.ndimage import map_coordinates

        axes = zip(points, self._positions, self._first_pixels, strict=True)
        pixels = [np.interp(x, np.arange(-1, len(p) - 1), p) - first for x, p, first in axes]
        return np.asarray(map_coordinates(self._smoothed, pixels, float, order=1) > 0.5 + 1e-7)


def _pixels_around(positions: Array, nodes: slice) -> slice:
    """Return the range of pixels on one axis that the outline near these nodes depends on."""
    near = positions[nodes.start : nodes.stop + 2]
    margin = int(np.ceil(np.abs(np.diff(positions)).max())) + _HALO
    return slice(int(np.floor(near.min())) - margin, int(near.max()) + margin + 2)
