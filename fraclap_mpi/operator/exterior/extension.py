"""A smooth extension G of the exterior data g into the domain, for the boundary correction.

G is extrapolated linearly along a line that leaves the domain, from two points p₁ and p₂ on it:

    G(x) = (1 + c)·g(p₁) − c·g(p₂),   c = |x − p₁| / |p₁ − p₂|.

g(p) is interpolated from the nodes outside the domain alone. The lines are the rays from the centre
in `RadialExtension`, and the boundary's normals in `NormalExtension`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.geometry.shapes import Ellipsoid
from fraclap_mpi.grid.access import take_nodes
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import Array, node_indices
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.boundary.any_domain import SignedDistance
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, matrix_from_rows

# |p₁ − p₂| along a normal, in cells.
_SAMPLE_SPACING = 1.5
# Rays are traced for so many nodes at a time, which bounds the memory.
_BATCH_SIZE = 2**13


class _ExteriorSample:
    """Multilinear interpolation at some points, from those corners of their cells that lie outside.

    `points` is [axis, point], counted in nodes. A point whose corners outside weigh no more than
    `least` together has no data, and its value is 0.
    """

    def __init__(
        self, grid: Grid, points: Array, is_outside: Callable[[list[Array]], Array], least: float
    ) -> None:
        positions = [x.clip(0, count - 1) for x, count in zip(points, grid.shape, strict=True)]
        corners = zip(*cell_corners(grid.shape, positions), strict=True)
        self._nodes, self._weights, _ = map(np.array, corners)
        self._weights *= is_outside(list(self._nodes.swapaxes(0, 1)))
        total = self._weights.sum(axis=0)
        self.has_data = total > least
        self._weights *= self.has_data / np.maximum(total, least)

    def entries(self, factor: Array | float) -> list[Entry]:
        """Return the matrix entries that interpolate the data to each point, times `factor`."""
        return list(zip(self._nodes, factor * self._weights, strict=True))


class Extension(ABC):
    """Base class that extrapolates exterior data into the domain by a sparse matrix. Collective.

    The data lies on `grid`. `rows` yields the matrix's rows in batches, one row for each node.
    """

    def __init__(self, objects: PetscObjects, grid: Grid, rows: Iterable[list[Entry]]) -> None:
        self._matrix = matrix_from_rows(objects, grid.comm, grid.decomposition, rows)
        self._values = np.empty(self._matrix.getLocalSize()[0])
        self._grid, self._vector = grid, objects.vector(self._values)

    def __call__(self, data: Array) -> Array:
        """Return the data's extension into the domain on this rank's block, with zeros outside."""
        with PetscObjects(self._grid) as scratch:
            self._matrix.mult(scratch.vector(data), self._vector)
        return self._fill_domain(self._values)

    @abstractmethod
    def _fill_domain(self, values: Array) -> Array:
        """Make this rank's block of the extension from the values at the extrapolated nodes."""


class RadialExtension(Extension):
    """Extends exterior data smoothly into an ellipsoid, as the boundary correction needs.

    It extrapolates the data g along rays from the centre: G(ρ) = 2·g(ρ₀) − g(2ρ₀ − ρ).

    ρ is the radius, scaled to be 1 on the boundary, and ρ₀ lies just outside. The input is the
    exterior data minus the constant far field. A sample point with no exterior node around it, as
    where the ellipsoid touches the box, gets 0, which stands for the far field.
    """

    def __init__(self, objects: PetscObjects, domain: Domain) -> None:
        assert domain.ellipsoid is not None
        self._mask, inside = domain.mask, np.flatnonzero(domain.mask)
        batches = np.array_split(inside, 1 + len(inside) // _BATCH_SIZE)
        rows = (_radial_rows(domain.grid, domain.ellipsoid, batch) for batch in batches)
        super().__init__(objects, domain.grid, rows)

    def _fill_domain(self, values: Array) -> Array:
        block = np.zeros(self._mask.shape)
        block[self._mask] = values
        return block


class NormalExtension(Extension):
    """Extends exterior data into any domain along the normals, for the boundary correction.

    Only a band of nodes near the boundary is extrapolated. Further in, where the correction is
    small, G is the mean of those values, weighted by the operator's kernel. The data comes on the
    grid of `padding`.
    """

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, padding: PaddedGrid
    ) -> None:
        distance = SignedDistance(operator.domain, warn=False)
        self._operator, self._band_padding = operator, distance.padding
        is_inside = distance.inside.flat[distance.measures.band]
        self._band = distance.measures.band[is_inside]
        normals = distance.measures.normals[:, is_inside]
        nodes = node_indices(self._band, distance.padding.grid.local_slices)
        nodes += padding.margin - distance.padding.margin
        # p₁ lies one cell's diagonal beyond the boundary, so that all its corners are outside.
        to_first = distance.distances.flat[self._band] + np.abs(normals).sum(axis=0)
        del distance
        is_outside = partial(take_nodes, padding.grid, ~padding.to_padded(operator.domain.mask))
        points = (nodes - normals * length for length in (to_first, to_first + _SAMPLE_SPACING))
        first, second = (_ExteriorSample(padding.grid, p, is_outside, least=1e-3) for p in points)
        # Where only one of the points has data, G is its value.
        c = np.where(first.has_data & second.has_data, to_first / _SAMPLE_SPACING, 0)
        rows = first.entries(1 + c) + second.entries(np.where(first.has_data, -c, 1))
        super().__init__(objects, padding.grid, [rows])
        self._is_extrapolated = self._band_to_block(first.has_data | second.has_data) > 0
        self._kernel_sums = operator.box_product(self._is_extrapolated.astype(float))

    def _fill_domain(self, values: Array) -> Array:
        operator, band = self._operator, self._band_to_block(values)
        is_in_range = self._kernel_sums < -1e-12 * operator.diagonal_entry
        mean = np.zeros_like(band)
        np.divide(operator.box_product(band), self._kernel_sums, out=mean, where=is_in_range)
        return operator.domain.apply_mask(np.where(self._is_extrapolated, band, mean))

    def _band_to_block(self, values: Array) -> Array:
        """Put one value for each node of the band into a block of zeros."""
        block = np.zeros(self._band_padding.grid.local_shape)
        block.flat[self._band] = values
        return self._band_padding.from_padded(block)


def _radial_rows(grid: Grid, ellipsoid: Ellipsoid, flat_indices: Array) -> list[Entry]:
    """Return the matrix rows that extrapolate exterior data radially to nodes in an ellipsoid.

    A node at the scaled radius ρ gets 2·g(ρ₀) − g(2ρ₀ − ρ), where ρ₀ lies just outside.
    """
    lower = [lower for lower, _ in grid.box]
    origin, centre, radii = np.array([lower, ellipsoid.center, ellipsoid.radii])[..., None]

    def is_outside(nodes: Sequence[Array]) -> Array:
        axes = zip(lower, nodes, strict=True)
        return ~ellipsoid.contains([start + grid.h * (1 + index) for start, index in axes])

    rays = origin + grid.h * (1 + node_indices(flat_indices, grid.local_slices)) - centre
    rays[0] += 1e-9 * grid.h  # gives the centre itself a direction
    rho = np.linalg.norm(rays / radii, axis=0)
    # ρ₀ lies one cell's diagonal beyond the boundary, so that all its corners are outside.
    rho_0 = 1 + grid.h * np.sum(np.abs(rays / radii) / radii, axis=0) / rho
    points = ((centre + rays * (r / rho) - origin) / grid.h - 1 for r in (rho_0, 2 * rho_0 - rho))
    first, second = (_ExteriorSample(grid, p, is_outside, least=1e-300) for p in points)
    return first.entries(2) + second.entries(-1)
