"""Keeps concentrations from becoming negative in Newton's iterates for a system.

A reaction such as −a·b allows unphysical solutions with a, b < 0, and u/(c + u) allows some beyond
its pole. So a species is *held* above 0 if its guess is not negative, and if 0 is a subsolution of
its equation. With a flow or the spectral stencil, that is done only at a singularity of r.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.registry import DEFAULT
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.solvers.nonlinear.newton_problem import LinearTerms
from fraclap_mpi.solvers.nonlinear.positivity import has_crossed_singularity
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species, backgrounds

# A value that a step would make negative is set to this fraction of its previous value. It is not
# set to 0, which may be an unwanted solution.
_KEPT = 0.01


class PositivityGuard:
    """Holds the species of a trial iterate above u = 0. All methods are collective."""

    def __init__(
        self,
        species: Sequence[Species],
        terms: Sequence[LinearTerms],
        reaction: Reaction,
        guess: Array,
    ) -> None:
        self._species, self._reaction, self._background = species, reaction, backgrounds(species)
        self._domain = domain = species[0].operator.domain
        self._zero = domain.apply_mask(np.zeros(guess.shape) - self._background)  # v at u = 0
        # s − K·v at u = 0, for each species whose guess is not negative.
        self._inflows = {
            i: terms[i].source - terms[i].product(zero)
            for i, zero in enumerate(self._zero)
            if not self._anywhere(guess[i] < zero)
        }

    def hold(self, before: Array, v: Array) -> dict[int, bool]:
        """Raise v in place where the step from `before` has made a held species negative.

        Return a dictionary that tells, for the index of each species that was raised, whether u = 0
        solves its equation.
        """
        zero, u = self._zero, v + self._background
        negative = [i for i in self._inflows if self._anywhere(v[i] < zero[i])]
        negative = [i for i in negative if self._must_stay_positive(u, i)]
        u[negative] = np.maximum(u[negative], 0)
        held = {}
        for i in negative:
            at_zero = u.copy()
            at_zero[i] = 0
            defect = (
                self._domain.apply_mask(self._reaction.rate(at_zero, 0.0)[i]) + self._inflows[i]
            )
            largest = global_max(self._domain.grid.comm, np.nan_to_num(abs(defect)).max())
            unknown = self._species[i]
            noise = 1e-9 * largest
            noise += 1e-13 * unknown.operator.diagonal_entry * abs(unknown.boundary.background)
            if not self._anywhere(~(defect >= -noise)):
                floor = zero[i] + _KEPT * np.maximum(before[i] - zero[i], 0)
                np.copyto(v[i], floor, where=v[i] < zero[i])
                held[i] = bool(largest <= noise)
        return held

    def _must_stay_positive(self, u: Array, index: int) -> bool:
        """Tell whether a species' scheme has a maximum principle, or r is singular below 0."""
        operator, reaction = self._species[index].operator, self._reaction
        if not operator.flow_field and operator.definition.stencil == DEFAULT:
            return True
        return not reaction.is_smooth and has_crossed_singularity(
            reaction, self._domain, u, index, 0.0
        )

    def _anywhere(self, condition: Array) -> bool:
        """Tell whether a condition holds at any node of any rank."""
        return bool(self._domain.grid.comm.allreduce(int(condition.any())))
