"""The derivatives ∂r_i/∂u_j of a reaction by central differences, which are refined at kinks.

The error of a one-sided difference could change the sign of a small eigenvalue of K − ∂r/∂u.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix
from fraclap_mpi.solvers.nonlinear.reaction import Reaction

# Pairs (step, share) for the finite differences of r, whose increment is step·(|u| + share·max|u|).
# The next pair is used at nodes where the forward and backward quotients disagree, as at a kink.
_DIFFERENCE_STEPS = ((1e-6, 1.0), (1e-9, 1e-3), (1e-12, 1e-4))
_LEAST_STEP = 1e-13


def central_jacobian(
    reaction: Reaction,
    domain: Domain,
    u: Array,
    rate: Array,
    sizes: Array,
    rates_of_diffusion: Sequence[float],
    variation: float = 1.0,
    tolerance: float = 0.1,
) -> tuple[NodeMatrix, bool]:
    """Return ∂r/∂u at a stack u, and whether the differences have resolved it. Collective.

    `rate` is r(u). `sizes` holds each species' largest |u|, and `variation` is the fraction of that
    by which u departs from its constant background. An entry is *resolved* if its forward and
    backward quotients differ by at most `tolerance` times the sum of its modulus and its row's rate
    of diffusion. For a smooth reaction, every entry counts as resolved.
    """
    jacobian: NodeMatrix = {}
    is_unresolved = np.ones(u.shape, bool)  # by the column j
    for usual_step, share in _DIFFERENCE_STEPS:
        # On top of a large constant, r changes on the scale of u's departure from that constant.
        step = max(usual_step * min(1.0, 100 * variation), _LEAST_STEP)
        forward, backward = (
            reaction.jacobian(u, 0.0, rate, share * sizes, side) for side in (step, -step)
        )
        has_kink = np.zeros(u.shape, bool)
        for i, j in forward:
            entry = jacobian.setdefault((i, j), np.zeros(u.shape[1:]))
            np.copyto(entry, (forward[i, j] + backward[i, j]) / 2, where=is_unresolved[j])
            diffusion = rates_of_diffusion[i] * (sizes[i] / sizes[j] if sizes[j] else 1)
            has_kink[j] |= abs(forward[i, j] - backward[i, j]) > tolerance * (
                abs(entry) + diffusion
            )
        is_unresolved &= has_kink & domain.mask
        is_resolved = reaction.is_smooth or not domain.grid.comm.allreduce(int(is_unresolved.any()))
        if is_resolved:
            break
    return {index: domain.apply_mask(entry) for index, entry in jacobian.items()}, is_resolved
