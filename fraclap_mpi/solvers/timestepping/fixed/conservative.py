"""Crank–Nicolson for the Schrödinger equation, in the form that conserves mass and energy.

With ρ = |ψ|², the step of Delfour, Fortin and Payre is

    i·(ψ⁺ − ψ)/τ = (K + V + (F(ρ⁺) − F(ρ))/(ρ⁺ − ρ))·(ψ⁺ + ψ)/2.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.adaptive.runge_kutta import DormandPrince
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.fixed.crank_nicolson import CrankNicolson
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.wave import WaveSystem


class ConservativeCrankNicolson(CrankNicolson):
    """The scheme of Delfour, Fortin and Payre, for a `WaveSystem`."""

    system: WaveSystem

    def _forcing_at_start(self, step: TimeStep) -> Array:
        """Return zeros, since the system's reaction holds the terms of both ends of the step."""
        self.system.reaction.begin_step(self.v, self.system.potential((step.start + step.end) / 2))
        return np.zeros_like(self.v)

    def _adaptive_scheme(self, schedule: Schedule) -> TimeScheme:
        return DormandPrince(self.system, schedule)
