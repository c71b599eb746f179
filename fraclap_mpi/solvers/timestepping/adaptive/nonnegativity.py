"""Holds the iterates of an implicit step at u ≥ 0, in species whose exact solution stays there."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

_EPSILON = float(np.finfo(float).eps)


class Nonnegativity:
    """The constraint u ≥ 0 during one solve, for the species that are marked. Collective.

    A solution stays non-negative if du/dt ≥ 0 wherever u = 0. A species that is seen to break that
    condition loses its mark.
    """

    def __init__(self, system: SemiDiscreteSystem, is_marked: Array) -> None:
        self._system, self._is_marked = system, is_marked.copy()
        self._touches_zero = np.zeros(len(is_marked), bool)
        # Whether a node at u = 0 is still moving, and r may be singular there.
        self.is_near_singularity = False

    def project(self, v: Array) -> None:
        """Raise u to zero where it is negative, in place. Between closed walls, keep its mass."""
        domain = self._system.domain
        floors, touches = -self._system.background.ravel(), np.zeros(len(v), bool)
        for index in np.flatnonzero(self._is_marked):
            mean = domain.mean(v[index]) if domain.is_closed else 0.0
            if (least := v[index].min()) < floors[index]:
                np.maximum(v[index], floors[index], out=v[index])
            if mean > 0:
                v[index] *= mean / domain.mean(v[index])
            touches[index] = least <= floors[index]
        self._touches_zero = (
            global_max(self._system.grid.comm, touches) > 0 if self._is_marked.any() else touches
        )

    def hold(
        self, residual: Array, u: Array, reaction: Array, product: Array, time: float, noise: Array
    ) -> None:
        """Zero the residual where it would take u = 0 further down, unless du/dt does so too.

        `product` is K·v. `noise` is each species' round-off in du/dt, in units of ε.
        """
        system, self.is_near_singularity = self._system, False
        for index in np.flatnonzero(self._touches_zero):
            at_zero, source = u[index] <= 0, system.exterior_source(index, time)
            held = at_zero & (residual[index] < 0)
            slope = reaction[index][held]
            if system.reaction.is_smooth or not self._undershoot_is_artefact(index, time):
                slope += (0.0 if source is None else source[held]) - product[index][held]
            findings = [-slope.min(initial=0), np.any(at_zero & (residual[index] != 0))]
            descent, is_moving = global_max(system.grid.comm, findings)
            self.is_near_singularity |= bool(is_moving) and not system.reaction.is_smooth
            if descent > 100 * _EPSILON * noise[index]:
                self._is_marked[index] = False
            else:
                removed = np.where(held, residual[index], 0) if system.domain.is_closed else None
                residual[index][held] = 0
                if removed is not None and (mean := system.domain.mean(u[index])) > 0:
                    residual[index] += system.domain.mean(removed) / mean * u[index]  # for the mass

    def _undershoot_is_artefact(self, index: int, time: float) -> bool:
        """Tell whether s − K·v can be negative at u = 0 only as an artefact of the stencil.

        The spectral stencil and a flow's differences have weights of both signs. An undershoot
        that is due only to those weights must not take u across a singularity of r.
        """
        unknown = self._system.species[index]
        if unknown.operator.flow_field:
            return unknown.boundary.is_nonnegative(time)
        return unknown.operator.definition.stencil == "spectral" and not unknown.has_source
