"""The part of the box on which an equation holds."""

from __future__ import annotations

import itertools

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid import rounding
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.functions import NodeFunction, is_function
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.grid.shapes import Ellipsoid
from fraclap_mpi.grid.sources import FieldSource, evaluate, values_of
from fraclap_mpi.parallel.collective import agreed
from fraclap_mpi.parallel.mpi import MPI

Region = Ellipsoid | FieldSource | None


class Domain:
    """The nodes strictly inside a region. `inside` is None if those are all. Collective."""

    def __init__(self, grid: Grid, region: Region = None) -> None:
        self.grid = grid
        self.predicate = region if is_function(region) else None
        self.is_box = region is None
        self.ellipsoid = region if isinstance(region, Ellipsoid) else None
        self.inside: Array | None = None
        self.size = grid.size
        if region is None:
            return
        if isinstance(region, Ellipsoid):
            region.require_within(grid)
            inside = region.contains(grid.coordinates)
        else:
            inside = self._mask(region)
        self.size = grid.comm.allreduce(int(np.count_nonzero(inside)))
        if self.size == 0:
            raise InputError(
                "The domain is empty: no node of the grid lies inside it. Check the region "
                "against the box, or raise n."
            )
        self.inside = inside

    def restrict(self, values: Array) -> Array:
        """Set the values outside the domain to zero, in place."""
        if self.inside is not None:
            np.copyto(values, 0, where=~self.inside)
        return values

    def solution(self, values: Array, far_field: float | None) -> Field:
        """A block as a field that knows this domain, and its own value beyond the box."""
        return Field(self.grid, values, self.inside, boundary=self.ellipsoid, far_field=far_field)

    def values(self, source: FieldSource, name: str) -> Array:
        """A source's values inside, which must be finite, and zero outside. Collective."""
        values = self.restrict(self.grid.field(source, name=name).local)
        require_finite(self.grid, values, name)
        return values

    def _mask(self, region: FieldSource) -> Array:
        grid, name = self.grid, "The domain's mask"
        function = NodeFunction(region, grid, name) if is_function(region) else None
        given = values_of(function) if function else evaluate(region, grid, name, as_mask=True)
        values = np.broadcast_to(given, grid.local_shape)
        complaint = "must be true or 1 inside and false or 0 outside, but is"
        require_everywhere(grid, np.isin(values, (0, 1, 255)), values, f"{name} {complaint}")
        inside = np.ascontiguousarray(values != 0)
        is_opaque = function and function.formula is None and not function.has_decided
        if function and grid.comm.allreduce(bool(is_opaque), MPI.LAND) and rounding.is_enabled():
            _treat_edges_alike(function, inside)
        return inside


def _treat_edges_alike(function: NodeFunction, inside: Array) -> None:
    """For a predicate whose comparisons cannot be followed, as in compiled code. Collective.

    A node is on the edge if a nudge changes the answer. Unless all of them are inside, none is.
    """
    grid, on_edge = function.grid, np.zeros_like(inside)
    if grid.comm.allreduce(bool(((function() != 0) != inside).any()), MPI.LOR):  # it is random
        return
    # Of unequal sizes, so that no nudge runs along a diagonal edge.
    sizes = 64 * rounding.EPSILON * np.abs(grid.box).max() * np.array([1, 1.37, 1.71])[: grid.ndim]
    for nudge in itertools.product(*zip(sizes, -sizes, strict=True)):
        nudged = [x + step for x, step in zip(grid.coordinates, nudge, strict=True)]
        on_edge |= (function(at=nudged) != 0) != inside
    if grid.comm.allreduce(bool((on_edge & ~inside).any()), MPI.LOR):
        inside &= ~on_edge


def require_finite(grid: Grid, values: Array, name: str) -> None:
    require_everywhere(grid, np.isfinite(values), values, f"{name} must be finite, but is")


def require_everywhere(grid: Grid, good: Array, values: Array, complaint: str) -> None:
    """Refuse the input at the first node where `good` is false. Collective."""
    with agreed(grid.comm):
        if not good.all():
            node = np.unravel_index(np.argmin(good), good.shape)
            axes = zip(AXES, grid.coordinates, node, strict=False)
            place = ", ".join(f"{axis} = {x.flat[index]:g}" for axis, x, index in axes)
            raise InputError(f"{complaint} {float(values[node]):g} at {place}. Change it there.")
