"""The distance from nodes to a domain's boundary, in units of h, from its crossings."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.geometry.crossings import Crossings
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.interpolation import interpolate_along
from fraclap_mpi.grid.mesh import Array, Block, grow_block
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.parallel.mpi import MPI

# Nodes this near are measured one by one. The others are interpolated between every fourth.
_NEAR = 4.0
_STRIDE = 4
# Each rank gets all crossings within this reach of its block, and beyond it a thinned set.
_REACH = 12
_THINNED_ALONG_AXIS = 48
# The boundary between crossings is taken as flat, for this far around each.
_PATCH_RADIUS = 1.0
# Crossings this near to each other, whose normals differ so much, lie around a corner.
_CORNER_REACH, _CORNER_COSINE = 1.45, 0.87


@dataclass
class Measures:
    """For a block: the distances, and Σ n_a⁴ − 1 for the nearest normal n, which is 0 on an axis.

    `band` holds the flat indices of the nodes near the boundary, and `normals` theirs.
    """

    distances: Array
    tilts: Array
    band: Array
    normals: Array


def share_out(comm: MPI.Comm, own: Crossings, split: Decomposition, margin: int) -> Crossings:
    """Those near this rank's block of a grid that is `margin` nodes wider. Collective."""
    moved = Crossings(own.points + margin, own.normals, own.axes)
    low, high = moved.points.min(axis=1, initial=np.inf), moved.points.max(axis=1, initial=-np.inf)

    def wanted_by(rank: int) -> Crossings:
        block = grow_block(split.block(rank), _REACH + 2 * _STRIDE)
        meets = all(
            b.start <= top and bottom < b.stop
            for b, bottom, top in zip(block, low, high, strict=True)
        )
        return moved[np.flatnonzero(moved.within(block)) if meets else np.arange(0)]

    return Crossings.joined(comm.alltoall(list(map(wanted_by, range(comm.size)))))


def measure(grid: DistributedMesh, inside: Array, near: Crossings) -> Measures:
    """From the crossings near this rank's block. No rank count changes it. Collective."""
    comm, shape, block = grid.comm, grid.shape, grid.local_slices
    axes = [np.arange(b.start // _STRIDE, (b.stop - 1) // _STRIDE + 2) * _STRIDE for b in block]
    lattice = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)).astype(float)
    spacing = max(_STRIDE, max(shape) / _THINNED_ALONG_AXIS)
    own = near[near.within(block)]
    everywhere = _thinned(Crossings.joined(comm.allgather(_thinned(own, spacing))), spacing)
    rough, normals, _ = _Nearest(everywhere, spacing * np.sqrt(len(shape)))(lattice)
    nearest, close = _Nearest(near, _PATCH_RADIUS), rough < _REACH + spacing
    at_corner = np.zeros(len(rough))
    exact, exact_normals, at_corner[close] = nearest(lattice[:, close], _REACH)
    rough[close] = np.where(np.isfinite(exact), exact, np.maximum(rough[close], _REACH - 1))
    normals[:, close] = np.where(np.isfinite(exact), exact_normals, normals[:, close])
    # With its sign, the distance has no kink to interpolate across.
    covered = fetch_block(grid, inside, tuple(slice(x[0], x[-1] + 1) for x in axes))
    rough[~covered[(slice(None, None, _STRIDE),) * len(axes)].ravel()] *= -1
    distances, tilts = (_refined(values, axes, block) for values in (rough, _tilts(normals)))
    is_near = np.abs(distances, out=distances) < _NEAR
    if at_corner.any():  # around which it bends too much to be interpolated
        is_near |= (distances < _REACH - 2) & (_refined(at_corner, axes, block) > 0)
    band = np.flatnonzero(is_near)
    points = np.add(
        np.unravel_index(band, distances.shape), [[b.start] for b in block], dtype=float
    )
    exact, normals, _ = nearest(points, _REACH)
    distances.flat[band], tilts.flat[band] = np.minimum(exact, _REACH), _tilts(normals)
    return Measures(distances, tilts, band, normals)


def _tilts(normals: Array) -> Array:
    squares = normals * normals
    return np.asarray((squares * squares).sum(axis=0) - 1)


def _refined(values: Array, axes: list[Array], block: Block) -> Array:
    """Multilinearly, from a lattice with these nodes on its axes."""
    values = values.reshape([len(x) for x in axes])
    for axis in reversed(range(len(axes))):
        left, part = np.divmod(
            np.arange(block[axis].start, block[axis].stop) - axes[axis][0], _STRIDE
        )
        values = interpolate_along(values, axis, left, part / _STRIDE)
    return values


class _Nearest:
    def __init__(self, crossings: Crossings, patch_radius: float) -> None:
        from scipy.spatial import cKDTree

        self._crossings, self._radius = crossings, patch_radius
        # Which of two equally near crossings wins must not depend on their order.
        jitter = [
            noise(*crossings.points, crossings.axes, seed=a) for a in range(len(crossings.points))
        ]
        untied = crossings.points + 1e-7 * np.array(jitter)
        self._tree = cKDTree(untied.T, leafsize=32, compact_nodes=False, balanced_tree=False)
        self._partners = self._partners_across_corners()

    def __call__(self, points: Array, limit: float = np.inf) -> tuple[Array, Array, Array]:
        """For the nearest crossing: the distance, or infinity; its normal; if it is at a corner."""
        if not len(self._crossings):
            return (
                np.full(points.shape[1], np.inf),
                np.zeros_like(points),
                np.zeros(points.shape[1]),
            )
        direct, index = self._tree.query(points.T, distance_upper_bound=limit)
        index = np.minimum(index, len(self._crossings) - 1)
        found = self._crossings[index]
        arms = points - found.points
        height = np.einsum("ij,ij->j", arms, found.normals)
        aside = np.sqrt(np.maximum(np.einsum("ij,ij->j", arms, arms) - height**2, 0))
        distances = np.hypot(height, np.maximum(aside - self._radius, 0))
        partners = self._partners[index]
        at = np.flatnonzero(partners >= 0)
        distances[at] = _to_corner(points[:, at], found[at], self._crossings[partners[at]])
        is_found = np.isfinite(direct)
        return np.where(is_found, distances, np.inf), found.normals, is_found & (partners >= 0)

    def _partners_across_corners(self) -> Array:
        """For each crossing, the nearest on another side of a corner, or −1."""
        partners, normals = np.full(len(self._crossings), -1), self._crossings.normals
        pairs = self._tree.query_pairs(_CORNER_REACH, output_type="ndarray")
        cosines = np.einsum("ij,ij->j", normals[:, pairs[:, 0]], normals[:, pairs[:, 1]])
        pairs = pairs[np.abs(cosines) < _CORNER_COSINE]
        own, other = np.vstack([pairs, pairs[:, ::-1]]).T
        order = np.argsort(-np.linalg.norm(self._tree.data[own] - self._tree.data[other], axis=1))
        partners[own[order]] = other[order]
        return partners


def _to_corner(points: Array, one: Crossings, other: Crossings) -> Array:
    """The distance to a wedge of two sides."""
    first, second = (((points - side.points) * side.normals).sum(axis=0) for side in (one, other))
    cosine = (one.normals * other.normals).sum(axis=0)
    convexity = ((other.points - one.points) * (one.normals - other.normals)).sum(axis=0)
    to_sides = np.where(convexity > 0, np.minimum(first, second), np.maximum(first, second))
    # From the tip to the point is a·n₁ + b·n₂. The tip is nearest if it points there.
    a, b = (first - cosine * second) / (1 - cosine**2), (second - cosine * first) / (1 - cosine**2)
    to_tip = np.sqrt(np.abs(a * first + b * second))
    is_tip = np.abs(convexity) < 1e-3  # both crossings lie on it
    return np.where(is_tip | ((a * b > 0) & (a * convexity < 0)), to_tip, np.abs(to_sides))


def _thinned(crossings: Crossings, spacing: float) -> Crossings:
    """In each cube of a side, the one that a hash of its place picks."""
    cubes = np.floor(crossings.points / spacing + 1).astype(int)
    keys = sum(cube * 2 ** (20 * axis) for axis, cube in zip(itertools.count(), cubes))
    order = np.argsort(noise(*crossings.points, crossings.axes))
    return crossings[order[np.unique(np.take(keys, order), return_index=True)[1]]]
