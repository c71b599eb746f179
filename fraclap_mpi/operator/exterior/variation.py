"""The range, the slopes and the smoothness of exterior data, which limit its extrapolation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, cache_blocks, grow_block
from fraclap_mpi.parallel.collective import global_max

# The largest second difference over the largest slope is O(h) for smooth data, at least ½ at a
# kink, and at least 1 at a jump. Between these two values the data turns from smooth to rough.
SMOOTH, ROUGH = 0.3, 0.5


@dataclass
class Variation:
    """How data varies over the nodes outside the domain."""

    least: float
    most: float
    gradient: list[Array]  # for each axis, this rank's block of the change per cell, without jumps
    smoothness: float  # 1 if the grid resolves all the data, and 0 if it has a jump or a kink
    slope: float  # the largest change per cell
    curvature: float  # the largest second difference


def measure_variation(grid: Grid, data: Array, is_outside: Array) -> Variation:
    """Measure the data at the nodes that `is_outside` marks. Collective."""
    halo = grow_block(grid.local_slices, 2)
    known = fetch_block(grid, data, halo)
    known[~fetch_block(grid, is_outside, halo)] = np.nan
    gradient, slope, curvature = [np.zeros(data.shape) for _ in range(grid.ndim)], 0.0, 0.0
    for piece in cache_blocks(data.shape, 2**16):
        for axis, component in enumerate(gradient):
            nodes = [slice(span.start + 2, span.stop + 2) for span in piece]
            nodes[axis] = slice(piece[axis].start, piece[axis].stop + 4)
            slopes, second = _limited_slopes(np.moveaxis(known[tuple(nodes)], axis, 0))
            component[piece] = np.moveaxis(slopes, 0, axis)
            slope, curvature = max(slope, np.abs(slopes).max()), max(curvature, second)
    ends = [np.fmax.reduce(sign * known, axis=None, initial=-np.inf) for sign in (-1, 1)]
    minus_least, most, slope, curvature = global_max(grid.comm, [*ends, slope, curvature])
    smoothness = np.interp(curvature / slope, [SMOOTH, ROUGH], [1, 0]) if slope else 0.0
    return Variation(-minus_least, most, gradient, float(smoothness), slope, curvature)


def _limited_slopes(lines: Array) -> tuple[Array, float]:
    """Return the slopes along axis 0, but for two nodes at each end, and the largest |δ²g|.

    Three successive nodes have the minmod of their two differences as their slope, which a jump
    does not enter. A node takes the steepest slope of the triples that hold it. A triple that is
    not all outside the domain has NaN, which fmax ignores.
    """
    steps = np.diff(lines, axis=0)
    low, high = np.minimum(steps[:-1], steps[1:]), np.maximum(steps[:-1], steps[1:])
    rising, falling = (np.fmax(np.fmax(s[:-2], s[1:-1]), np.fmax(s[2:], 0)) for s in (low, -high))
    return rising - falling, float(np.fmax.reduce(high - low, axis=None, initial=0))
