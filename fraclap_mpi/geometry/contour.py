"""The smoothed outline of a mask, whose pixels alone would make a staircase."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block

# In pixels. A wider Gaussian evens out longer steps, and rounds corners more.
_WIDTH = 2.0
_REACH = 14
# The outline keeps this clear of every pixel's centre, on the side where the pixel was drawn.
_CLEARANCE = 0.003


class Contour:
    """Whether points near one block of nodes are inside. It holds only the pixels there.

    `read` gives a block of the mask's levels, from 0 to 1. It may reach beyond the mask's ends.
    `positions` holds, for each axis, where the nodes −1 to n lie among the pixels.
    """

    def __init__(
        self, read: Callable[[Block], Array], positions: Sequence[Array], block: Block
    ) -> None:
        from scipy.ndimage import gaussian_filter

        self._positions = positions
        near = [p[nodes.start : nodes.stop + 2] for p, nodes in zip(positions, block, strict=True)]
        steps = [int(np.ceil(np.abs(np.diff(p)).max())) for p in positions]
        spans = [
            (int(np.floor(p.min())) - step - _REACH, int(p.max()) + step + _REACH + 2)
            for p, step in zip(near, steps, strict=True)
        ]
        self._corner = [start for start, _ in spans]
        drawn = np.asarray(read(tuple(slice(*span) for span in spans)), np.float32)
        # Smoothing shrinks a curved outline, and twice the smoothing twice as much.
        once = gaussian_filter(drawn, _WIDTH, truncate=3)
        levels = 2 * once - gaussian_filter(once, _WIDTH, truncate=3)
        high, low = np.maximum(levels, 0.5 + _CLEARANCE), np.minimum(levels, 0.5 - _CLEARANCE)
        self._levels = np.where(drawn > 0.5, high, low)

    def __call__(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        axes = zip(points, self._positions, self._corner, strict=True)
        pixels = [np.interp(x, np.arange(-1, len(p) - 1), p) - corner for x, p, corner in axes]
        return np.asarray(map_coordinates(self._levels, pixels, float, order=1) > 0.5 + 1e-7)
