"""Fixed steps for Caputo's derivative, with a running estimate of their error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping import diagnosis
from fraclap_mpi.solvers.timestepping.caputo.adaptive import AdaptiveCaputo
from fraclap_mpi.solvers.timestepping.caputo.base import CaputoScheme, kernel_of_run
from fraclap_mpi.solvers.timestepping.caputo.error_estimate import CaputoErrorEstimate
from fraclap_mpi.solvers.timestepping.caputo.history import GAMMA_EULER, GAMMA_SDIRK2, Stages
from fraclap_mpi.solvers.timestepping.clock import TimeStep
from fraclap_mpi.solvers.timestepping.fixed.crank_nicolson import DAMPED_STEPS
from fraclap_mpi.solvers.timestepping.fixed.error_estimate import (
    GOOD_ERROR,
    LARGE_ERROR,
    SETTLING_STEPS,
    unseen_pulse,
)


class FixedCaputo(CaputoScheme):
    """Alexander's method of order 2, with steps of dt that end early at an output or a switch."""

    def start(self, v: Array) -> None:
        super().start(v)
        self._error = CaputoErrorEstimate(self.system, self._history.kernel, v, None)

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        stacks, numbers = super().export_state()
        return stacks, {**numbers, "error": self._error.numbers()}

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        super().import_state(stacks, numbers)
        self.clock.change_dt(self.schedule.dt)
        kernel = kernel_of_run(self.order, self.schedule, numbers)
        self._error = CaputoErrorEstimate(self.system, kernel, self.v, numbers.get("error"))
        self._error.history.extend_to(self.schedule.end)

    @property
    def statistics(self) -> dict[str, float]:
        return {"estimated_time_error": self._error.relative}

    def advance(self) -> None:
        system, schedule = self.system, self.schedule
        step = self.clock.next_fixed_step(schedule, system.events)
        step.uses_left_limit = system.jumps_at(self.v, step.end, schedule)
        if self._notice_jump():
            step = replace(step, start=schedule.either_side(step.start)[1])
        with np.errstate(all="ignore"):
            stages = self._solve(step)
            unseen = unseen_pulse(system, schedule, step, self.v, system.norms)
            age = step.end - self._last_jump
            rates = self._trial_rates(step, fast=stages.sigma / 2)
            self._error.add_step(stages, self._newton.v, age, rates, unseen)
        self._accept_trial(stages)
        self.clock.record(step)
        self._warn_if_jump_unresolved()
        self._warn_if_error_is_large()

    def advice(self) -> str:
        if remedy := self._remedy or diagnosis.undefined_data(self):
            return remedy
        # σ grows only like dt^(−β), so a somewhat shorter step seldom helps.
        end = min(self.time + self.clock.dt, self.schedule.end)
        schedule = replace(self.schedule, tolerance=GOOD_ERROR, end=end, stops=())
        adaptive = AdaptiveCaputo(self.system, schedule, self._settings, self.order)
        if diagnosis.gets_further(adaptive, self.checkpoint(), max_steps=10_000):
            return (
                "With caputo, a step is safe only if dt^caputo times the reaction's rate of growth "
                f"is below 1. Try tolerance = {GOOD_ERROR:g}."
            )
        return f"Adaptive steps fail too. {adaptive.advice()}"

    def _solve(self, step: TimeStep) -> Stages:
        """Compute a step: by backward Euler in a damped start, or if it meets a singularity."""
        if not (self.schedule.damped_start and self.clock.step < DAMPED_STEPS):
            try:
                stages = self._try_step(step, GAMMA_SDIRK2)
                if not self._has_met_singularity:
                    return stages
            except ConvergenceError:
                pass  # the second stage extrapolates, so backward Euler may yet succeed
        try:
            return self._try_step(step, GAMMA_EULER)
        except ConvergenceError as error:
            raise self.failure(error) from None

    def _warn_if_error_is_large(self) -> None:
        """Warn of a large error at an output, or once the transient of a start or jump is over."""
        error, dt = self._error.relative, self.clock.dt
        is_settled = self.time - self._last_jump > (SETTLING_STEPS - 0.5) * dt
        if error > LARGE_ERROR and (
            self._is_at_an_output or (is_settled and not self._error.is_rising)
        ):
            self._warn_once(
                f"dt = {dt:g} is too long for this solution: at t = {self.time:.6g} its error in "
                f"time is estimated at {error:.0%} of its size. Set tolerance = {GOOD_ERROR:g}."
            )
