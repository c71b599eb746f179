"""Refusing a field at the first node where its value is not allowed."""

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
    """On this rank's whole block. Collective."""
    return real_array(grid.field(source, name=name).local, name)


def require_finite(grid: Grid, values: Array, name: str) -> None:
    with collective_errors(grid.comm):
        require_finite_at(grid.coordinates, values, name)


def require_finite_at(coordinates: Sequence[Array], values: Array, name: str) -> None:
    require_at(coordinates, np.isfinite(values), values, f"{name} must be finite, but is")


def require_at_every_node(grid: Grid, good: Array, values: Array, complaint: str) -> None:
    """Refuse the input at the first node where `good` is false. Collective."""
    with collective_errors(grid.comm):
        require_at(grid.coordinates, good, values, complaint)


def require_at(coordinates: Sequence[Array], good: Array, values: Array, complaint: str) -> None:
    """The same on this rank alone, for any product of coordinates."""
    if not good.all():
        node = np.unravel_index(np.argmin(good), good.shape)
        axes = zip(AXES, coordinates, node, strict=False)
        place = ", ".join(f"{axis} = {x.flat[index]:g}" for axis, x, index in axes)
        raise InputError(f"{complaint} {values[node].item():g} at {place}. Change it there.")
