"""Estimates how fast small errors grow, from the Jacobian's action on a step's change of v."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# A change below this fraction of a species' norm is round-off, and shows nothing.
_LEAST_CHANGE = 1e-11


class Rates(NamedTuple):
    """Measures of the Jacobian J = ∂r/∂u − K along a change d of v. Arrays are by species."""

    growth: Array  # μ = dᵀ·J·d/‖d‖², so that an error obeys D^β e ≈ μ·e
    gain: Array  # ν = ‖J·d‖/‖d‖
    fastest_growth: float  # the largest μ, over all nodes or only those with an unstable reaction


def rates_along(
    system: SemiDiscreteSystem, v: Array, change: Array, product: Array, time: float, fast: float
) -> Rates:
    """Measure J at the state v. `product` is K·change. Collective.

    In a system, μ can be taken with the other species changing too, or with them fixed. Either
    alone can mislead, so the one nearer to 0 counts, or 0 if their signs differ. A large change in
    one region would hide a small one that grows in another. So μ is also taken over just those
    nodes where the reaction alone gives a rate of growth above `fast`.
    """
    u, reaction, mask = v + system.background, system.reaction, system.domain.apply_mask
    jacobian = reaction.jacobian(u, time, reaction.rate(u, time), system.sizes(v))
    image, own_image = -product, -product
    for (i, j), entry in jacobian.items():
        term = mask(np.nan_to_num(entry, copy=False)) * change[j]
        image[i] += term
        if i == j:
            own_image[i] += term

    def squares(d: Array, values: Array) -> Array:
        noise = _LEAST_CHANGE**2 * system.inner_products(values, values) + 1e-300
        return np.asarray(system.inner_products(d, d) + noise)

    whole = squares(change, u)
    together, alone = (system.inner_products(change, x) / whole for x in (image, own_image))
    growth = np.nan_to_num(np.median([together, alone, 0 * alone], axis=0))
    gain = np.nan_to_num(system.norms(image) / np.sqrt(whole))
    local = _local_growth(jacobian, u.shape)
    fastest, largest = growth.max(), system.max_norms(local)
    if largest.max() > fast:
        part = change * (local > fast)
        there = system.inner_products(part, image) / squares(part, u * (local > fast))
        fastest = max(fastest, np.fmin(there, largest).max())
    return Rates(growth, gain, float(fastest))


def _local_growth(jacobian: NodeMatrix, shape: tuple[int, ...]) -> Array:
    """Return at each node how fast a species can grow by its reaction, alone or with one other.

    That is ∂r_i/∂u_i, or the larger eigenvalue of a 2 × 2 block of ∂r/∂u, and is at least 0.
    """
    growth = np.zeros(shape)
    for (i, j), entry in jacobian.items():
        if i == j:
            np.fmax(growth[i], entry, out=growth[i])
        elif (j, i) in jacobian:
            first, second = jacobian.get((i, i), 0.0), jacobian.get((j, j), 0.0)
            coupling = entry * jacobian[j, i]
            root = np.sqrt((first - second) ** 2 / 4 + np.maximum(coupling, 0))
            np.fmax(growth[i], (first + second) / 2 + root, out=growth[i], where=coupling > 0)
    return growth
