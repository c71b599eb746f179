"""Interpolation in the cells that a domain's boundary cuts.

A solution rises from the boundary like dist^(α/2), so the nodes inside say nothing about a point
on or beyond the boundary. There each inside corner c of the cell takes a ghost value instead, which
is extrapolated along the line from c through an outside corner o:

    u(c) ≈ u(o) − Δu,    with Δu a difference of successive nodes further out on that line.

That is exact for linear exterior data. Of the first two differences the smaller is taken, as in
ENO schemes, so that a jump in the data causes no overshoot.

With a no-flux boundary it is the other way round: the nodes outside hold no values of u, and only
those inside count.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from fraclap_mpi.grid.access import fractional_indices, interpolate, take_nodes
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI


def interpolate_in_domain(u: FieldData, point: Sequence[Array]) -> Array:
    """Interpolate a field at x, y, z, from exterior values beyond its boundary. Collective."""
    if u.volumes is not None and u.inside is not None:
        return _from_inside_nodes(u, point)
    grid, values = u.grid, interpolate(u.grid, u.local, point, u.far_field)
    if u.boundary is None or u.inside is None:
        return values
    points = np.reshape(np.broadcast_arrays(*point), (grid.ndim, -1))
    positions = np.array(fractional_indices(grid, list(points), u.far_field is None))
    is_beyond = np.zeros(points.shape[1], bool)
    for nodes, weight, is_on_grid in cell_corners(grid.shape, list(positions), u.far_field is None):
        is_beyond |= take_nodes(grid, u.inside, nodes) & is_on_grid & (weight != 0)
    is_beyond[is_beyond] = ~u.boundary.points_inside(grid, points[:, is_beyond])
    if not grid.comm.allreduce(bool(is_beyond.any()), MPI.LOR):
        return values
    flat = np.array(values).ravel()
    exterior, is_known = _from_outside_nodes(u, positions[:, is_beyond])
    # In a slit between the nodes, only exterior data that is constant is known.
    if grid.comm.allreduce(not is_known.all(), MPI.LOR) and _has_constant_exterior(u):
        exterior[~is_known], is_known[:] = u.far_field, True
    flat[is_beyond] = np.where(is_known, exterior, flat[is_beyond])
    return flat.reshape(np.shape(values))


def _from_inside_nodes(u: FieldData, point: Sequence[Array]) -> Array:
    """Interpolate between the corners that lie in the domain. Collective.

    A point without such a corner, as on a wall along a grid line, takes the mean of the nodes in
    the domain around its nearest node. If there is none, it takes 0.
    """
    assert u.inside is not None
    grid, positions = u.grid, fractional_indices(u.grid, point, True)

    def weighted_mean(terms: Iterable[tuple[Sequence[Array], Array]]) -> tuple[Array, Array]:
        """Return the weighted mean over the nodes in the domain, and where its weight is not 0."""
        total = weights = np.zeros(())
        for nodes, weight in terms:
            weight = weight * take_nodes(grid, np.asarray(u.inside), nodes)
            total = total + weight * np.where(weight == 0, 0, take_nodes(grid, u.local, nodes))
            weights = weights + weight
        return total / np.where(weights > 0, weights, 1), weights > 0

    corners = cell_corners(grid.shape, positions)
    values, is_known = weighted_mean((c.nodes, c.weight * c.is_on_grid) for c in corners)
    if grid.comm.allreduce(bool(is_known.all()), MPI.LAND):
        return np.asarray(values)
    around = [
        [(np.rint(x).astype(int) + step).clip(0, count - 1) for step in (-1, 0, 1)]
        for x, count in zip(positions, grid.shape, strict=True)
    ]
    nearby, _ = weighted_mean((nodes, np.ones(())) for nodes in itertools.product(*around))
    return np.where(is_known, values, nearby)


def _from_outside_nodes(u: FieldData, positions: Array) -> tuple[Array, Array]:
    """Interpolate with ghost values, and tell which points have an outside corner. Collective."""
    # Arrays are [corner, point], and `offsets` and `nodes` have the axis in front.
    weights = np.array([corner.weight for corner in cell_corners(u.grid.shape, list(positions))])
    offsets = np.indices((2,) * u.grid.ndim).reshape(u.grid.ndim, -1, 1)
    nodes = np.floor(positions).astype(int)[:, None] + offsets
    values, is_outside = _outside_values(u, nodes)
    shares = weights * is_outside
    is_known = shares.any(axis=0)
    shares /= np.where(is_known, shares.sum(axis=0), 1)
    total = _weighted_sum(weights * is_outside, values)
    for corner, weight in enumerate(weights * ~is_outside):
        step = offsets - offsets[:, [corner]]
        second, has_second = _outside_values(u, nodes + step)
        third, has_third = _outside_values(u, nodes + 2 * step)
        near, far = second - values, third - second
        differences = np.where(has_second & has_third, np.where(abs(near) < abs(far), near, far), 0)
        total = total + _weighted_sum(weight * shares, values - differences)
    return total, is_known


def _outside_values(u: FieldData, nodes: Array) -> tuple[Array, Array]:
    """Return the values at nodes, also off the grid, and which are exterior. Collective."""
    assert u.inside is not None
    clipped = [index.clip(0, count - 1) for index, count in zip(nodes, u.grid.shape, strict=True)]
    is_on_grid = (nodes == clipped).all(axis=0)
    values = np.where(is_on_grid, 1.0 * take_nodes(u.grid, u.local, clipped), u.far_field or 0)
    is_inside = take_nodes(u.grid, u.inside, clipped)
    return values, np.where(is_on_grid, ~is_inside, u.far_field is not None)


def _weighted_sum(weights: Array, values: Array) -> Array:
    """Sum over the first axis. A value of weight 0 does not contribute, even if it is NaN."""
    return np.asarray((weights * np.where(weights == 0, 0, values)).sum(axis=0))


def _has_constant_exterior(u: FieldData) -> bool:
    """Tell whether every node outside the domain holds the far field's value. Collective."""
    is_constant = u.far_field is not None and ((u.local == u.far_field) | u.inside).all()
    return bool(u.grid.comm.allreduce(bool(is_constant), MPI.LAND))
