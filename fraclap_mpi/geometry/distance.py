"""The distance from the nodes to a domain's boundary, in cells, computed from its crossings.

It is evaluated on a coarse lattice of every fourth node and interpolated from there. Only in a
narrow band around the boundary is it evaluated at every node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fraclap_mpi.geometry.crossings import Crossings
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.interpolation import interpolate_along
from fraclap_mpi.grid.mesh import Array, Block, grow_block, node_indices
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.parallel.mpi import MPI

_BAND_HALF_WIDTH = 4.0
_LATTICE_STRIDE = 4
# A rank gets all crossings within this many cells of its block. Of the others it gets a sample,
# with at most so many along an axis.
_REACH = 12
_SAMPLES_PER_AXIS = 48
# Around each crossing, the boundary is taken to be a flat disc of this radius.
_PATCH_RADIUS = 1.0
# Two crossings lie on the two sides of a corner if they are within this distance, and the cosine
# between their normals is below this.
_CORNER_REACH, _CORNER_COSINE = 1.45, 0.87


@dataclass
class BoundaryDistances:
    """The unsigned distances from a block's nodes to the boundary, and the boundary's direction."""

    distances: Array
    tilts: Array  # Σ n_a⁴ − 1 for the nearest normal n, which is 0 if n lies along an axis
    band: Array  # the flat indices of the nodes near the boundary
    normals: Array  # the nearest normal for each node of the band


def exchange_crossings(
    comm: MPI.Comm, local: Crossings, decomposition: Decomposition, margin: int
) -> Crossings:
    """Give each rank the points near its block where the boundary cuts grid lines. Collective.

    The decomposition and the result belong to the grid that is padded by `margin` nodes.
    """
    shifted = Crossings(local.points + margin, local.normals, local.axes)
    lowest = shifted.points.min(axis=1, initial=np.inf)
    highest = shifted.points.max(axis=1, initial=-np.inf)

    def needed_by(rank: int) -> Crossings:
        """Select the crossings near a rank's block. Most ranks miss their bounding box."""
        block = grow_block(decomposition.block(rank), _REACH + 2 * _LATTICE_STRIDE)
        axes = zip(block, lowest, highest, strict=True)
        overlaps = all(nodes.start <= high and low < nodes.stop for nodes, low, high in axes)
        return shifted[np.flatnonzero(shifted.within(block)) if overlaps else np.arange(0)]

    return Crossings.concatenate(comm.alltoall(list(map(needed_by, range(comm.size)))))


def distances_to_boundary(
    grid: DistributedMesh, inside: Array, near: Crossings
) -> BoundaryDistances:
    """Compute the distance to the boundary from each of this rank's nodes. Collective.

    `near` holds the nearby points where the boundary cuts grid lines. The result does not depend on
    the number of ranks.
    """
    block, stride = grid.local_slices, _LATTICE_STRIDE
    axes = [np.arange(b.start // stride, (b.stop - 1) // stride + 2) * stride for b in block]
    lattice = np.reshape(np.meshgrid(*axes, indexing="ij"), (grid.ndim, -1)).astype(float)

    # A sample of the whole boundary gives an estimate at every point of the lattice.
    spacing = max(stride, max(grid.shape) / _SAMPLES_PER_AXIS)
    samples = grid.comm.allgather(_subsample(near[near.within(block)], spacing))
    sample = _subsample(Crossings.concatenate(samples), spacing)
    coarse, normals, _ = _BoundaryTree(sample, spacing * np.sqrt(grid.ndim)).query(lattice)

    # Where the boundary is within reach, all its crossings give a better value.
    tree = _BoundaryTree(near, _PATCH_RADIUS)
    is_close = coarse < _REACH + spacing
    at_corner = np.zeros(len(coarse))
    exact, exact_normals, at_corner[is_close] = tree.query(lattice[:, is_close], _REACH)
    coarse[is_close] = np.where(np.isfinite(exact), exact, np.maximum(coarse[is_close], _REACH - 1))
    normals[:, is_close] = np.where(np.isfinite(exact), exact_normals, normals[:, is_close])

    # The signed distance is interpolated, since it has no kink at the boundary.
    is_inside = fetch_block(grid, inside, tuple(slice(x[0], x[-1] + 1) for x in axes))
    coarse[~is_inside[(slice(None, None, stride),) * grid.ndim].ravel()] *= -1
    distances, tilts = (_interpolate(values, axes, block) for values in (coarse, _tilts(normals)))

    in_band = np.abs(distances, out=distances) < _BAND_HALF_WIDTH
    if at_corner.any():  # around a corner the distance bends too much to be interpolated
        in_band |= (distances < _REACH - 2) & (_interpolate(at_corner, axes, block) > 0)
    band = np.flatnonzero(in_band)
    exact, normals, _ = tree.query(node_indices(band, block, float), _REACH)
    distances.flat[band], tilts.flat[band] = np.minimum(exact, _REACH), _tilts(normals)
    return BoundaryDistances(distances, tilts, band, normals)


def _tilts(normals: Array) -> Array:
    """Return the anisotropy Σ n_a⁴ − 1 of each unit normal n: 0 along an axis, else negative."""
    squares = normals * normals
    return np.asarray((squares * squares).sum(axis=0) - 1)


def _interpolate(values: Array, axes: list[Array], block: Block) -> Array:
    """Interpolate multilinearly to a block from the coarse lattice, whose nodes `axes` lists."""
    values = values.reshape([len(x) for x in axes])
    for axis in reversed(range(len(axes))):
        offsets = np.arange(block[axis].start, block[axis].stop) - axes[axis][0]
        left, remainder = np.divmod(offsets, _LATTICE_STRIDE)
        values = interpolate_along(values, axis, left, remainder / _LATTICE_STRIDE)
    return values


class _BoundaryTree:
    """A k-d tree for distances to the boundary, whose points each stand for a flat patch of it."""

    def __init__(self, crossings: Crossings, patch_radius: float) -> None:
        from scipy.spatial import cKDTree

        self._crossings, self._patch_radius = crossings, patch_radius
        # A hash of the position breaks ties, so that the crossings' order does not decide them.
        points = crossings.points
        jitter = [noise(*points, crossings.axes, seed=axis) for axis in range(len(points))]
        jittered = points + 1e-7 * np.array(jitter)
        self._tree = cKDTree(jittered.T, leafsize=32, compact_nodes=False, balanced_tree=False)
        self._partners = self._partners_across_corners()

    def query(self, points: Array, limit: float = np.inf) -> tuple[Array, Array, Array]:
        """Return each point's distance, the nearest normal, and whether a corner is nearest.

        The distance is infinite if no crossing lies within `limit`.
        """
        if not len(self._crossings):
            count = points.shape[1]
            return np.full(count, np.inf), np.zeros_like(points), np.zeros(count)
        to_crossing, index = self._tree.query(points.T, distance_upper_bound=limit)
        index = np.minimum(index, len(self._crossings) - 1)
        nearest = self._crossings[index]
        offsets = points - nearest.points
        height = np.einsum("ij,ij->j", offsets, nearest.normals)
        tangential = np.sqrt(np.maximum(np.einsum("ij,ij->j", offsets, offsets) - height**2, 0))
        distances = np.hypot(height, np.maximum(tangential - self._patch_radius, 0))
        partners = self._partners[index]
        paired = np.flatnonzero(partners >= 0)
        other_side = self._crossings[partners[paired]]
        distances[paired] = _distance_to_wedge(points[:, paired], nearest[paired], other_side)
        is_found = np.isfinite(to_crossing)
        return np.where(is_found, distances, np.inf), nearest.normals, is_found & (partners >= 0)

    def _partners_across_corners(self) -> Array:
        """Return for each boundary point the index of the nearest across a corner, or −1."""
        partners, normals = np.full(len(self._crossings), -1), self._crossings.normals
        pairs = self._tree.query_pairs(_CORNER_REACH, output_type="ndarray")
        cosines = np.einsum("ij,ij->j", normals[:, pairs[:, 0]], normals[:, pairs[:, 1]])
        pairs = pairs[np.abs(cosines) < _CORNER_COSINE]
        one, other = np.vstack([pairs, pairs[:, ::-1]]).T
        order = np.argsort(-np.linalg.norm(self._tree.data[one] - self._tree.data[other], axis=1))
        partners[one[order]] = other[order]  # the nearest is assigned last, and stays
        return partners


def _distance_to_wedge(points: Array, one: Crossings, other: Crossings) -> Array:
    """Return each point's distance to the wedge of the tangent planes at two boundary points."""
    first, second = (((points - side.points) * side.normals).sum(axis=0) for side in (one, other))
    cosine = (one.normals * other.normals).sum(axis=0)
    convexity = ((other.points - one.points) * (one.normals - other.normals)).sum(axis=0)
    to_sides = np.where(convexity > 0, np.minimum(first, second), np.maximum(first, second))
    # The vector from the tip to the point is a·n₁ + b·n₂. The tip is the nearest part of the wedge
    # if a and b are both negative at a convex corner, or both positive at a re-entrant one.
    a, b = (first - cosine * second) / (1 - cosine**2), (second - cosine * first) / (1 - cosine**2)
    to_tip = np.sqrt(np.abs(a * first + b * second))
    both_on_tip = np.abs(convexity) < 1e-3
    return np.where(both_on_tip | ((a * b > 0) & (a * convexity < 0)), to_tip, np.abs(to_sides))


def _subsample(crossings: Crossings, spacing: float) -> Crossings:
    """Keep one boundary point in each cube of side `spacing`, chosen by a hash of its position."""
    cubes = np.floor(crossings.points / spacing + 1).astype(int)
    keys = sum(cube * 2 ** (20 * axis) for axis, cube in enumerate(cubes))
    order = np.argsort(noise(*crossings.points, crossings.axes))
    return crossings[order[np.unique(np.take(keys, order), return_index=True)[1]]]
