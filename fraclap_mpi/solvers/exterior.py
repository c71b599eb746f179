"""The values that u is given outside the domain, and what they add to the equations inside."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, require_number
from fraclap_mpi.grid import probing
from fraclap_mpi.grid.domain import Domain, require_finite
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.functions import NodeFunction, is_function
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource
from fraclap_mpi.parallel.collective import agreed, largest
from fraclap_mpi.solvers.petsc import Objects
from fraclap_mpi.solvers.sampling import Entry, multilinear, sparse_matrix

# As a share of the data's size.
_NEGLIGIBLE_JUMP = 1e-4


class Exterior:
    """u = g(x, t) on the box's nodes outside the domain, and u = `far_field` beyond the box.

    The operator ignores a constant, so the solvers work with u − far_field.
    """

    def __init__(
        self, domain: Domain, data: FieldSource, far_field: float | None, default_far: float = 0.0
    ) -> None:
        self._domain, grid = domain, domain.grid
        constant = require_number("exterior", data) if isinstance(data, numbers.Real) else None
        self._function: NodeFunction | None = None
        if is_function(data):
            self._function = NodeFunction(data, grid, "exterior", of_time=True)
            constant = self._function.constant
        if far_field is None:
            far_field = default_far if constant is None else constant
        self.far_field = require_number("far_field", far_field)
        self.is_uniform = constant == self.far_field
        self.uses_time = self._function is not None and self._function.uses_time
        self.formula = self._function.formula if self._function and self.uses_time else None
        self._initial: Array | None = None
        if self.is_uniform:
            return
        if domain.inside is None:
            raise InputError(
                "The domain is the whole box, so no node is left to hold the exterior data. Give "
                "one constant, or enlarge the box and set a domain inside it."
            )
        self._is_deliberate_step = constant is not None
        self._initial = self._offset_of(self._function or grid.field(data, name="exterior"), 0.0)
        require_finite(grid, self._initial, "exterior")

    def check(self, times: Sequence[float]) -> None:
        """Refuse a function that would mislead, and warn of data that is cut off. Collective."""
        if self.is_uniform or self._is_deliberate_step:
            return
        if self._function is not None and self.uses_time:
            probing.check_repeated(self._function, times)
        elif self._function is not None:
            probing.check(self._function, 0.0)
        grid, jump, size = self._domain.grid, 0.0, 0.0
        for time in times if self.uses_time else [0.0]:
            offset = np.abs(np.nan_to_num(np.asarray(self.offset(time))))
            jump, size = max(jump, _largest_on_rim(grid, offset)), max(size, offset.max())
        jump, size = largest(grid.comm, [jump, size])
        if jump > _NEGLIGIBLE_JUMP * size and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"exterior is cut off at the box's edge, where it still differs from far_field = "
                f"{self.far_field:g} by {jump:.2g}. If the data goes on beyond the box, enlarge "
                "the box until it has reached far_field."
            )

    def offset(self, time: float = 0.0) -> Array | None:
        """g − far_field outside the domain and zero inside, or None if that is zero. Collective."""
        if self.uses_time and time != 0:
            assert self._function is not None
            return self._offset_of(self._function, time)
        return self._initial

    def solution(self, unknowns: Array, time: float = 0.0) -> Field:
        """u on the whole box, from u − far_field inside the domain. Collective."""
        u, offset = unknowns + self.far_field, self.offset(time)
        if offset is not None:
            u += offset
        return self._domain.solution(u, self.far_field)

    def _offset_of(self, data: NodeFunction | Field, time: float) -> Array:
        assert self._domain.inside is not None
        with agreed(self._domain.grid.comm):
            values = data.local if isinstance(data, Field) else data(t=time)
        return np.where(self._domain.inside, 0.0, values - self.far_field)


def _largest_on_rim(grid: Grid, values: Array) -> float:
    """Over those of the box's outermost nodes that this rank holds."""
    faces = [
        values.take(side, axis).max()
        for axis, (nodes, count) in enumerate(zip(grid.local_slices, grid.shape, strict=True))
        for side, is_held in ((0, nodes.start == 0), (-1, nodes.stop == count))
        if is_held
    ]
    return float(max(faces))


class Continuation:
    """Continues exterior data smoothly into a ball or an ellipsoid, from its outside nodes alone.

    The boundary correction must act on u − G, which has the boundary layer, and not on u. Along
    each ray from the centre, G(ρ) = 2·g(ρ₀) − g(2ρ₀ − ρ) with ρ₀ just outside the boundary.
    """

    def __init__(self, objects: Objects, domain: Domain) -> None:
        assert domain.ellipsoid is not None
        self._grid, self._ellipsoid = domain.grid, domain.ellipsoid
        self._matrix = sparse_matrix(objects, self._grid, self._grid.decomposition, self._entries)
        self._source, self._result = (np.zeros(self._grid.local_shape) for _ in range(2))
        self._vectors: list[Any] = [objects.vector(self._source), objects.vector(self._result)]

    def __call__(self, offset: Array) -> Array:
        """G − far_field inside the domain, and zero outside."""
        self._source[...] = offset
        self._matrix.mult(*self._vectors)
        return self._result.copy()

    def _entries(self, nodes: Sequence[Array]) -> list[Entry]:
        grid, shape = self._grid, self._ellipsoid
        place = np.broadcast_arrays(*self._coordinates(nodes))
        radii = np.reshape(shape.radii, (-1,) + (1,) * grid.ndim)
        arms = np.array([x - c for x, c in zip(place, shape.center, strict=True)])
        arms[0] += 1e-9 * grid.h  # gives the centre itself a direction
        scaled = arms / radii
        rho = np.linalg.norm(scaled, axis=0)
        # One cell's diagonal from the boundary, every node that is interpolated lies outside.
        pivot = 1 + grid.h * np.sum(np.abs(scaled) / radii, axis=0) / rho
        entries: list[Entry] = []
        for factor, radius in ((2, pivot), (-1, 2 * pivot - rho)):
            axes = zip(shape.center, arms * (radius / rho), grid.box, grid.shape, strict=True)
            position = [
                np.clip((center + arm - lower) / grid.h - 1, 0, count - 1)
                for center, arm, (lower, _), count in axes
            ]
            # Where the box leaves no room, fewer nodes serve, or none and so the far field.
            corners = [
                (index, weight * ~shape.contains(self._coordinates(index)))
                for index, weight in multilinear(grid.shape, position)
            ]
            total = np.maximum(np.sum([weight for _, weight in corners], axis=0), 1e-300)
            inside = shape.contains(place)
            entries += [(index, factor * inside * weight / total) for index, weight in corners]
        return entries

    def _coordinates(self, nodes: Sequence[Array]) -> list[Array]:
        axes = zip(self._grid.box, nodes, strict=True)
        return [lower + self._grid.h * (1 + index) for (lower, _), index in axes]
