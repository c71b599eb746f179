"""The transpose of the far-field quadrature, for an array that is extended beyond the box.

Each point beyond the box takes the value of its nearest node. The quadrature adapts its rules to
the data, and those rules are held fixed in the derivative.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.access import add_at_nodes, nearest_indices
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.far_field import FarFieldQuadrature

# Points as a tensor grid of coordinates, and the derivative with respect to the data at each.
Weights = tuple[Sequence[Array], Array]


def derivative_wrt_extended_array(
    quadrature: FarFieldQuadrature,
    data: ExteriorFunction,
    factor: ExteriorFunction | None,
    y: Array,
) -> Array:
    """Return the derivative of yᵀ·quadrature.product(data) with respect to an array a. Collective.

    The array lies in the box. At a point beyond it, the data changes by `factor` times the change
    of a at the nearest node. None stands for the factor 1.
    """
    grid = quadrature.rings.grid
    nodes, values = [np.zeros((grid.ndim, 0), int)], [np.zeros(0)]
    for points, weights in _by_data(quadrature, data, y):
        if factor is not None:
            weights = np.where(
                weights != 0, weights * np.nan_to_num(factor(points), posinf=0, neginf=0), 0
            )
        found = _summed_by_node(grid, points, weights)
        nodes.append(found[0])
        values.append(found[1])
    total = np.zeros(grid.local_shape)
    add_at_nodes(grid, total, np.hstack(nodes), np.concatenate(values))
    return total


def _by_data(quadrature: FarFieldQuadrature, data: ExteriorFunction, y: Array) -> Iterator[Weights]:
    """Yield each rule's points, and the gradient of yᵀ·product(data) in the data at them."""
    padding, rings = quadrature.padding, quadrature.rings
    grid, points = rings.grid, padding.grid.coordinates
    weights = quadrature.padded_product(padding.to_padded(y))  # that matrix is symmetric
    weights *= ~padding.to_padded(np.ones(grid.local_shape, bool))
    if rings.stencil.horizon < np.inf:
        yield points, weights
        return
    yield points, weights * rings.window(rings.offsets(points), 0)
    if not rings.stencil.far_terms:
        return
    ring_sum = quadrature.ring_sum(data, padding.evaluate_in_margin(data, quadrature.name))
    ring_sum.total()
    counts = [len(rings.targets(axis, 1)) for axis in range(grid.ndim)]
    by_total = rings.interpolate_transposed(y, rings.offsets(grid.coordinates), counts)
    by_total = quadrature.coefficient * grid.comm.allreduce(by_total)
    for ring, lattice, shares in ring_sum.chosen_rules():
        offsets, weights = rings.local_rule(ring, lattice)
        weights *= rings.convolve_transposed(ring, offsets, shares * by_total)
        yield rings.points(offsets), weights
    if ring_sum.tail is not None:
        for offsets, weights in ring_sum.tail.rules():
            yield rings.points(offsets), by_total.sum() * weights


def _summed_by_node(grid: Grid, points: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """Return the points' distinct nearest nodes as [axis, node], and the total weight of each."""
    distinct = []
    for axis, indices in enumerate(nearest_indices(grid, points)):
        found, starts = np.unique(indices, return_index=True)  # the indices do not decrease
        weights = np.add.reduceat(weights, starts, axis)
        distinct.append(found)
    places = weights.nonzero()
    return np.array([found[i] for found, i in zip(distinct, places, strict=True)]), weights[places]
