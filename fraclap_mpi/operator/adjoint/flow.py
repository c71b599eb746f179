"""Derivatives of zᵀ·(B·v − s) for a flow's matrix B and its source s, and an adjoint solution z.

B and s depend on α and κ through the numerical diffusion ν on the faces at the boundary. ν falls as
t rises, where t is the modulus of the diffusion's entry for nearest neighbours. s depends on the
exterior data through its value and its limited slope there. `drift.upwind` and `drift.source_term`
have the formulas.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.adjoint.variation import (
    VariationDerivatives,
    is_tied,
    pull_back_variation,
)
from fraclap_mpi.operator.drift.operator import DriftOperator, nearest_coupling
from fraclap_mpi.operator.drift.source_term import DEPTH, boundary_faces, variation_of


def by_coupling(operator: DriftOperator, boundary: BoundaryCondition, z: Array, v: Array) -> Array:
    """Return the derivative with respect to each node's t, per unit of its volume. Collective."""
    grid, domain, total = operator.grid, operator.domain, np.zeros(z.shape)
    coupling = nearest_coupling(operator.diffusion) * domain.mask
    variation = variation_of(operator, boundary, 0.0)
    for faces in boundary_faces(operator, boundary, 0.0, variation.smoothness if variation else 0):
        axis, side = faces.differences.axis, faces.side
        jump = v - Neighbours(grid, v, axis)[side] - faces.is_last * faces.g[side] + faces.slope
        by_face = z * jump * faces.differences.viscosity_derivative(faces.b, side)
        # A face has the larger t of its two nodes.
        other = Neighbours(grid, coupling, axis)[side]
        share = np.where(is_tied(coupling - other, 0.0, 10 * coupling), 0.5, coupling > other)
        total += share * by_face + Neighbours(grid, (1 - share) * by_face, axis)[-side]
    volumes = 1 if domain.volumes is None else np.where(domain.mask, domain.volumes, 1)
    return domain.apply_mask(total / volumes)


def source_by_data(
    operator: DriftOperator, boundary: BoundaryCondition, z: Array
) -> tuple[Array, bool]:
    """Return the derivative of zᵀ·s with respect to the exterior data. Collective.

    The second result tells whether the data is constant. Such data is differentiated as smooth
    data, which it becomes after any smooth change.
    """
    grid, is_outside, total = operator.grid, ~operator.domain.mask, np.zeros(z.shape)
    variation, offset = variation_of(operator, boundary, 0.0), boundary.offset(0.0)
    assert variation is not None and offset is not None
    is_flat, size = variation.least == variation.most, max(-variation.least, variation.most)
    smoothness, by_smoothness = 1.0 if is_flat else variation.smoothness, 0.0
    for faces in boundary_faces(operator, boundary, 0.0, smoothness):
        axis, side = faces.differences.axis, faces.side
        by_slope = faces.dispersion * (z - Neighbours(grid, z, axis)[-side]) - faces.viscosity * z
        by_smoothness += np.vdot(by_slope, faces.plain * faces.near - faces.limited)
        is_near, is_far = (is_tied(faces.limited, step, size) for step in (faces.near, faces.far))
        by_each = (
            (1 - smoothness)
            * by_slope
            * faces.has_three_outside
            / np.maximum(1 * is_near + is_far, 1)
        )
        by_near, by_far = smoothness * by_slope * faces.plain + by_each * is_near, by_each * is_far
        by_nodes = -z * faces.is_last * faces.entry - by_near, by_near - by_far, by_far
        for distance, weights in enumerate(by_nodes, start=1):
            total += Neighbours(grid, weights, axis, DEPTH)[-distance * side]
    blend = VariationDerivatives(grid.comm.allreduce(by_smoothness))
    total += pull_back_variation(grid, offset, is_outside, variation, blend)
    return total * is_outside, is_flat
