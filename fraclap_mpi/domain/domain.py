"""The part of the box on which an equation holds."""

from __future__ import annotations

import copy
import itertools
import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.expressions import round_off
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource, evaluate, evaluate_function
from fraclap_mpi.fields.validation import require_at_every_node, require_finite
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.geometry import geo_interface, thin_features
from fraclap_mpi.geometry.contour import Contour
from fraclap_mpi.geometry.crossings import Crossings, Predicate, crossings_by_bisection
from fraclap_mpi.geometry.facets import Faceted
from fraclap_mpi.geometry.shapes import Ellipsoid, Shape
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.arrays import real_array
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array, uncertainty
from fraclap_mpi.grid.volumes import box_volumes
from fraclap_mpi.parallel.collective import collective_errors, global_max
from fraclap_mpi.parallel.mpi import MPI

# A domain as the user gives it: a shape, GeoJSON, a mask or a predicate, or None for the whole box.
Region = Shape | Mapping[str, Any] | FieldSource | None
# What error messages call the region.
_LABEL = "The domain's mask"


class Domain:
    """The nodes of a grid that lie strictly inside a region. Construction is collective.

    `inside` marks them on this rank's block, and is None for the whole box. `size` counts them on
    all ranks. `shape` is the region's geometric `Shape` or None, and `ellipsoid` is that shape if
    it is an `Ellipsoid`. With `smooth`, a mask read from a file is replaced by its smoothed
    outline. A domain is *closed* if its boundary is no-flux. Then `volumes` holds the nodes'
    control volumes in units of h^d, and otherwise it is None.
    """

    volumes: Array | None = None

    def __init__(self, grid: Grid, region: Region = None, smooth: bool = False) -> None:
        self.grid, self.region = grid, region
        self.is_box = region is None
        self._predicate = NodeFunction(region, grid, _LABEL) if is_function(region) else None
        self._contour: Contour | None = None
        source: Any = FieldFile(region) if isinstance(region, os.PathLike) else region
        if isinstance(source, FieldFile):
            source = source.read_boundary(grid, _LABEL, smooth) or source
        elif geo_interface.is_geometry(source):
            try:
                source = geo_interface.to_shape(source)
            except InputError as error:
                raise InputError(f"domain: cannot use this geometry. {error}") from None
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
            thinnest = thin_features.thinnest_between_crossings(self.crossings.steep())
            thin_features.warn_if_too_thin(grid, thinnest)

    def closed(self) -> Domain:
        """Return the same domain with a no-flux boundary.

        In the whole box the nodes' volumes reach exactly to the walls. In any other domain each
        node has one cell, so that the walls run half-way to the first nodes outside.
        """
        if self.is_closed:
            return self
        vessel = copy.copy(self)
        vessel.volumes = box_volumes(self.grid) if self.is_box else self.mask.astype(float)
        return vessel

    def apply_mask(self, values: Array) -> Array:
        """Set the values outside the domain to zero, in place."""
        if self.inside is not None:
            np.copyto(values, 0, where=~self.inside)
        return values

    def wrap_as_field(self, values: Array, far_field: float | None) -> Field:
        """Wrap this rank's values as a field that knows the domain and its value beyond the box."""
        known = {"volumes": self.volumes} if self.is_closed else {"far_field": far_field}
        return Field(self.grid, values, self.inside, boundary=self.shape, **known)

    def face_areas(self, axis: int) -> dict[int, Array]:
        """Return the areas of each node's lower (−1) and upper (1) face along an axis. Collective.

        An area is in units of h^(d−1), and is 0 unless the nodes on both sides lie in the domain.
        """
        inside = Neighbours(self.grid, self.mask, axis)
        areas = box_volumes(self.grid, across=axis) if self.is_closed and self.is_box else 1.0
        return {side: areas * (inside[0] & inside[side]) for side in (-1, 1)}

    def weighted(self, values: Array) -> Array:
        """Return the values times the nodes' volumes, or the same array if there are none."""
        return values if self.volumes is None else values * self.volumes

    def integral(self, values: Array) -> float:
        """Return the integral over the domain of values that are zero outside it. Collective."""
        return float(Field(self.grid, values, volumes=self.volumes).integral())

    def values(self, source: FieldSource, name: str, may_be_complex: bool = False) -> Array:
        """Evaluate a source, which must be finite in the domain, with 0 outside. Collective."""
        values = self.apply_mask(self.grid.field(source, name=name).local)
        require_finite(self.grid, values if may_be_complex else real_array(values, name), name)
        return values

    def extremes(self, values: Array) -> tuple[float, float]:
        """Return the least and the largest of the values inside the domain. Collective."""
        where = True if self.inside is None else self.inside
        local = -values.min(where=where, initial=np.inf), values.max(where=where, initial=-np.inf)
        minus_least, largest = global_max(self.grid.comm, local)
        return float(-minus_least), float(largest)

    def mean(self, values: Array) -> float:
        """Return the mean over the domain of values that are zero outside it. Collective."""
        if self.volumes is not None:
            return float(self.grid.comm.allreduce(np.vdot(self.volumes, values)) / self._volume)
        return float(self.grid.comm.allreduce(float(values.sum())) / self.size)

    @property
    def is_closed(self) -> bool:
        """Whether the boundary is no-flux, so that u has no values outside the domain."""
        return self.volumes is not None

    @cached_property
    def _volume(self) -> float:
        """The sum of a closed domain's volumes. Collective."""
        return float(self.grid.comm.allreduce(np.sum(np.asarray(self.volumes))))

    @property
    def mask(self) -> Array:
        """Which of this rank's nodes lie inside. Unlike `inside`, it is always an array."""
        return np.ones(self.grid.local_shape, bool) if self.inside is None else self.inside

    @cached_property
    def crossings(self) -> Crossings:
        """This rank's part of the points where the boundary cuts the grid's lines. Collective."""
        if isinstance(self.shape, Faceted):
            return self.shape.crossings(self.grid, self.grid.local_slices)
        return crossings_by_bisection(self.grid, self.mask, self.contains)

    @cached_property
    def contains(self) -> Predicate:
        """A test of which points near this rank's block, in node indices, lie inside the domain.

        Points beyond the box are outside. Making the test and calling it are both collective.
        """
        grid = self.grid
        if self._predicate is None and self.shape is None and not self.is_box:
            nodes = [np.arange(-1.0, count + 1) for count in grid.shape]
            read = partial(fetch_block, grid, self.mask)
            self._contour = self._contour or Contour(read, nodes, grid.local_slices)
        lower, upper = np.array(grid.box).T[..., None]

        def contains(points: Array) -> Array:
            x = lower + grid.h * (1 + points)
            in_box = ((lower < x) & (x < upper)).all(axis=0)
            return in_box & self._region_contains(points, list(x.clip(lower, upper)))

        return contains

    def _region_contains(self, points: Array, coordinates: list[Array]) -> Array | bool:
        """Tell which points lie in the region, given both their node indices and their x, y, z."""
        if self._contour is not None:
            return self._contour(points)
        if self.ellipsoid is not None:
            return self.ellipsoid.depth(coordinates) > 0
        if self._predicate is None:
            return True
        # Some functions refuse empty arrays, so every call has one point more.
        padded = [np.r_[x, self.grid.coordinates[a].flat[0]] for a, x in enumerate(coordinates)]
        with collective_errors(self.grid.comm):
            try:
                values = self._predicate.at_points(padded)[:-1] != 0
            except (InputError, ValueError, IndexError) as error:
                raise InputError(
                    "The boundary correction asks the domain's function about points between the "
                    f"nodes, and it failed on those ({error}). Make it work on flat arrays of any "
                    "length, or give the domain as an array."
                ) from None
        return values

    def _nodes_inside(self, source: Shape | FieldSource | Contour) -> Array:
        """Evaluate a region as a Boolean mask on this rank's nodes. Collective."""
        grid, function = self.grid, self._predicate
        if isinstance(source, Shape):
            source.require_within(grid)
            return source.nodes_inside(grid, grid.local_slices)
        if isinstance(source, Contour):
            self._contour = source
            nodes = np.mgrid[grid.local_slices].reshape(grid.ndim, -1)
            return source(nodes).reshape(grid.local_shape)
        if function:
            raw = evaluate_function(function)
        else:
            raw = evaluate(source, grid, _LABEL, as_mask=True)
        values = np.broadcast_to(real_array(raw, _LABEL), grid.local_shape)
        complaint = "must be true or 1 inside and false or 0 outside, but is"
        require_at_every_node(grid, np.isin(values, (0, 1, 255)), values, f"{_LABEL} {complaint}")
        inside = np.ascontiguousarray(values != 0)
        # expressions/round_off.py treats near-equal values as equal in any comparison that it can
        # intercept. What follows is the fallback for a function in which it saw none.
        is_opaque = function and function.formula is None and not function.has_branched
        if function and grid.comm.allreduce(bool(is_opaque), MPI.LAND) and round_off.is_enabled():
            _settle_boundary_nodes(function, inside)
        return inside


def _settle_boundary_nodes(function: NodeFunction, inside: Array) -> None:
    """Keep round-off from putting some nodes on the boundary inside and others outside.

    This serves a predicate whose comparisons cannot be traced, as in compiled code. A node is on
    the boundary if a tiny nudge changes the answer. Unless all such nodes are inside, they are all
    removed from `inside`, in place. The call is collective.
    """
    grid, on_boundary = function.grid, np.zeros_like(inside)
    if grid.comm.allreduce(bool(((function() != 0) != inside).any()), MPI.LOR):
        return  # the predicate is random, so a changed answer would tell nothing
    # The components differ in size, so that no nudge runs along a diagonal edge.
    size = grid.h * max(uncertainty(grid, 64 * round_off.EPSILON), 4 * uncertainty(grid))
    sizes = size * np.array([1, 1.37, 1.71])[: grid.ndim]
    for nudge in itertools.product(*zip(sizes, -sizes, strict=True)):
        nudged = [x + step for x, step in zip(grid.coordinates, nudge, strict=True)]
        on_boundary |= (function(at=nudged) != 0) != inside
    if grid.comm.allreduce(bool((on_boundary & ~inside).any()), MPI.LOR):
        inside &= ~on_boundary
