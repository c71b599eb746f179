"""Continues exterior data smoothly into any domain, from the nodes outside alone."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.grid.access import take_nodes
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.boundary.any_domain import SignedDistance

# In cells: how far apart the two points outside are, from which a node's value is extrapolated.
_BASE = 1.5


class Extension:
    """G, on which the boundary correction must not act. Collective.

    Near the boundary it is extrapolated linearly along the normal. Further in, where D is small,
    it is the mean of those values under the operator's own kernel. `padding` is that of the grid
    on which the data comes.
    """

    def __init__(self, operator: DiscreteOperator, padding: PaddedGrid) -> None:
        self._operator, self._padding, self._around = (
            operator,
            padding,
            SignedDistance(operator.domain, warn=False),
        )
        around, wide = self._around, self._around.padding.grid
        chosen = around.inside.flat[around.measures.band]
        self._band, normals = around.measures.band[chosen], around.measures.normals[:, chosen]
        nodes = np.add(
            np.unravel_index(self._band, wide.local_shape), [[b.start] for b in wide.local_slices]
        )
        nodes += padding.margin - around.padding.margin
        # One cell's diagonal from the boundary, every node that is interpolated lies outside.
        reach = around.distances.flat[self._band] + np.abs(normals).sum(axis=0)
        is_outside = ~padding.spread(operator.domain.mask)
        first, second = (
            _Sample(padding, is_outside, nodes - normals * (reach + more)) for more in (0, _BASE)
        )
        # Where the data leaves no room, a constant serves.
        lever = np.where(first.is_found & second.is_found, reach / _BASE, 0)
        self._terms = (first, 1 + lever), (second, np.where(first.is_found, -lever, 1))
        self._is_near = self._on_grid(first.is_found | second.is_found) > 0
        self._weights = operator.box_product(self._is_near.astype(float))
        del around.measures, around.distances

    def __call__(self, data: Array) -> Array:
        """G inside the domain, and zero outside."""
        near = self._on_grid(
            sum((factor * sample(data) for sample, factor in self._terms), np.zeros(()))
        )
        is_reached = self._weights < -1e-12 * self._operator.diagonal_entry
        mean = np.divide(
            self._operator.box_product(near), self._weights, np.zeros_like(near), where=is_reached
        )
        return self._operator.domain.apply_mask(np.where(self._is_near, near, mean))

    def _on_grid(self, in_band: Array) -> Array:
        values = np.zeros(self._around.inside.shape)
        values.flat[self._band] = in_band
        return self._around.padding.narrow(values)


class _Sample:
    """Multilinear interpolation at some points, from those of their corners that are outside."""

    def __init__(self, padding: PaddedGrid, is_outside: Array, points: Array) -> None:
        self._grid = padding.grid
        nodes, weights, _ = map(
            np.array, zip(*cell_corners(self._grid.shape, list(points)), strict=True)
        )
        self._nodes = list(nodes.swapaxes(0, 1))
        weights *= take_nodes(self._grid, is_outside, self._nodes)
        self.is_found = weights.sum(axis=0) > 1e-3
        self._weights = weights * self.is_found / np.maximum(weights.sum(axis=0), 1e-3)

    def __call__(self, data: Array) -> Array:
        return np.asarray((self._weights * take_nodes(self._grid, data, self._nodes)).sum(axis=0))
