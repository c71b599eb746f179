"""First derivatives of fields by finite differences, which reach across the ranks' blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.reductions import Axis, checked_axes
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.halo import Neighbours, along
from fraclap_mpi.grid.mesh import AXES, Array

# A one-sided difference of order 2 reaches this many nodes to one side.
_REACH = 2


def numpy_gradient(u: FieldData, spacings: Sequence[Any], axis: Axis, order: int) -> list[Array]:
    """Return this rank's blocks of `numpy.gradient` of the whole array, by axis. Collective."""
    axes = checked_axes(u.grid, axis)
    if len(spacings) <= 1 and not any(map(np.ndim, spacings)):
        spacings = [*(spacings or [1.0])] * len(axes)
    if len(spacings) != len(axes):
        raise InputError(
            "numpy.gradient takes one number as the spacing, or a number or an array of "
            f"coordinates for each of its {len(axes)} axes. It got {len(spacings)}."
        )
    pairs = zip(axes, spacings, strict=True)
    return [_numpy_derivative(u, a, np.asarray(spacing), order) for a, spacing in pairs]


def gradient_in_domain(u: FieldData, order: int) -> list[Array]:
    """Return this rank's blocks of ∂u/∂x, …, with no difference across the boundary. Collective."""
    if order not in (1, 2):
        raise InputError(f"edge_order must be 1 or 2, not {order!r}.")
    inside = np.ones(u.local.shape, bool) if u.inside is None else u.inside
    # The regions are 1 in the domain and −1 outside. Nodes without a value of u have 0.
    regions = np.where(inside, 1, 0 if u.volumes is not None else -1).astype(np.int8)
    return [_derivative_in_regions(u, regions, axis, order) for axis in range(u.grid.ndim)]


def _numpy_derivative(u: FieldData, axis: int, spacing: Array, order: Any) -> Array:
    """Apply `numpy.gradient` along one axis, to the block and those neighbours that exist."""
    nodes, count = u.grid.local_slices[axis], u.grid.shape[axis]
    try:  # check the arguments on a whole line, so that all ranks raise the same error
        np.gradient(np.zeros(count), spacing, edge_order=order)
    except (TypeError, ValueError) as error:
        raise InputError(f"numpy.gradient fails along {AXES[axis]}: {error}") from None
    below, above = min(_REACH, nodes.start), min(_REACH, count - nodes.stop)
    length = below + nodes.stop - nodes.start
    padded = Neighbours(u.grid, 1.0 * u.local, axis, _REACH).padded
    values = padded[along(axis, _REACH - below, _REACH - below + length + above)]
    spacing = spacing[nodes.start - below : nodes.stop + above] if spacing.ndim else spacing
    slopes = np.gradient(values, spacing, axis=axis, edge_order=order)
    return np.ascontiguousarray(slopes[along(axis, below, length)])


def _derivative_in_regions(field: FieldData, regions: Array, axis: int, order: int) -> Array:
    """Take the most accurate difference along an axis that stays within each node's region."""
    u = Neighbours(field.grid, 1.0 * field.local, axis, _REACH)
    region = Neighbours(field.grid, regions, axis, _REACH)
    is_usable = {k: (region[k] == regions) & (regions != 0) for k in (-2, -1, 1, 2)}
    # A node that is alone in its region takes any neighbours that hold values.
    is_alone = ~is_usable[-1] & ~is_usable[1] & (regions != 0)
    for side in (-1, 1):
        is_usable[side] |= is_alone & (region[side] != 0)
    slopes = np.zeros_like(u[0])
    with np.errstate(invalid="ignore"):  # values that go unused may be infinite
        for side in (-1, 1):
            np.copyto(slopes, side * (u[side] - u[0]), where=is_usable[side])
            if order == 2:
                one_sided = side * (4 * u[side] - 3 * u[0] - u[2 * side]) / 2
                np.copyto(
                    slopes, one_sided, where=is_usable[side] & is_usable[2 * side] & ~is_alone
                )
        np.copyto(slopes, (u[1] - u[-1]) / 2, where=is_usable[-1] & is_usable[1])
    return np.asarray(slopes / field.grid.h)
