"""What a flow carries into the domain from the values outside it.

The rows beside the boundary use the value at the first node outside. They also differ from the
interior formula by terms in the slope of u (see `upwind`). The source cancels those terms, using
the slope of the exterior data. That keeps second order if u is smooth across the boundary.

For smooth data that slope is the nearest difference, which is linear in the data. For rough data it
is the smaller of two differences (minmod), so that a jump counts as no slope.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.halo import Neighbours, along
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.drift.roughness import roughness
from fraclap_mpi.operator.drift.upwind import SIDES, UpwindAxis
from fraclap_mpi.operator.exterior.variation import Variation, measure_variation
from fraclap_mpi.parallel.collective import collective_errors

# The slope of the exterior data is taken from this many nodes beyond the boundary.
DEPTH = 3


def flow_source(operator: DriftOperator, boundary: BoundaryCondition, time: float) -> Array:
    """Return the flow's part of the exterior source term, at this time. Collective."""
    operator.set_time(time)
    grid, source = operator.grid, np.zeros(operator.grid.local_shape)
    # The unknown is u − c for a constant c. A drift maps c to 0, but a velocity to c·∇·b.
    constant = boundary.background if operator.is_conservative else 0.0
    if constant:
        operator.add_flow_product(-constant * operator.domain.mask, source)
    variation = variation_of(operator, boundary, time)
    for faces in boundary_faces(operator, boundary, time, variation.smoothness if variation else 0):
        dispersion = faces.dispersion * faces.slope
        source += dispersion - Neighbours(grid, dispersion, faces.differences.axis)[faces.side]
        source -= faces.viscosity * faces.slope
        source -= faces.is_last * faces.entry * (faces.g[faces.side] + constant)
    return source


def variation_of(
    operator: DriftOperator, boundary: BoundaryCondition, time: float
) -> Variation | None:
    """Measure the exterior data in the box, or return None if there is none. Collective."""
    offset = boundary.offset(time)
    return (
        None if offset is None else measure_variation(operator.grid, offset, ~operator.domain.mask)
    )


class BoundaryFaces:
    """The terms of each node's row that reach outside the domain on one `side` along one axis.

    `is_last` marks the nodes whose neighbour on that side is outside, and `entry` is the matrix's
    entry for the data g at that neighbour. Counting outwards, `near` is g₂ − g₁ and `far` is
    g₃ − g₂, and `has_three_outside` marks where all three of those nodes are outside. `limited`
    is the minmod of `near` and `far`, and `plain` marks where `near` may be used without the
    limiter. `slope` blends the two by the data's smoothness. It enters the source term with the
    factors `dispersion` and `viscosity`.
    """

    def __init__(
        self,
        operator: DriftOperator,
        differences: UpwindAxis,
        g: Neighbours,
        has_data: Neighbours,
        side: int,
        smoothness: float,
    ) -> None:
        grid, axis, inside = operator.grid, differences.axis, differences.inside
        b, has_inner = operator.flow_field[axis], inside[-side]
        self.differences, self.b, self.g, self.side = differences, b, g, side
        self.is_last = inside[0] & ~inside[side]
        self.viscosity = differences.boundary_viscosity(b, side)
        if operator.is_conservative:  # b is known only inside, and is extrapolated
            near_b = Neighbours(grid, b, axis, DEPTH)
            rough = Neighbours(grid, roughness(near_b, inside), axis)
            carried = _extrapolated(near_b, rough, inside, side)
        else:
            carried = -b
        self.entry = side * carried / (2 * grid.h) - self.viscosity
        sign = -1 if operator.is_conservative else 1
        self.dispersion = sign * side * b / (12 * grid.h) * has_inner
        self.near, self.far = near, far = g[2 * side] - g[side], g[3 * side] - g[2 * side]
        self.has_three_outside = self.is_last & ~inside[2 * side] & ~inside[3 * side]
        self.limited = _minmod(near, far) * self.has_three_outside
        self.plain = self.has_three_outside & has_data[2 * side]
        self.slope = self.limited + smoothness * (self.plain * near - self.limited)


def _extrapolated(b: Neighbours, rough: Neighbours, inside: Neighbours, side: int) -> Array:
    """Extrapolate b to the next node on one side, from those in the domain on the other.

    A parabola is exact at a no-slip wall, where a line would let a little flow in or out. Its
    curvature is the smaller of two second differences, so that a jump counts as none. Where b is
    `rough`, its last value holds.
    """
    inner = [b[-k * side] for k in range(4)]
    near, far = (inner[k] - 2 * inner[k + 1] + inner[k + 2] for k in (0, 1))
    has_four = inside[-side] & inside[-2 * side] & inside[-3 * side]
    change = (inner[0] - inner[1]) * inside[-side] + _minmod(near, far) * has_four
    return np.asarray(inner[0] + (1 - rough[-side]) * change)


def _minmod(first: Array, second: Array) -> Array:
    """Return the smaller of two differences in size, or 0 if their signs differ."""
    return np.where(abs(first) < abs(second), first, second) * (np.sign(first) == np.sign(second))


def boundary_faces(
    operator: DriftOperator, boundary: BoundaryCondition, time: float, smoothness: float
) -> Iterator[BoundaryFaces]:
    """Yield the terms at the boundary, for each axis and side. Collective."""
    grid, offset = operator.grid, boundary.offset(time)
    known = np.zeros(grid.local_shape) if offset is None else offset
    for differences in operator.axes:
        g = Neighbours(grid, known, differences.axis, DEPTH)
        # Even smooth data may jump at the box's edge, to a constant far field. So an unlimited
        # difference may reach beyond the box only if the far field is a formula.
        has_data = Neighbours(grid, np.ones(known.shape, bool), differences.axis, DEPTH)
        if boundary.has_far_formula:
            _fill_beyond_box(g, differences.axis, operator, boundary, time)
            has_data.padded[...] = True
        for side in SIDES:
            yield BoundaryFaces(operator, differences, g, has_data, side, smoothness)


def _fill_beyond_box(
    g: Neighbours, axis: int, operator: DriftOperator, boundary: BoundaryCondition, time: float
) -> None:
    """Put the far field's formula into the layers of g that lie beyond the box. Collective."""
    grid = operator.grid
    nodes, count = grid.local_slices[axis], grid.shape[axis]
    indices = np.arange(nodes.start - DEPTH, nodes.stop + DEPTH)
    with collective_errors(grid.comm):
        for layer in np.flatnonzero((indices < 0) | (indices >= count)):
            at = list(grid.coordinates)
            at[axis] = np.full([1] * grid.ndim, grid.box[axis][0] + grid.h * (1 + indices[layer]))
            values = boundary.far_field_at(at, time)
            require_finite_at(at, values, "far_field")
            g.padded[along(axis, layer, layer + 1)] = values
