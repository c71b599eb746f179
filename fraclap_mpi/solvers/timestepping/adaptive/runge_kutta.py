"""An explicit Runge–Kutta pair of order 8 for the Schrödinger equation.

It is Dormand and Prince's 8(5,3), with the error estimate of Hairer, Nørsett and Wanner's DOP853.
On the coarse grids that smooth waves need, the equation is not stiff, and few long steps do.

A step works on φ = exp(i·ω·τ)·ψ, where τ is the time since its start and ω the mean frequency of ψ.
So the common phase costs nothing, and neither does a constant in the potential.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.adaptive.base import AdaptiveScheme, rounded_down
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.wave import WaveSystem

STAGES = 12
PRODUCTS_PER_STEP = 2 * STAGES
# The pair is stable while |frequency|·step ≤ 5.9, also for the complex frequencies of absorption.
STABLE_PHASE = 5.6
# A floor on the absolute tolerance, safely above underflow. Down to it, a decaying wave keeps its
# relative accuracy.
_NEGLIGIBLE = 1e-280
# Stiffness is worth a warning beyond this many steps, if they are this much shorter than accuracy
# asks.
_MANY_STEPS, _STIFFNESS_RATIO = 2000, 30


class DormandPrince(AdaptiveScheme):
    """The adaptive scheme for a `WaveSystem`."""

    system: WaveSystem

    def __init__(self, system: WaveSystem, schedule: Schedule) -> None:
        from scipy.integrate import DOP853

        super().__init__(system, schedule)
        self._tableau: Any = DOP853
        self._stages = np.empty((STAGES, *system.linear.shape))
        self._trial = np.empty(system.linear.shape)
        self._local_tolerance = 0.3 * schedule.tolerance ** (9 / 8)
        # K's response to a checkerboard is about its largest eigenvalue, near each node.
        indices = np.ogrid[system.grid.local_slices]
        checkerboard = system.domain.apply_mask(np.asarray(1.0 - 2 * (sum(indices) % 2)))
        self._highest_frequency = np.abs(system.linear.operators[0].product(checkerboard))

    def start(self, v: Array) -> None:
        self._psi, self._product = v, self.system.linear.product(v)
        self._size = self._modulus(v)
        self._warn_if_stiff()

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return {"v": self._psi}, self.counters()

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        self.restore_counters(numbers)
        self.start(stacks["v"])

    @property
    def v(self) -> Array:
        return self._psi

    def quadratic_form(self) -> float:
        return self.system.linear.quadratic_form(self._psi, self._product)

    def advance(self) -> None:
        self._has_failed = False
        with np.errstate(all="ignore"):
            self.clock.change_dt(min(self.clock.dt, self._begin_step()))
            super().advance()

    def attempt(self, step: TimeStep) -> float:
        tableau, stages, trial = self._tableau, self._stages, self._trial
        rows = stages.reshape(STAGES, -1)
        for index in range(1, STAGES):
            self._combine(step.length * tableau.A[index, :index])
            time = min(step.start + tableau.C[index] * step.length, step.evaluation_time)
            self.system.linear.multiply(trial, stages[index])
            self._turn_into_slope(stages[index], trial, time)
        self._combine(step.length * tableau.B)
        estimates = np.array([tableau.E5[:STAGES], tableau.E3[:STAGES]]) @ rows
        fifth, third = (step.length * self._modulus(e.reshape(trial.shape)) for e in estimates)
        if not math.isfinite(fifth + third):
            raise ConvergenceError("the solution is no longer finite")
        size = min(self._size, self._modulus(trial)) if self._absorption else self._size
        allowed = self._local_tolerance * size + max(*self.schedule.absolute_tolerance, _NEGLIGIBLE)
        return float(fifth * (fifth / math.hypot(fifth, 0.1 * third)) / allowed) if fifth else 0.0

    def accept(self, step: TimeStep, error: float) -> float:
        angle = self._mean_frequency * step.length
        rotation = np.array(
            [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
        )
        np.matmul(rotation, self._trial.reshape(2, -1), out=self._psi.reshape(2, -1))
        self.system.linear.multiply(self._psi, self._product)
        self._size = self._modulus(self._psi)
        self.peaks = np.maximum(self.peaks, self._size)
        return min(_growth(error), 1.0 if self._has_failed else 5.0)

    def reject(self, step: TimeStep, error: float) -> float:
        self._has_failed = True
        return max(_growth(error), 0.2)

    def advice(self) -> str:
        if self.system.potential.has_gain and self._size > 1e100:
            return "The potential's gain has made the wave overflow. End the run earlier."
        return super().advice()

    def _begin_step(self) -> float:
        """Find the mean frequency and the first stage, and return the longest stable step."""
        system, psi, time = self.system, self._psi, self.schedule.either_side(self.time)[1]
        frequency = system.local_frequency(psi, time)
        local, self._absorption = frequency.real, 0.0  # the largest rate of absorption
        if np.iscomplexobj(frequency):
            self._absorption = max(-system.domain.extremes(frequency.imag)[0], 0.0)
        sums = system.grid.comm.allreduce(np.array([np.vdot(psi, psi), np.vdot(psi, local * psi)]))
        has_mean = _NEGLIGIBLE < sums[0] < 1 / _NEGLIGIBLE
        self._mean_frequency = (self.quadratic_form() + sums[1]) / sums[0] if has_mean else 0.0
        self._stages[0] = self._product
        self._turn_into_slope(self._stages[0], psi, time)
        lowest, highest = (
            system.domain.extremes(local)[0],
            system.domain.extremes(local + self._highest_frequency)[1],
        )
        spread = max(highest - self._mean_frequency, self._mean_frequency - lowest)
        spread = math.hypot(spread, self._absorption)
        return rounded_down(STABLE_PHASE / spread) if spread > 0 else math.inf

    def _turn_into_slope(self, stage: Array, phi: Array, time: float) -> None:
        """Replace `stage` = i·K·φ by dφ/dt = −i·(K + V + F′(ρ) − ω)·φ."""
        frequency = self.system.local_frequency(phi, time) - self._mean_frequency
        np.subtract(frequency.real * phi[1], stage[0], out=stage[0])
        np.add(frequency.real * phi[0], stage[1], out=stage[1])
        np.negative(stage[1], out=stage[1])
        if np.iscomplexobj(frequency):
            stage += frequency.imag * phi

    def _combine(self, weights: Array) -> None:
        """Set the trial state to ψ plus a combination of the first stages."""
        np.matmul(
            weights, self._stages.reshape(STAGES, -1)[: len(weights)], out=self._trial.reshape(-1)
        )
        self._trial += self._psi

    def _modulus(self, psi: Array) -> float:
        """Return the largest |ψ|. Collective."""
        return float(self.system.max_norms(np.hypot(*psi)[None])[0])

    def _warn_if_stiff(self) -> None:
        """Say so if stability, and not accuracy, will call for very many steps."""
        stable, comm = self._begin_step(), self.system.grid.comm
        # The slope omits the absorption. The part of the wave in a strong absorber vanishes at
        # once, so it does not limit the accuracy of later steps.
        turning = self._stages[0] - self.system.potential.at(self.time).imag * self._psi
        slope, size = comm.allreduce(np.array([np.vdot(x, x) for x in (turning, self._psi)]))
        span = self.schedule.end - self.time
        accurate = min(math.sqrt(size / slope) if slope else math.inf, span / 10)
        if (
            span > _MANY_STEPS * stable
            and accurate > _STIFFNESS_RATIO * stable
            and comm.rank == 0
            and not self.has_warned
        ):
            logging.getLogger(__name__).warning(
                f"This problem is stiff. With a tolerance, steps are explicit and stable up to "
                f"{stable:.2g}, so the run will take about {PRODUCTS_PER_STEP * span / stable:.1e} "
                "products. The cause is a fine grid, a high potential or a strong absorber, or "
                "with the boundary correction a node close to the boundary. Fixed steps are "
                f"implicit: set tolerance = 0, and try dt = {accurate / 20:.1g}."
            )


def _growth(error: float) -> float:
    """Return the factor on the step's length that would bring its error to just below 1."""
    return float(0.9 * max(error, 1e-30) ** (-1 / 8))
