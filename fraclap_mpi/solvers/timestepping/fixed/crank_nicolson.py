"""Fully implicit Crank–Nicolson for dv/dt = −K·v + r + s, with a fixed step τ.

With σ = 2/τ, and ⁺ marking values at the step's end, a step solves

    σ·v⁺ + K·v⁺ − r⁺ = σ·v + s⁺ − (K·v − r − s).

Without the bracket, the same equation is a backward Euler step of length τ/2.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.newton import Newton
from fraclap_mpi.solvers.timestepping import diagnosis
from fraclap_mpi.solvers.timestepping.adaptive.bdf import BackwardDifferences
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.fixed.error_estimate import FixedStepError
from fraclap_mpi.solvers.timestepping.fixed.sign_guard import SignGuard
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem
from fraclap_mpi.solvers.timestepping.wave import WaveSystem

# Rannacher's start: this many steps are each two of backward Euler, which keeps order 2.
DAMPED_STEPS = 2


_STATE_NAMES = ("v", "previous")
_MAX_NEWTON_ITERATIONS = 30
# How many backward Euler steps replace one that has crossed a singularity, tried in turn.
_EULER_STEPS = (2, 8, 32, 128, 512)


class CrankNicolson(TimeScheme):
    """The trapezoidal rule, with each step solved by Newton's method from an extrapolated guess."""

    def __init__(
        self, system: SemiDiscreteSystem, schedule: Schedule, settings: SolverSettings
    ) -> None:
        super().__init__(system, schedule)
        self._newton = Newton(
            system.objects,
            system.linear,
            system.reaction,
            system.background,
            settings,
            _MAX_NEWTON_ITERATIONS,
        )
        self._settings = settings
        self._sign_guard = SignGuard(system, settings)

    def start(self, v: Array) -> None:
        self._keep([v], {})

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        numbers = {
            "nonnegative": self._sign_guard.is_nonnegative.tolist(),
            "error": self._error.numbers(),
            "warned": self.has_warned,
        }
        return dict(zip(_STATE_NAMES, self._states, strict=True)), {"fixed": numbers}

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        self.clock.change_dt(self.schedule.dt)
        self._keep(
            [stacks[name] for name in _STATE_NAMES if name in stacks], numbers.get("fixed", {})
        )

    @property
    def v(self) -> Array:
        return self._states[0]

    def quadratic_form(self) -> float:
        return self.system.linear.quadratic_form(self.v, self._products[0])

    @property
    def statistics(self) -> dict[str, float]:
        return {"estimated_time_error": self._error.relative}

    def advance(self) -> None:
        system, schedule = self.system, self.schedule
        step = self.clock.next_fixed_step(schedule, system.events)
        step.uses_left_limit = system.jumps_at(self.v, step.end, schedule)
        if system.jumps_at(self.v, step.start, schedule):
            self._error.restart(self.v, step.start, at_jump=True)
            step = replace(step, start=schedule.either_side(step.start)[1])
        if system.linear.uses_time:
            system.linear.set_time(step.start)
            system.linear.multiply(self.v, self._products[0])
        peaks = np.maximum(system.max_norms(self.v) + np.abs(system.background.ravel()), self.peaks)
        with np.errstate(all="ignore"):
            was_replaced = self._solve(step, peaks)
            self._error.add_step(step, self.v, self._products[0], self._newton.v, was_replaced)
        for kept, new in ((self._states, self._newton.v), (self._products, self._newton.product)):
            kept.insert(0, kept.pop())
            kept[0][...] = new
        self.peaks = peaks
        self.newton_iterations = self._newton.newton_iterations
        self.krylov_iterations = self._newton.krylov_iterations
        self.clock.record(step)
        self.has_warned = self.has_warned or self._error.warn_if_large(
            self.clock, not self.steps_left
        )

    def advice(self) -> str:
        if remedy := self._newton.remedy() or diagnosis.undefined_data(self):
            return remedy
        dt, works = diagnosis.shorter_step(self)
        if works:
            return f"Try dt = {dt:g}."
        # Adaptive steps either get through, or stop right at the obstacle.
        schedule = replace(self.schedule, tolerance=1e-3, end=self.time + self.clock.dt)
        schedule.end = min(schedule.end, self.schedule.end)
        adaptive = self._adaptive_scheme(schedule)
        if diagnosis.gets_further(adaptive, self.checkpoint(), max_steps=10_000):
            cause = "earlier steps were too long, or the reaction is very steep or jumps in u"
            return f"Steps as short as {dt:g} fail too: {cause}. Try tolerance = 1e-3."
        return f"Steps as short as {dt:g} fail too. So {diagnosis.cause_of_standstill(adaptive)}"

    def _adaptive_scheme(self, schedule: Schedule) -> TimeScheme:
        """Make the scheme that a tolerance would select for this system."""
        return BackwardDifferences(self.system, schedule, self._settings)

    def _keep(self, states: list[Array], numbers: Mapping[str, Any]) -> None:
        """Take over the latest states, and repeat the first if it is the only one."""
        system = self.system
        self._states, self._products = states, list(map(system.linear.product, states))
        if len(states) == 1:
            self._states.append(states[0].copy())
            self._products.append(self._products[0].copy())
        self._sign_guard.is_nonnegative = np.array(
            numbers.get("nonnegative", system.extremes(self.v)[:, 0] >= 0)
        )
        self._error = FixedStepError(system, self.schedule, numbers.get("error"))
        self._error.restart(self.v, self.time)
        self.has_warned |= numbers.get("warned", False)

    def _solve(self, step: TimeStep, peaks: Array) -> bool:
        """Leave a step's new state in the Newton solver. Tell if the sign guard replaced it."""
        newton, guard, failure = self._newton, self._sign_guard, None
        try:
            if self.schedule.damped_start and self.clock.step < DAMPED_STEPS:
                self._solve_two_euler_halves(step, peaks)
            else:
                self._solve_trapezoidal(step, peaks)
        except ConvergenceError as error:
            np.copyto(newton.v, self.v, where=~np.isfinite(newton.v))
            failure = self.failure(error)
        if not guard.must_replace(newton.v, step.evaluation_time, peaks, failure is None):
            if failure is not None:
                raise failure
            return False
        for count in _EULER_STEPS:
            newton.v[...], sigma = self.v, count / step.length
            times = [*np.linspace(step.start, step.end, count + 1)[1:-1], step.evaluation_time]
            try:
                for time in times:
                    guard.solve(newton.v, sigma, sigma * newton.v, float(time), peaks)
            except ConvergenceError as error:
                failure = self.failure(error)
            else:
                self.system.linear.multiply(newton.v, newton.product)
                return True
        assert failure is not None
        raise failure

    def _set_guess(self, coefficient: float) -> None:
        """Guess v + coefficient·(the last step's change). K is linear, so K·v follows likewise."""
        for target, kept in (
            (self._newton.v, self._states),
            (self._newton.product, self._products),
        ):
            for guess, new, old in cache_blocked(target, *kept):
                np.subtract(new, old, out=guess)
                guess *= coefficient
                guess += new

    def _forcing_at_start(self, step: TimeStep) -> Array:
        """Return r + s at a step's start."""
        return self.system.forcing(self.v, step.start)

    def _solve_trapezoidal(self, step: TimeStep, peaks: Array) -> None:
        """Solve Crank–Nicolson's equation for a step."""
        sigma, rhs, time = 2 / step.length, self._forcing_at_start(step), step.evaluation_time
        for piece, product, v in cache_blocked(rhs, self._products[0], self.v):
            piece -= product
            piece += sigma * v
        self.system.add_exterior_source(rhs, time)
        last = self.clock.last_length
        self._set_guess(coefficient := step.length / last if step.length < 4 * last else 0.0)
        if coefficient:
            # The guess may leave the range where r is defined, or where Newton converges.
            with suppress(ConvergenceError):
                return self._newton.solve(sigma, rhs, time, peaks)
            self._set_guess(0.0)
        return self._solve_implicit(sigma, rhs, time, peaks)

    def _solve_implicit(self, sigma: float, rhs: Array, time: float, peaks: Array) -> None:
        """Solve σ·v + K·v − r = rhs, from the guess that the Newton solver holds.

        Its preconditioner treats each species alone. If stiff couplings defeat that, the adaptive
        scheme's corrector takes over.
        """
        newton, system = self._newton, self.system
        is_coupled = len(system.species) > 1 and not isinstance(system, WaveSystem)
        guess = newton.v.copy() if is_coupled else None
        try:
            newton.solve(sigma, rhs, time, peaks)
        except ConvergenceError as failure:
            if guess is None or newton.remedy():
                raise
            rhs = rhs - system.add_exterior_source(np.zeros_like(rhs), time)
            try:
                self._sign_guard.solve(guess, sigma, rhs, time, peaks, keeps_signs=False)
            except ConvergenceError:
                raise failure from None
            newton.v[...] = guess
            system.linear.multiply(newton.v, newton.product)

    def _solve_two_euler_halves(self, step: TimeStep, peaks: Array) -> None:
        """Solve for two backward Euler steps, which make up one step of the damped start."""
        sigma = 2 / step.length
        self._set_guess(0.0)
        for time in ((step.start + step.end) / 2, step.evaluation_time):
            rhs = self.system.add_exterior_source(sigma * self._newton.v, time)
            self._solve_implicit(sigma, rhs, time, peaks)
