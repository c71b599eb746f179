"""Multilinear interpolation between nodes. Positions are counted in nodes, from 0."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import Array


class Corner(NamedTuple):
    """One of the 2^d corners of the cells that hold some points. Arrays run over the points."""

    nodes: list[Array]  # the corner's index along each axis, moved onto the grid if it is not
    weight: Array
    is_on_grid: Array


def cell_corners(
    shape: Sequence[int], positions: Sequence[Array], extrapolate: bool = False
) -> Iterator[Corner]:
    """Yield the corners around scattered points, with their interpolation weights.

    With `extrapolate`, a point beyond the outermost nodes uses the last cell within them.
    """
    sides = []
    for x, count in zip(positions, shape, strict=True):
        left = lower_neighbours(x, count) if extrapolate else np.floor(x).astype(int)
        pairs = ((left, 1 - (x - left)), (left + 1, x - left))
        sides.append([(i.clip(0, count - 1), w, (i >= 0) & (i < count)) for i, w in pairs])
    for corner in itertools.product(*sides):
        nodes, weights, on_grid = zip(*corner, strict=True)
        weight = np.asarray(math.prod(weights))
        yield Corner(list(nodes), weight, np.asarray(math.prod(on_grid), bool))


def lower_neighbours(positions: Array, count: int) -> Array:
    """Return the lower end of the nearest interval between `count` nodes, for each position."""
    return np.floor(positions).astype(int).clip(0, max(count - 2, 0))


def interpolate_along(values: Array, axis: int, left: Array, fraction: Array) -> Array:
    """Interpolate linearly along one axis, at the positions `left + fraction`.

    A position on a node takes exactly that node's value, even if its neighbour is NaN.
    """
    low, result = values.take(left, axis), values.take(left + 1, axis, mode="clip")
    with np.errstate(invalid="ignore"):
        result -= low
        result *= fraction.reshape(-1, *[1] * (values.ndim - axis - 1))
        result += low
    on_node = np.flatnonzero((fraction == 0) | (fraction == 1))
    nodes = left[on_node] + (fraction[on_node] == 1)
    result[(slice(None),) * axis + (on_node,)] = values.take(nodes, axis, mode="clip")
    return result
