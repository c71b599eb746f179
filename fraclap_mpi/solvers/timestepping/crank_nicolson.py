"""Fully implicit Crank–Nicolson for dv/dt = −K·v + r + s, with a fixed step τ.

With σ = 2/τ, and ⁺ marking values at the step's end, a step solves

    σ·v⁺ + K·v⁺ − r⁺ = σ·v + s⁺ − (K·v − r − s).

Without the bracket, the same equation is a backward Euler step of length τ/2.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.newton import Newton
from fraclap_mpi.solvers.timestepping import diagnosis
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# Rannacher's start: this many steps are each two of backward Euler, which keeps order 2.
DAMPED_STEPS = 2


class CrankNicolson(TimeScheme):
    """The trapezoidal rule, with each step solved by Newton's method from an extrapolated guess."""

    state_names: Sequence[str] = ("v", "previous")  # the states that it keeps, newest first
    max_newton_iterations = 30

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
            self.max_newton_iterations,
        )

    def start(self, v: Array) -> None:
        self._keep([v])

    def history(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return dict(zip(self.state_names, self._states, strict=True)), {}

    def resume(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        self._keep([stacks[name] for name in self.state_names if name in stacks])
        if not self.schedule.tolerance:
            self.clock.change_dt(self.schedule.dt)

    @property
    def v(self) -> Array:
        return self._states[0]

    @property
    def product(self) -> Array:
        return self._products[0]

    def advance(self) -> None:
        step = self.clock.next_fixed_step(self.schedule)
        try:
            self._attempt(step)
        except ConvergenceError as error:
            raise self.failure(error) from None
        self._accept(step)

    def advice(self) -> str:
        return self._newton.remedy() or diagnosis.explain_failure(self)

    def _keep(self, states: list[Array]) -> None:
        """Take over the latest states, and repeat the oldest where there are too few."""
        self._states, self._products = states, list(map(self.system.linear.product, states))
        while len(self._states) < len(self.state_names):
            self._states.append(self._states[-1].copy())
            self._products.append(self._products[-1].copy())

    def _attempt(self, step: TimeStep) -> None:
        """Solve for the state at a step's end. It stays in the Newton solver until accepted."""
        sizes = self.system.max_norms(self.v) + np.abs(self.system.background.ravel())
        self._new_peaks = np.maximum(sizes, self.peaks)
        with np.errstate(all="ignore"):
            if self.schedule.damped_start and self.clock.step < DAMPED_STEPS:
                self._solve_two_euler_halves(step)
            else:
                self._solve_trapezoidal(step)

    def _accept(self, step: TimeStep) -> None:
        for kept, new in ((self._states, self._newton.v), (self._products, self._newton.product)):
            kept.insert(0, kept.pop())
            kept[0][...] = new
        self.peaks = self._new_peaks
        self.newton_iterations = self._newton.newton_iterations
        self.krylov_iterations = self._newton.krylov_iterations
        self.clock.record(step)

    def _extrapolation_coefficients(self, length: float) -> list[float]:
        """Return c, for the guess v + Σ c_j·(the change in the j-th last step)."""
        last = self.clock.last_length
        return [length / last] if length < 4 * last else []

    def _set_guess(self, coefficients: Sequence[float]) -> None:
        """Extrapolate the guess. K is linear, so its product can be extrapolated too."""
        extrapolate(coefficients, self._states, self._newton.v)
        extrapolate(coefficients, self._products, self._newton.product)

    def _forcing_at_start(self, step: TimeStep) -> Array:
        """Return r + s at a step's start."""
        return self.system.forcing(self.v, step.start)

    def _solve_trapezoidal(self, step: TimeStep) -> None:
        sigma, rhs = 2 / step.length, self._forcing_at_start(step)
        for piece, product, v in cache_blocked(rhs, self._products[0], self.v):
            piece -= product
            piece += sigma * v
        self.system.add_exterior_source(rhs, step.end)
        self._set_guess(coefficients := self._extrapolation_coefficients(step.length))
        try:
            self._newton.solve(sigma, rhs, step.end, self._new_peaks)
        except ConvergenceError:
            if not coefficients:
                raise
            # The guess may have left the range where r is defined, or where Newton converges.
            self._set_guess([])
            self._newton.solve(sigma, rhs, step.end, self._new_peaks)

    def _solve_two_euler_halves(self, step: TimeStep) -> None:
        sigma = 2 / step.length
        self._set_guess([])
        for time in ((step.start + step.end) / 2, step.end):
            rhs = self.system.add_exterior_source(sigma * self._newton.v, time)
            self._newton.solve(sigma, rhs, time, self._new_peaks)


def extrapolate(coefficients: Sequence[float], states: Sequence[Array], target: Array) -> None:
    """Set target = states[0] + Σ_j coefficients[j]·(states[j] − states[j + 1])."""
    for guess, *pieces in cache_blocked(target, *states):
        guess[...] = pieces[0]
        for coefficient, new, old in zip(coefficients, pieces, pieces[1:], strict=False):
            change = new - old
            guess += np.multiply(change, coefficient, out=change)
