"""Checks of a field's values, whose errors name the first node that fails."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.arrays import real_array
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.collective import collective_errors


def real_values(grid: Grid, source: FieldSource, name: str) -> Array:
    """Evaluate a source of a field on this rank's block, and refuse complex values. Collective."""
    return real_array(grid.field(source, name=name).local, name)


def require_finite(grid: Grid, values: Array, name: str) -> None:
    """Refuse the input `name` if it is infinite or NaN at any node of the grid. Collective."""
    with collective_errors(grid.comm):
        require_finite_at(grid.coordinates, values, name)


def require_finite_at(coordinates: Sequence[Array], values: Array, name: str) -> None:
    """Refuse the input `name` if it is infinite or NaN at any of these points. Not collective."""
    require_at_points(coordinates, np.isfinite(values), values, f"{name} must be finite, but is")


def require_at_every_node(grid: Grid, valid: Array, values: Array, complaint: str) -> None:
    """Refuse an input at the first node of the grid where `valid` is false. Collective."""
    with collective_errors(grid.comm):
        require_at_points(grid.coordinates, valid, values, complaint)


def require_at_points(
    coordinates: Sequence[Array], valid: Array, values: Array, complaint: str
) -> None:
    """Refuse an input at the first point where `valid` is false, on this rank only.

    The points are the tensor product of `coordinates`. The message is `complaint`, followed by the
    value and the point.
    """
    if not valid.all():
        node = np.unravel_index(np.argmin(valid), valid.shape)
        axes = zip(AXES, coordinates, node, strict=False)
        place = ", ".join(f"{axis} = {x.flat[index]:g}" for axis, x, index in axes)
        raise InputError(f"{complaint} {values[node].item():g} at {place}. Change it there.")
