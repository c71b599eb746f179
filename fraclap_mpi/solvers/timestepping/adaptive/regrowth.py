"""Tells which species could grow again after they have all but died out.

Such a species must keep its digits however small it gets. Others may be rounded to nothing, which
saves the steps that their further decay would take.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

_TIMES = 32  # at which a reaction that depends on t is examined


def can_regrow(system: SemiDiscreteSystem, peaks: Array, end: float) -> Array:
    """Tell for each species whether it could grow again from a tiny amount. Collective.

    A directed graph has an edge from species j to i if ∂r_i/∂u_j > 0 at u_j = 0. This is tested in
    the states where no species, one, or all but one are at their `peaks` and the rest are 0. A
    species can grow again if it lies on a cycle of the graph, or can be reached from one.
    """
    count = len(peaks)
    if count == 1 and not system.uses_time:  # what has made it die out will go on doing so
        return np.zeros(1, bool)
    identity = np.eye(count)
    corners = np.unique(np.r_[[np.zeros(count)], identity, 1 - identity], axis=0)
    times = end * np.linspace(0, 1, _TIMES) ** 2 if system.uses_time else [0.0]
    breeds, u = np.zeros((count, count), bool), np.empty(system.linear.shape)
    for corner in corners[corners.sum(axis=1) < count]:
        u[...] = (corner * peaks).reshape(system.background.shape)
        for time in times:
            with np.errstate(all="ignore"):
                jacobian = system.reaction.jacobian(u, time, system.reaction.rate(u, time), peaks)
            for (i, j), entry in jacobian.items():
                breeds[i, j] |= not corner[j] and (system.domain.apply_mask(entry) > 0).any()
    leads_to = global_max(system.grid.comm, breeds.ravel()).reshape(count, count) > 0
    for _ in range(count.bit_length()):
        leads_to |= leads_to @ leads_to
    return np.asarray(leads_to @ leads_to.diagonal())
