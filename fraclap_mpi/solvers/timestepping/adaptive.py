"""Crank–Nicolson with steps that follow a tolerance."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.newton import STALLED_ITERATIONS
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.crank_nicolson import CrankNicolson, extrapolate
from fraclap_mpi.solvers.timestepping.step_size_controller import StepSizeController
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# The solver's own error must not show in the estimate of a step's.
_RTOL_PER_TOLERANCE = 1e-3


class AdaptiveCrankNicolson(CrankNicolson):
    """Crank–Nicolson with adaptive steps. The clock's dt is the length that it will try next."""

    state_names = ("v", "previous", "earlier")
    max_newton_iterations = 10  # a shorter step is cheaper than more of them

    def __init__(
        self, system: SemiDiscreteSystem, schedule: Schedule, settings: SolverSettings
    ) -> None:
        rtol = min(settings.rtol, _RTOL_PER_TOLERANCE * schedule.tolerance)
        settings = dataclasses.replace(settings, rtol=rtol)
        if len(system.species) > 1 and settings.preconditioner != "none":
            settings.max_iterations = min(settings.max_iterations, STALLED_ITERATIONS)
        super().__init__(system, schedule, settings)
        self._controller = StepSizeController()

    def history(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return super().history()[0], {"control": dataclasses.asdict(self._controller)}

    def resume(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        super().resume(stacks, numbers)
        self._controller = StepSizeController(**numbers.get("control", {}))

    @property
    def statistics(self) -> dict[str, float]:
        return {"rejected_steps": self._controller.rejected}

    def advance(self) -> None:
        clock, controller, length = self.clock, dataclasses.replace(self._controller), self.clock.dt
        cause: object = "the error stays above the tolerance"
        while not controller.gets_nowhere(length, self.time, self.schedule.dt):
            step = clock.next_adaptive_step(self.schedule, length)
            try:
                self._attempt(step)
            except ConvergenceError as error:
                if self._newton.remedy() and controller.rejected > self._controller.rejected + 2:
                    raise self.failure(error) from None
                cause, length = error, controller.after_failure(step.length)
                continue
            scaled_error, order = self._scaled_error(step, controller)
            length = controller.after_try(step.length, scaled_error, order)
            if scaled_error <= 1:
                controller.earlier_length = clock.last_length
                self._accept(step)
                self._controller, clock.dt = controller, length
                return
        raise self.failure(f"with steps as short as {length:.1e}, {cause}")

    def _extrapolation_coefficients(self, length: float) -> list[float]:
        """Return those of the parabola through the last three states."""
        last, earlier = self.clock.last_length, self._controller.earlier_length
        if not earlier:
            return [length / last] if last else []
        bend = length * (length + last) / (last + earlier)
        return [(length + bend) / last, -bend / earlier]

    def _scaled_error(self, step: TimeStep, controller: StepSizeController) -> tuple[float, int]:
        """Return the largest local error over the tolerance, and its order in the step's length."""
        new, miss = self._newton.v, np.empty_like(self.v)
        extrapolate(self._extrapolation_coefficients(step.length), self._states, miss)
        if not self.clock.last_length:
            miss += step.length * (self._forcing_at_start(step) - self.product)
        miss -= new
        share, order = controller.error_share(step.length, self.clock.last_length)
        sizes = controller.sizes(self._sizes(self.v), self._sizes(new), self.peaks)
        errors = share * self.system.max_norms(miss)
        return float(np.max(errors / sizes) / self.schedule.tolerance), order

    def _sizes(self, stack: Array) -> Array:
        """Return each species' largest |u|, in the domain or far outside it."""
        ends = np.array([(*self.system.domain.extremes(v), 0.0) for v in stack])
        return np.asarray(np.abs(ends + self.system.background.reshape(-1, 1)).max(axis=1))
