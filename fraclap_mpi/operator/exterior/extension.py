"""A smooth extension G of the exterior data g into the domain, for the boundary correction.

G is extrapolated linearly along a line that leaves the domain, from two points p₁ and p₂ on it:

    G(x) = (1 + c)·g(p₁) − c·g(p₂),   c = |x − p₁| / |p₁ − p₂|.

g(p) is interpolated from the nodes outside the domain alone. The lines are the rays from the centre
in `RadialExtension`, and the boundary's normals in `NormalExtension`.

Rough data may jump between the boundary and p₂. It is extrapolated from the line's point p₀ on the
boundary instead, with a gradient that a slope limiter keeps free of jumps:

    G(x) = g(p₀) + ∇g(p₀)·(x − p₀).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
from fraclap_mpi.operator.exterior.variation import Variation
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, matrix_from_rows

# |p₁ − p₂| along a normal, in cells.
_SAMPLE_SPACING = 1.5
# p₀ lies so many cells beyond the boundary, which gives some weight to a corner outside.
_FOOT_DISTANCE = 0.05
# Rough data's gradient is followed for at most so many cells, since it may be noise.
_LONGEST_STEP = 8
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


class ExtendedData(NamedTuple):
    """Exterior data's extrapolation into the domain."""

    values: Array  # G on this rank's block, with zeros at the nodes that are not extrapolated
    least: float  # the data's range, which smooth data may attain on the boundary itself
    most: float

    def covering(self, least: float, most: float) -> ExtendedData:
        """Return the same extension, with a range that also holds these two values."""
        return ExtendedData(self.values, min(self.least, least), max(self.most, most))


class Extension(ABC):
    """Base class that extrapolates exterior data into the domain by sparse matrices. Collective.

    The data lies on `grid`. `rows` and `foot_rows` yield the rows for smooth data's G and for
    g(p₀), in batches. There is one row for each of the `nodes`, which are given as [axis, node].
    These rows make the matrices `linear` and `foot`. `steps` holds x − p₀ for each node x.
    """

    is_extrapolated: Array | None = None  # the nodes that get a value, or None if all do

    def __init__(
        self,
        objects: PetscObjects,
        grid: Grid,
        rows: Iterable[list[Entry]],
        foot_rows: Iterable[list[Entry]],
        nodes: Array,
    ) -> None:
        self.grid = grid
        self.linear = matrix_from_rows(objects, grid.comm, grid.decomposition, rows)
        self.foot = matrix_from_rows(objects, grid.comm, grid.decomposition, foot_rows)
        ones = np.ones(grid.local_shape)
        # A row whose weights do not sum to 1 lacks a sample, and treats any data as rough.
        self.has_samples = np.abs(self._apply(self.linear, ones) - 1) < 1e-6
        self.has_foot = self._apply(self.foot, ones) > 0.5
        # g(p₀) is a mean over nodes outside, so x − p₀ is measured from their centroid.
        indices = (ones * index for index in np.ogrid[grid.local_slices])
        self.steps = nodes - np.array([self._apply(self.foot, index) for index in indices])
        self.steps /= np.maximum(np.linalg.norm(self.steps, axis=0) / _LONGEST_STEP, 1)

    def __call__(self, data: Array, variation: Variation) -> ExtendedData:
        """Extrapolate data into the domain, given this rank's block of it and its variation."""
        values, at_foot, gradient, limited = self.samples(data, variation)
        # A blend, unlike a switch, keeps the source term continuous in time.
        values += (1 - variation.smoothness * self.has_samples) * (limited - values)
        # Smooth data goes on for up to a cell, from the nodes outside to the boundary.
        beyond = variation.smoothness * np.hypot.reduce(gradient, initial=0)
        ends = (beyond + sign * at_foot for sign in (-1, 1))
        local = [end.max(where=self.has_foot, initial=-np.inf) for end in ends]
        minus_least, most = global_max(self.grid.comm, local)
        extended = ExtendedData(self.to_block(values), -minus_least, most)
        return extended.covering(variation.least, variation.most)

    @property
    def has_all_samples(self) -> bool:
        """Whether smooth data is extrapolated without a limiter at every node."""
        return not self.grid.comm.allreduce(int((self.has_foot & ~self.has_samples).any()))

    def samples(self, data: Array, variation: Variation) -> tuple[Array, Array, Array, Array]:
        """Return four arrays by node: G for smooth data, g(p₀), ∇g(p₀), and G for rough data."""
        linear, at_foot = self._apply(self.linear, data), self._apply(self.foot, data)
        gradient = np.array([self._apply(self.foot, slopes) for slopes in variation.gradient])
        return linear, at_foot, gradient, at_foot + (gradient * self.steps).sum(axis=0)

    def apply_transposed(self, matrix: Any, values: Array) -> Array:
        """Multiply one value for each row by the transpose of one of the two matrices."""
        block = np.empty(self.grid.local_shape)
        with PetscObjects(self.grid) as scratch:
            matrix.multTranspose(scratch.vector(values), scratch.vector(block))
        return block

    def _apply(self, matrix: Any, data: Array) -> Array:
        """Multiply data on the grid by one of the two matrices."""
        values = np.empty(matrix.getLocalSize()[0])
        with PetscObjects(self.grid) as scratch:
            matrix.mult(scratch.vector(data), scratch.vector(values))
        return values

    @abstractmethod
    def to_block(self, values: Array) -> Array:
        """Put one value for each row into a block of zeros, at that row's node."""

    @abstractmethod
    def from_block(self, block: Array) -> Array:
        """Return a block's value at each row's node."""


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
        rays = partial(_Rays, domain.grid, domain.ellipsoid)
        rows = (rays(batch).linear_rows() for batch in batches)
        foot_rows = (rays(batch).foot_rows() for batch in batches)
        nodes = node_indices(inside, domain.grid.local_slices)
        super().__init__(objects, domain.grid, rows, foot_rows, nodes)

    def to_block(self, values: Array) -> Array:
        block = np.zeros(self._mask.shape)
        block[self._mask] = values
        return block

    def from_block(self, block: Array) -> Array:
        return np.asarray(block[self._mask])


class NormalExtension(Extension):
    """Extends exterior data into any domain along the normals, for the boundary correction.

    Only a band of nodes near the boundary is extrapolated. The data comes on the grid of `padding`.
    """

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, padding: PaddedGrid
    ) -> None:
        distance = SignedDistance(operator.domain, warn=False)
        self._band_padding = distance.padding
        is_inside = distance.inside.flat[distance.measures.band]
        self._band = distance.measures.band[is_inside]
        normals = distance.measures.normals[:, is_inside]
        nodes = node_indices(self._band, distance.padding.grid.local_slices)
        nodes += padding.margin - distance.padding.margin
        depths = distance.distances.flat[self._band]
        del distance
        # p₁ lies one cell's diagonal beyond the boundary, so that all its corners are outside.
        to_first = depths + np.abs(normals).sum(axis=0)
        lengths = depths + _FOOT_DISTANCE, to_first, to_first + _SAMPLE_SPACING
        points = [nodes - normals * length for length in lengths]
        is_outside = partial(take_nodes, padding.grid, ~padding.to_padded(operator.domain.mask))
        foot, first, second = (_ExteriorSample(padding.grid, p, is_outside, 1e-3) for p in points)
        # Where only one of p₁ and p₂ has data, G is its value, and g(p₀) where neither has.
        c = np.where(first.has_data & second.has_data, to_first / _SAMPLE_SPACING, 0)
        has_data = first.has_data | second.has_data
        rows = first.entries(1 + c) + second.entries(np.where(first.has_data, -c, 1))
        rows += foot.entries(~has_data)
        foot_rows = foot.entries(1) + first.entries(~foot.has_data)
        foot_rows += second.entries(~foot.has_data & ~first.has_data)
        super().__init__(objects, padding.grid, [rows], [foot_rows], nodes)
        # At the box's walls a row without data gives 0, which stands for the constant far field.
        last = np.array(padding.grid.shape)[:, None] - 1
        is_at_wall = ((points[0] < 0) | (points[0] > last)).any(axis=0)
        self.is_extrapolated = self.to_block(has_data | foot.has_data | is_at_wall) > 0

    def from_block(self, block: Array) -> Array:
        return np.asarray(self._band_padding.to_padded(block).flat[self._band])

    def to_block(self, values: Array) -> Array:
        block = np.zeros(self._band_padding.grid.local_shape)
        block.flat[self._band] = values
        return self._band_padding.from_padded(block)


class _Rays:
    """The rays from an ellipsoid's centre through some of this rank's nodes inside it."""

    def __init__(self, grid: Grid, ellipsoid: Ellipsoid, flat_indices: Array) -> None:
        self._grid, self._ellipsoid = grid, ellipsoid
        lower = [lower for lower, _ in grid.box]
        origin, centre, radii = np.array([lower, ellipsoid.center, ellipsoid.radii])[..., None]
        rays = origin + grid.h * (1 + node_indices(flat_indices, grid.local_slices)) - centre
        rays[0] += 1e-9 * grid.h  # gives the centre itself a direction
        self._rho = np.linalg.norm(rays / radii, axis=0)
        # Counted in nodes, a ray's point at the scaled radius ρ is centre + ρ·direction.
        self._centre, self._directions = (centre - origin) / grid.h - 1, rays / self._rho / grid.h
        # What ρ gains over one cell's diagonal, so that all corners of a point there are outside.
        self._diagonal = grid.h * np.sum(np.abs(rays / radii) / radii, axis=0) / self._rho

    def linear_rows(self) -> list[Entry]:
        """Return the matrix rows for 2·g(ρ₀) − g(2ρ₀ − ρ), where ρ₀ lies just outside."""
        rho_0 = 1 + self._diagonal
        return self._sample(rho_0).entries(2) + self._sample(2 * rho_0 - self._rho).entries(-1)

    def foot_rows(self) -> list[Entry]:
        """Return the matrix rows for the data where the rays cross the boundary."""
        return self._sample(1 + _FOOT_DISTANCE * self._diagonal).entries(1)

    def _sample(self, rho: Array) -> _ExteriorSample:
        """Sample the data at the scaled radius `rho` on each ray."""
        grid = self._grid

        def is_outside(nodes: Sequence[Array]) -> Array:
            axes = zip(grid.box, nodes, strict=True)
            return ~self._ellipsoid.contains([low + grid.h * (1 + i) for (low, _), i in axes])

        return _ExteriorSample(grid, self._centre + rho * self._directions, is_outside, 1e-300)
