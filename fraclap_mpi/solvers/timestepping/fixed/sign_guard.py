"""Keeps fixed steps from taking a non-negative solution through a singularity of the reaction.

That is a pole, a kink, or a branch point such as that of √u at 0. Such a step is replaced by
backward Euler steps, which keep the sign. Any other step stays as it is, even if it undershoots.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear import positivity
from fraclap_mpi.solvers.timestepping.adaptive.corrector import Corrector, CorrectorMemory
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# As fractions of a species' largest size: round-off, a value as good as zero, and a small one.
_NOISE, _NEAR_ZERO, _SMALL = 1e-13, 1e-6, 1e-2
_CORRECTOR_PATIENCE = 16


class SignGuard:
    """Watches the species that are marked in `is_nonnegative`. All methods are collective.

    A species loses its mark when its own data takes it below zero.
    """

    def __init__(self, system: SemiDiscreteSystem, settings: SolverSettings) -> None:
        self._system, self._settings = system, settings
        self.is_nonnegative = np.zeros(len(system.species), bool)
        self.accuracy = max(settings.rtol, 1e-6)  # of `solve`, relative to each species' size
        self._corrector: Corrector | None = None

    @property
    def work(self) -> tuple[int, int]:
        """The evaluations of ∂r/∂u and the corrections that `solve` has made so far."""
        corrector = self._corrector
        return (corrector.linearisations, corrector.iterations) if corrector else (0, 0)

    def must_replace(self, v: Array, time: float, peaks: Array, has_converged: bool) -> bool:
        """Tell whether Newton's last iterate v has met a singularity of r at or below zero.

        If it has converged, species that their own data has made negative lose their marks.
        """
        system, has_crossed = self._system, False
        if system.reaction.is_smooth:
            return False
        u, noise = v + system.background, _NOISE * peaks
        # An iteration that cycles across a singularity may end just above it, or on it. So small
        # values are tested as if they were negative.
        if not has_converged:
            is_near = u <= _SMALL * peaks.reshape(system.background.shape)
            u, noise = np.where(is_near, -np.maximum(abs(u), 1e-200), u), 0 * peaks
        for index in np.flatnonzero(self.is_nonnegative):
            if system.domain.extremes(u[index])[0] >= -noise[index]:
                continue
            where = system.reaction, system.domain, u, index, time
            outside = system.species[index].boundary.solution(np.zeros_like(u[index]), time)
            if outside.min() < 0 or positivity.has_sink_at_zero(*where):
                self.is_nonnegative[index] = not has_converged
            else:
                has_crossed |= positivity.has_crossed_singularity(*where)
        return has_crossed

    def solve(
        self,
        v: Array,
        sigma: float,
        rhs: Array,
        time: float,
        peaks: Array,
        keeps_signs: bool = True,
    ) -> None:
        """Solve σ·v + K·v − r − s = rhs in place. With `keeps_signs`, marked species stay ≥ 0."""
        system, tolerance = self._system, self.accuracy
        self._corrector = self._corrector or Corrector(system, self._settings, _CORRECTOR_PATIENCE)
        self._corrector.memory = CorrectorMemory()  # which no checkpoint holds

        def accuracy(sizes: Array) -> Array:
            return np.asarray(tolerance * np.maximum(sizes, _NEAR_ZERO * peaks) + 1e-280)

        sizes = np.abs(system.extremes(v)).max(axis=1)
        self._corrector.solve(
            v, sigma, rhs, time, sizes, accuracy, self.is_nonnegative & keeps_signs
        )
