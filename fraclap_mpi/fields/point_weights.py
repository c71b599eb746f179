"""Turns a weighted sum of point values Σ c_k·u(x_k) into an integral ∫ w·u over the grid."""

from __future__ import annotations

from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.access import add_held_values, fractional_indices, take_nodes
from fraclap_mpi.grid.arrays import real_array
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import AXES, Array


def point_weight(u: Field, factors: Any, at: Any) -> Array:
    """Return the block w for which ∫ w·δu = Σ factors·δu(*at), for fields like u. Collective.

    This applies the transpose of the interpolation to `factors`. The points must lie in the domain,
    and all ranks must pass the same points and factors.
    """
    grid = u.grid
    points, factors = _checked(grid.ndim, factors, at)
    is_closed_mask = u.volumes is not None and u.inside is not None
    extrapolate = u.far_field is None and not is_closed_mask
    positions = fractional_indices(grid, list(points), u.far_field is None)
    corners = list(cell_corners(grid.shape, positions, extrapolate))
    nodes = np.array([corner.nodes for corner in corners]).swapaxes(0, 1)  # [axis, corner, point]
    weights = np.array([corner.weight * corner.is_on_grid for corner in corners])
    is_inside = np.ones(len(factors), bool)
    if is_closed_mask:
        weights *= take_nodes(grid, np.asarray(u.inside), list(nodes))
        is_inside = weights.sum(axis=0) > 0
        weights /= np.where(is_inside, weights.sum(axis=0), 1)
    elif u.boundary is not None:
        is_inside = u.boundary.points_inside(grid, points)
    if not is_inside.all():
        place = ", ".join(f"{x:g}" for x in points[:, np.argmin(is_inside)])
        raise InputError(f"at has the point ({place}), which is outside the domain. Leave it out.")
    total = np.zeros(grid.local_shape)
    add_held_values(grid, total, nodes.reshape(grid.ndim, -1), (weights * factors).ravel())
    volumes = 1 if u.volumes is None else np.where(u.volumes > 0, u.volumes, 1)
    return np.asarray(total / (volumes * grid.h**grid.ndim))


def _checked(ndim: int, factors: Any, at: Any) -> tuple[Array, Array]:
    """Return the points as [axis, point] and one factor for each, or refuse them."""
    is_list = isinstance(at, list | tuple) or np.ndim(at) > 0
    coordinates = [at] if ndim == 1 and not (is_list and len(at) == 1) else at
    if (ndim > 1 and not is_list) or len(coordinates) != ndim:
        raise InputError(
            f"at needs one entry for each axis, as in at=({', '.join(AXES[:ndim])}). For an array "
            "with a point in each row, write at=points.T."
        )
    arrays = [real_array(x, "at") for x in coordinates]
    if isinstance(factors, str | Field) or callable(factors):
        raise InputError("With at, weight must be a number, or an array with one for each point.")
    arrays.append(real_array(factors, "weight"))
    try:
        rows = np.array(np.broadcast_arrays(*arrays), float).reshape(ndim + 1, -1)
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        message = f"at and weight have the shapes {shapes}. Give each one entry for each point."
        raise InputError(message) from None
    if not np.isfinite(rows[-1]).all():
        raise InputError("weight must be finite at every point.")
    return rows[:-1], rows[-1]
