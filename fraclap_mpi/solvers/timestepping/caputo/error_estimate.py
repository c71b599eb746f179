"""Estimates the error of fixed steps for Caputo's derivative, without a further solve.

For a solution like exp(z·t) and the step h, Alexander's method approximates z^β with the relative
error 0.04·β·(z·h)². So the error in v is g + w. The local part g = 0.04·β·h²·v″ comes from the
step's `Stages.curvature`. The accumulated part w obeys D^β w = J·(g + w), where J is the equation's
Jacobian. The norm W of each species' w is taken to obey

    D^β W = μ·W + ν·‖g‖,

where μ and ν are `Rates.growth` and `Rates.gain`. So W has a history of its own, as v has.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.caputo.history import GAMMA_EULER, CaputoHistory, Stages
from fraclap_mpi.solvers.timestepping.caputo.kernel import ExponentialSum
from fraclap_mpi.solvers.timestepping.caputo.linearisation import Rates
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

_ERROR_CONSTANT = 0.04
# A solution behaves like t^β after the start, and after a jump in the data. The errors of the first
# steps there are large, but nearly cancel. So the k-th step's error enters W with the weight
# min(k/_STARTING_STEPS, 1)².
_STARTING_STEPS = 4
# If μ exceeds this fraction of a stage's shift σ, the stage's equation may have had several
# solutions, or only an unstable one.
_UNSTABLE = 0.9


class CaputoErrorEstimate:
    """The running estimate, in the 2-norm of each species. All methods are collective.

    v is the current state, and `stored` is what `numbers` returned, for a run that resumes.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        kernel: ExponentialSum,
        v: Array,
        stored: dict[str, Any] | None,
    ) -> None:
        self._system, self.history = system, CaputoHistory(kernel, (len(v),))
        # Of each species: ‖g‖, W, and the largest norm that it has had.
        self._present, self._lasting = np.zeros((2, len(v)))
        self._size = system.norms(v + system.background)
        self._has_missed_growth = False
        self.is_rising = False  # whether a species has grown by over 5 % in the last step
        if stored:
            self._present, self._lasting, self._size = np.array(stored["norms"])
            self.history.fields[...] = stored["history"]
            self._has_missed_growth = stored["missed_growth"]

    def numbers(self) -> dict[str, Any]:
        """Return what a checkpoint must hold."""
        return {
            "norms": np.array([self._present, self._lasting, self._size]).tolist(),
            "history": self.history.fields.tolist(),
            "missed_growth": self._has_missed_growth,
        }

    @property
    def relative(self) -> float:
        """The largest error among the species, relative to the largest size that each has had."""
        errors = (self._present + self._lasting) / np.maximum(self._size, 1e-300)
        return 1.0 if self._has_missed_growth else min(float(errors.max()), 1.0)

    def add_step(
        self, stages: Stages, new: Array, age: float, rates: Rates, unseen: Array | float
    ) -> None:
        """Update the estimate after a step to the state `new`.

        `age` is the time from the start, or from the last jump, to the step's end. `unseen` is
        the norm of any pulse in the data that lies within the step, from `unseen_pulse`.
        """
        system, kernel, gamma = self._system, self.history.kernel, stages.gamma
        size = system.norms(new + system.background)
        self.is_rising = bool((size > 1.05 * self._size).any())
        self._size = np.maximum(self._size, size)
        self._has_missed_growth |= rates.fastest_growth > _UNSTABLE * stages.sigma
        second = system.norms(stages.curvature) / (gamma * (1 - gamma))  # h²·‖v″‖
        per_step = kernel.symbol(1 / stages.length)  # h^(−β)
        if gamma == GAMMA_EULER:  # at order 1, each step's whole error lasts
            self._present, share = kernel.order * second / 4, np.ones(len(new))
        else:
            # At order 2 only a share of it lasts, unless the step does not resolve the solution.
            unresolved = (second / np.maximum(self._size, 1e-300)) ** 2
            self._present = _ERROR_CONSTANT * kernel.order * second
            share = np.minimum(rates.gain / per_step + unresolved, 1)
        share *= min(age / stages.length / _STARTING_STEPS, 1) ** 2
        # For β < 1, modes that only oscillate under the ordinary derivative fade too.
        fading = np.minimum(rates.growth, -rates.gain * math.cos(kernel.order * math.pi / 2))
        growth = np.where(rates.growth > 0, rates.growth, fading)
        self._advance(stages.length, growth, share * per_step * self._present + unseen / 2)

    def _advance(self, length: float, growth: Array, source: Array) -> None:
        """Take a step of D^β W = growth·W + source by backward Euler, which keeps W positive."""

        def solve(sigma: float, rhs: Array, _fraction: float) -> Array:
            lasting = (rhs + source) / (sigma - np.minimum(growth, _UNSTABLE * sigma))
            self._lasting = np.clip(lasting, 0, self._size)
            return self._lasting

        history = self.history
        history.record(history.solve_stages(self._lasting, length, GAMMA_EULER, solve))
