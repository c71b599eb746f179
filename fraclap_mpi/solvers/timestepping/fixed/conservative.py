"""Crank–Nicolson for the Schrödinger equation, in the form that conserves mass and energy.

With ρ = |ψ|², the step of Delfour, Fortin and Payre is

    i·(ψ⁺ − ψ)/τ = (K + V + (F(ρ⁺) − F(ρ))/(ρ⁺ − ρ))·(ψ⁺ + ψ)/2.

With an absorbing potential V − i·W, a step lowers the mass by exactly 2τ·∫ W·|(ψ⁺ + ψ)/2|². But if
W is the only term, the step multiplies ψ by (2 − τW)/(2 + τW). So where τW is far above 2, a wave
that is already there *rings*: it changes its sign in every step, and hardly fades.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.adaptive.runge_kutta import DormandPrince
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.fixed.crank_nicolson import CrankNicolson
from fraclap_mpi.solvers.timestepping.fixed.error_estimate import SETTLING_STEPS
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.wave import WaveSystem, density_of

# Ringing is worth a warning if it holds this fraction of the mass that is left.
_RINGING_MASS_FRACTION = 1e-2


class ConservativeCrankNicolson(CrankNicolson):
    """The scheme of Delfour, Fortin and Payre, for a `WaveSystem`."""

    system: WaveSystem
    _has_warned_of_ringing = False

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        super().import_state(stacks, numbers)
        self._has_warned_of_ringing = self.has_warned  # keeps trial steps after a failure quiet

    def _solve(self, step: TimeStep, peaks: Array) -> bool:
        potential = self.system.potential.at((step.start + step.end) / 2)
        self.system.reaction.begin_step(self.v, potential)
        if not np.iscomplexobj(potential):
            self.system.linear.absorption = 0.0
            return super()._solve(step, peaks)
        self.system.linear.absorption = absorption = np.maximum(-potential.imag, 0)
        # Round-off is judged by the wave's present size, and not by its peak, so that a decaying
        # wave keeps its relative accuracy.
        was_replaced = super()._solve(step, self.system.max_norms(self.v))
        is_last = step.end >= self.schedule.end * (1 - 1e-12)
        if (is_last or self.clock.step >= SETTLING_STEPS) and not self._has_warned_of_ringing:
            self._warn_if_ringing(step, absorption)
        return was_replaced

    def _warn_if_ringing(self, step: TimeStep, absorption: Array) -> None:
        """Say so if much of the mass that is left only changes its sign in a stiff absorber."""
        domain, new = self.system.domain, self._newton.v
        is_stiff = step.length * absorption > 2
        ringing = domain.mean(is_stiff * density_of(new - self.v) / 4)
        left = domain.mean(density_of(new))
        if ringing > _RINGING_MASS_FRACTION * left and left > (1e-8 * self.peaks.max()) ** 2:
            self._has_warned_of_ringing, strongest = True, domain.extremes(absorption)[1]
            if domain.grid.comm.rank == 0:
                logging.getLogger(__name__).warning(
                    f"dt = {self.clock.dt:g} is too long for an absorber of strength "
                    f"{strongest:.3g}: at t = {step.end:.6g}, {min(ringing / left, 1):.0%} of the "
                    "mass that is left lies in it, and is not damped. Weaken it, start with a wave "
                    f"that is zero in it, or set dt = {1 / strongest:.1g}."
                )

    def _forcing_at_start(self, step: TimeStep) -> Array:
        """Return zeros, since the system's reaction holds the terms of both ends of the step."""
        return np.zeros_like(self.v)

    def _adaptive_scheme(self, schedule: Schedule) -> TimeScheme:
        return DormandPrince(self.system, schedule)
