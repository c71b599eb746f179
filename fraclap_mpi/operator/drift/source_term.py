"""What a flow carries into the domain from the values outside it.

The rows beside the boundary read the first node outside. They also differ from the interior
formula, by terms in the slope of u (see `upwind`). Those are made up for with the slope of the
exterior data, which keeps the order 2 for a solution that is smooth across the boundary.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.halo import Neighbours, along
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.drift.upwind import SIDES, UpwindAxis
from fraclap_mpi.parallel.collective import collective_errors

# The slope of the exterior data is taken from so many nodes.
_DEPTH = 3


def flow_source(operator: DriftOperator, boundary: BoundaryCondition, time: float) -> Array:
    """Return the flow's part of the exterior source term, at this time. Collective."""
    operator.set_time(time)
    grid, is_conservative = operator.grid, operator.is_conservative
    source, offset = np.zeros(grid.local_shape), boundary.offset(time)
    # The unknown is u less a constant, which a drift ignores and a velocity compresses.
    constant = boundary.background if is_conservative else 0.0
    if constant:
        operator.add_flow_product(-constant * operator.domain.mask, source)
    for differences, b in zip(operator.axes, operator.flow_field, strict=True):
        known = np.zeros(grid.local_shape) if offset is None else offset
        g = Neighbours(grid, known, differences.axis, _DEPTH)
        if boundary.has_far_formula:
            _fill_beyond_box(g, differences.axis, operator, boundary, time)
        for side in SIDES:
            source += _source_from_side(operator, differences, b, g, constant, side)
    return source


def _source_from_side(
    operator: DriftOperator,
    differences: UpwindAxis,
    b: Array,
    g: Neighbours,
    constant: float,
    side: int,
) -> Array:
    """Return the source due to the exterior values g + `constant` on one side along one axis."""
    grid, axis, inside = operator.grid, differences.axis, differences.inside
    is_last, has_inner = inside[0] & ~inside[side], inside[-side]
    viscosity = differences.boundary_viscosity(b, side)
    if operator.is_conservative:  # b is known only inside, and is extrapolated
        carried = np.where(has_inner, 2 * b - Neighbours(grid, b, axis)[-side], b)
    else:
        carried = -b
    entry = side * carried / (2 * grid.h) - viscosity
    # The smaller of two differences (minmod), so that a jump in the data counts as no slope.
    near, far = g[2 * side] - g[side], g[3 * side] - g[2 * side]
    is_known = is_last & ~inside[2 * side] & ~inside[3 * side] & (np.sign(near) == np.sign(far))
    slope = np.where(abs(near) < abs(far), near, far) * is_known
    sign = -1 if operator.is_conservative else 1
    dispersion = sign * side * b / (12 * grid.h) * slope * has_inner
    source = dispersion - Neighbours(grid, dispersion, axis)[side] - viscosity * slope
    return np.asarray(source - is_last * entry * (g[side] + constant))


def _fill_beyond_box(
    g: Neighbours, axis: int, operator: DriftOperator, boundary: BoundaryCondition, time: float
) -> None:
    """Put the far field's formula into the layers of g that lie beyond the box. Collective."""
    grid = operator.grid
    nodes, count = grid.local_slices[axis], grid.shape[axis]
    indices = np.arange(nodes.start - _DEPTH, nodes.stop + _DEPTH)
    with collective_errors(grid.comm):
        for layer in np.flatnonzero((indices < 0) | (indices >= count)):
            at = list(grid.coordinates)
            at[axis] = np.full([1] * grid.ndim, grid.box[axis][0] + grid.h * (1 + indices[layer]))
            values = boundary.far_field_at(at, time)
            require_finite_at(at, values, "far_field")
            g.padded[along(axis, layer, layer + 1)] = values
