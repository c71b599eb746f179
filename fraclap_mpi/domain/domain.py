"""The part of the box on which an equation holds."""

from __future__ import annotations

import itertools
import os
from functools import cached_property, partial

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource, evaluate, evaluate_function
from fraclap_mpi.fields.validation import require_at_every_node, require_finite
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.geometry import thin_features
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.geometry.crossings import Crossings, Predicate, by_bisection
from fraclap_mpi.geometry.facets import Faceted
from fraclap_mpi.geometry.shapes import Ellipsoid, Shape
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.arrays import real_array
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors, global_max
from fraclap_mpi.parallel.mpi import MPI

Region = Shape | FieldSource | None
_NAME = "The domain's mask"


class Domain:
    """The nodes strictly inside a region. `inside` is None if those are all. Collective.

    With `smooth`, a mask in a file stands for its smoothed outline.
    """

    def __init__(self, grid: Grid, region: Region = None, smooth: bool = False) -> None:
        self.grid, self.region, self.is_box = grid, region, region is None
        self._function = NodeFunction(region, grid, _NAME) if is_function(region) else None
        self._contour: Contour | None = None
        source = FieldFile(region) if isinstance(region, os.PathLike) else region
        if isinstance(source, FieldFile):
            source = source.read_boundary(grid, _NAME, smooth) or source
        self.shape = source if isinstance(source, Shape) else None
        self.ellipsoid = source if isinstance(source, Ellipsoid) else None
        self.inside = None if source is None else self._nodes_inside(source)
        self.size = grid.size
        if self.inside is not None:
            self.size = grid.comm.allreduce(int(np.count_nonzero(self.inside)))
        if self.size == 0:
            raise InputError(
                "The domain is empty: no node of the grid lies inside it. Check the region "
                "against the box, or raise n."
            )
        if isinstance(source, Faceted):
            thin_features.warn(grid, thin_features.between(self.crossings.steep()))

    def apply_mask(self, values: Array) -> Array:
        """Set the values outside the domain to zero, in place."""
        if self.inside is not None:
            np.copyto(values, 0, where=~self.inside)
        return values

    def solution(self, values: Array, far_field: float | None) -> Field:
        """A block as a field that knows this domain, and its own value beyond the box."""
        return Field(self.grid, values, self.inside, boundary=self.shape, far_field=far_field)

    def values(self, source: FieldSource, name: str, may_be_complex: bool = False) -> Array:
        """A source's values inside, which must be finite, and zero outside. Collective."""
        values = self.apply_mask(self.grid.field(source, name=name).local)
        require_finite(self.grid, values if may_be_complex else real_array(values, name), name)
        return values

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the largest value inside. Collective."""
        where = True if self.inside is None else self.inside
        mine = -values.min(where=where, initial=np.inf), values.max(where=where, initial=-np.inf)
        depth, height = global_max(self.grid.comm, mine)
        return float(-depth), float(height)

    def mean(self, values: Array) -> float:
        """Of values that are zero outside. Collective."""
        return float(self.grid.comm.allreduce(float(values.sum())) / self.size)

    @property
    def mask(self) -> Array:
        """`inside`, also for the whole box."""
        return np.ones(self.grid.local_shape, bool) if self.inside is None else self.inside

    @cached_property
    def crossings(self) -> Crossings:
        """This rank's share of the points where the boundary cuts the grid's lines. Collective."""
        if isinstance(self.shape, Faceted):
            return self.shape.crossings(self.grid, self.grid.local_slices)
        return by_bisection(self.grid, self.mask, self.contains)

    @cached_property
    def contains(self) -> Predicate:
        """For points near this rank's block, counted in nodes. The box cuts off any region."""
        grid = self.grid
        if self._function is None and self.shape is None and not self.is_box:
            nodes = [np.arange(-1.0, count + 1) for count in grid.shape]
            read = partial(fetch_block, grid, self.mask)
            self._contour = self._contour or Contour(read, nodes, grid.local_slices)
        lower, upper = np.array(grid.box).T[..., None]

        def contains(points: Array) -> Array:
            x = lower + grid.h * (1 + points)
            in_box = ((lower < x) & (x < upper)).all(axis=0)
            return in_box & self._holds(points, list(x.clip(lower, upper)))

        return contains

    def _holds(self, points: Array, coordinates: list[Array]) -> Array | bool:
        if self._contour is not None:
            return self._contour(points)
        if self.ellipsoid is not None:
            return self.ellipsoid.depth(coordinates) > 0
        if self._function is None:
            return True
        with collective_errors(self.grid.comm):
            try:
                # Some functions refuse empty arrays, so every call has one point more.
                padded = [
                    np.r_[x, self.grid.coordinates[a].flat[0]] for a, x in enumerate(coordinates)
                ]
                values = self._function.at_points(padded)[:-1] != 0
            except (InputError, ValueError, IndexError) as error:
                raise InputError(
                    "The boundary correction asks the domain's function about points between the "
                    f"nodes, and it failed on those ({error}). Make it work on flat arrays of any "
                    "length, or give the domain as an array."
                ) from None
        return values

    def _nodes_inside(self, source: Shape | FieldSource | Contour) -> Array:
        grid, function = self.grid, self._function
        if isinstance(source, Shape):
            source.require_within(grid)
            return source.nodes_inside(grid, grid.local_slices)
        if isinstance(source, Contour):
            self._contour, nodes = source, np.mgrid[grid.local_slices]
            return source(nodes.reshape(grid.ndim, -1)).reshape(grid.local_shape)
        given = (
            evaluate_function(function) if function else evaluate(source, grid, _NAME, as_mask=True)
        )
        values = np.broadcast_to(real_array(given, _NAME), grid.local_shape)
        complaint = "must be true or 1 inside and false or 0 outside, but is"
        require_at_every_node(grid, np.isin(values, (0, 1, 255)), values, f"{_NAME} {complaint}")
        inside = np.ascontiguousarray(values != 0)
        is_opaque = function and function.formula is None and not function.has_decided
        if function and grid.comm.allreduce(bool(is_opaque), MPI.LAND) and round_off.is_enabled():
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
    sizes = 64 * round_off.EPSILON * np.abs(grid.box).max() * np.array([1, 1.37, 1.71])[: grid.ndim]
    for nudge in itertools.product(*zip(sizes, -sizes, strict=True)):
        nudged = [x + step for x, step in zip(grid.coordinates, nudge, strict=True)]
        on_edge |= (function(at=nudged) != 0) != inside
    if grid.comm.allreduce(bool((on_edge & ~inside).any()), MPI.LOR):
        inside &= ~on_edge
