"""Notices when an iterate has gone negative through a singularity of the reaction.

If the data are not negative, and r ≥ 0 wherever a species is 0, the exact solution never goes below
0. A discrete one can, and mostly that does no harm. But past the pole of u/(c + u), or outside the
domain of √u, it follows another equation than the one that the user meant.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.solvers.nonlinear.reaction import Reaction

# r is sampled at these multiples of a negative u, and their fourth difference has these weights.
_FOURTH_DIFFERENCE = {1.0: 1, 2 / 3: -4, 1 / 3: 6, 0.0: -4, -1 / 3: 1}


def has_sink_at_zero(
    reaction: Reaction, domain: Domain, u: Array, species: int, time: float
) -> bool:
    """Tell whether a species is negative somewhere, with a negative rate at 0. Collective."""
    at_zero = u.copy()
    at_zero[species] = 0
    with np.errstate(all="ignore"):
        is_sink = (reaction.rate(at_zero, time)[species] < 0) & (u[species] < 0)
    return bool(global_max(domain.grid.comm, (is_sink & domain.mask).any()))


def has_crossed_singularity(
    reaction: Reaction, domain: Domain, u: Array, species: int, time: float
) -> bool:
    """Tell whether r has a pole, a branch point or a kink between a species' u < 0 and 0.

    r is sampled at five points from u to |u|/3. It is singular if a sample is not finite, or if the
    fourth difference exceeds 0.6 of their range. A kink at 0 gives 2/3 or more. Collective.
    """
    moved, depth, samples = u.copy(), np.minimum(u[species], 0), []
    with np.errstate(all="ignore"):
        for multiple in _FOURTH_DIFFERENCE:
            moved[species] = np.where(depth < 0, multiple * depth, u[species])
            samples.append(
                [
                    rate[domain.mask]
                    for rate in reaction.dependent_rates(species, moved, time).values()
                ]
            )
        rates = np.array(samples)
        spread = np.ptp(rates, axis=0)
        difference = np.abs(np.tensordot(list(_FOURTH_DIFFERENCE.values()), rates, 1))
        largest_spread = global_max(domain.grid.comm, np.nan_to_num(spread).max(initial=0))
        noise = 1e-12 * np.abs(rates).max(axis=0) + 1e-6 * largest_spread
        is_smooth = difference <= 0.6 * spread + noise
    return bool(global_max(domain.grid.comm, not is_smooth.all()))
