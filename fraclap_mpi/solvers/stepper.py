"""Fully implicit Crank–Nicolson for u_t = −(−Δ)^(α/2) u + r(u, x, t).

With v = u − far_field inside the domain, s the exterior data's pull and σ = 2/τ, a step solves

    σ·v⁺ + K·v⁺ − r⁺ = σ·v + s⁺ − (K·v − r − s).

Without the bracket, the same equation is a backward Euler step of length τ/2.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.errors import ConvergenceError, InputError
from fraclap_mpi.grid.domain import require_finite
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.parallel.collective import largest
from fraclap_mpi.solvers.exterior import Exterior
from fraclap_mpi.solvers.newton import Newton
from fraclap_mpi.solvers.passes import in_pieces
from fraclap_mpi.solvers.petsc import Objects
from fraclap_mpi.solvers.pull import Pull
from fraclap_mpi.solvers.reaction import Reaction
from fraclap_mpi.solvers.settings import Schedule, Settings

# Rannacher's start: this many steps are each two of backward Euler, which keeps order 2.
DAMPED_STEPS = 2
# An end within this fraction of dt from a step's time is that time.
_SAME_TIME = 1e-7
_TRIAL_STEPS = 20


@dataclass
class Clock:
    """The stepper's state apart from its fields.

    Times count from the last change of step length, so that no round-off adds up.
    """

    dt: float
    step: int = 0
    origin_step: int = 0
    origin_time: float = 0.0
    last_length: float = 0.0
    scale: float = 0.0  # the largest |u| so far

    def time_at(self, step: int) -> float:
        """A short decimal where one lies within round-off: 3 × 0.1 is 0.3."""
        time = self.origin_time + (step - self.origin_step) * self.dt
        decimal = float(f"{time:.12g}")
        return decimal if abs(decimal - time) <= 2 * math.ulp(time) else time

    def steps_to(self, end: float) -> int:
        """How many steps are left. The last is shorter if dt does not divide the time."""
        ratio = (end - self.time_at(self.step)) / self.dt
        return max(math.ceil(ratio - _SAME_TIME), int(self.step == 0 and end > 0))


class StepFailure(ConvergenceError):
    """`Stepper.advice` finds out what would help, which can take as long as many steps."""


class Stepper:
    """`v` and `previous` with `clock` are the whole state. A failed step leaves them untouched."""

    def __init__(
        self,
        objects: Objects,
        scheme: Scheme,
        reaction: Reaction,
        exterior: Exterior,
        schedule: Schedule,
        settings: Settings,
    ) -> None:
        self._scheme, self._reaction, self._exterior = scheme, reaction, exterior
        self._schedule = schedule
        self._where: Array | bool = True if scheme.domain.inside is None else scheme.domain.inside
        self.newton = Newton(objects, scheme, reaction, exterior.far_field, settings)
        self._outside = None if exterior.is_uniform else Pull(objects, scheme, exterior)
        self._pull: tuple[float, Array] | None = None

    def start(self, v: Array, previous: Array | None = None, clock: Clock | None = None) -> None:
        """Start from initial data, or from a checkpoint's state."""
        self.v, self.previous = v, v.copy() if previous is None else previous
        self.clock = clock = clock or Clock(self._schedule.dt)
        if clock.dt != self._schedule.dt:
            clock.origin_time, clock.origin_step = clock.time_at(clock.step), clock.step
            clock.dt = self._schedule.dt
        self._product = self._scheme.product(self.v)
        self._previous_product = (
            self._product.copy() if previous is None else self._scheme.product(self.previous)
        )

    @property
    def steps_left(self) -> int:
        return self.clock.steps_to(self._schedule.end)

    @property
    def time(self) -> float:
        return self.clock.time_at(self.clock.step) if self.steps_left else self._schedule.end

    def solution(self) -> Field:
        return self._exterior.solution(self.v, self.time)

    def advance(self) -> None:
        clock, end = self.clock, self._schedule.end
        now, then, length = clock.time_at(clock.step), clock.time_at(clock.step + 1), clock.dt
        shortened = then - end > _SAME_TIME * clock.dt
        if self.steps_left == 1:  # users' functions may not be defined an instant later
            then, length = end, end - now if shortened else length
        scale = Field(self._scheme.grid, self.v).norm("max") + abs(self._exterior.far_field)
        scale = max(scale, clock.scale)
        try:
            with np.errstate(all="ignore"):
                if self._schedule.damped_start and clock.step < DAMPED_STEPS:
                    self._backward_euler_halves(now, then, length, scale)
                else:
                    self._crank_nicolson(now, then, length, scale)
        except ConvergenceError as error:
            raise StepFailure(
                f"Step {clock.step + 1}, from t = {now:.6g}, failed: {error}."
            ) from None
        self.v, self.previous = self.previous, self.v
        self._product, self._previous_product = self._previous_product, self._product
        self.v[...], self._product[...] = self.newton.v, self.newton.product
        clock.step, clock.last_length, clock.scale = clock.step + 1, length, scale
        if shortened:
            clock.origin_step, clock.origin_time = clock.step, end

    def advice(self) -> str:
        """After a failed step: a remedy that has been seen to help, or else the cause."""
        if remedy := self.newton.remedy():
            return remedy
        clock, grid = self.clock, self._scheme.grid
        then = min(clock.time_at(clock.step + 1), self._schedule.end)
        u, length = self.v + self._exterior.far_field, then - self.time
        with np.errstate(all="ignore"):
            rate = self._scheme.domain.restrict(self._reaction.rate(u, then))
            slope = self._reaction.slope(u, then, rate, clock.scale)
        try:
            if (offset := self._exterior.offset(then)) is not None:
                require_finite(grid, offset, f"At t = {then:.6g}, exterior")
            require_finite(grid, rate, f"At t = {then:.6g}, the reaction")
        except InputError as error:
            return str(error)
        # Below 1/|∂r/∂u| the Jacobian is safely positive definite.
        steepest = Field(grid, self._scheme.domain.restrict(slope)).norm("max")
        lengths = [length / 2, length / 4, length / 16]
        if length / 1e4 < 0.4 / (steepest or math.inf) < length / 2:
            lengths.append(0.4 / steepest)
        for dt in sorted({float(f"{dt:.2g}") for dt in lengths}, reverse=True):
            if self._gets_on_with(dt, then):
                return f"Try dt = {dt:g}."
        return (
            f"Steps as short as {dt:g} fail too. So the solution blows up or leaves the range "
            "where the reaction is defined, or the reaction jumps in u. End the run earlier, or "
            "make the reaction smooth."
        )

    def _gets_on_with(self, dt: float, goal: float) -> bool:
        """Whether shorter steps get past a time, or at least many of them succeed."""
        trial = copy.copy(self)
        trial._schedule = dataclasses.replace(self._schedule, dt=dt, end=goal)
        trial.start(self.v.copy(), self.previous.copy(), dataclasses.replace(self.clock))
        try:
            for _ in range(min(trial.steps_left, _TRIAL_STEPS)):
                trial.advance()
        except StepFailure:
            return False
        return True

    def mass(self) -> float:
        """h^d Σ v."""
        return Field(self._scheme.grid, self.v).integral()

    def extremes(self) -> tuple[float, float]:
        """The least and the largest u in the domain."""
        v, where, far = self.v, self._where, self._exterior.far_field
        mine = -v.min(where=where, initial=np.inf), v.max(where=where, initial=-np.inf)
        depth, height = largest(self._scheme.grid.comm, mine)
        return float(far - depth), float(far + height)

    def energy(self, potential: Callable[[Array], Array]) -> float:
        """h^d (½ vᵀKv − sᵀv + Σ W(u)), for the potential W of a reaction r = −W′."""
        grid, v = self._scheme.grid, self.v
        density = potential(v + self._exterior.far_field)
        local = np.vdot(v, self._product) / 2 + np.sum(density, where=self._where)
        if (pull := self._pull_at(self.time)) is not None:
            local -= np.vdot(v, pull)
        return float(grid.h**grid.ndim * grid.comm.allreduce(local))

    def _crank_nicolson(self, now: float, then: float, length: float, scale: float) -> None:
        newton, last = self.newton, self.clock.last_length
        # K is linear, so the extrapolated guess gets its product for nothing.
        reach = length / last if length < 4 * last else 0.0
        for guess, new, old in (
            *in_pieces(newton.v, self.v, self.previous),
            *in_pieces(newton.product, self._product, self._previous_product),
        ):
            np.subtract(new, old, out=guess)
            guess *= reach
            guess += new
        rate = self._reaction.rate(self.v + self._exterior.far_field, now)
        rhs = self._scheme.domain.restrict(rate)
        for piece, product, v in in_pieces(rhs, self._product, self.v):
            piece -= product
            piece += 2 / length * v
        for time in (now, then):
            if (pull := self._pull_at(time)) is not None:
                rhs += pull
        try:
            newton.solve(2 / length, rhs, then, scale)
        except ConvergenceError:
            if not reach:
                raise
            # The guess may have left the range where r is defined, or Newton's basin.
            newton.v[...], newton.product[...] = self.v, self._product
            newton.solve(2 / length, rhs, then, scale)

    def _backward_euler_halves(self, now: float, then: float, length: float, scale: float) -> None:
        newton = self.newton
        newton.v[...], newton.product[...] = self.v, self._product
        for time in ((now + then) / 2, then):
            rhs = 2 / length * newton.v
            if (pull := self._pull_at(time)) is not None:
                rhs += pull
            newton.solve(2 / length, rhs, time, scale)

    def _pull_at(self, time: float) -> Array | None:
        """s = −χ·A·g + D·G, for exterior data g and its continuation G."""
        if self._outside is None:
            return None
        time = time if self._exterior.uses_time else 0.0
        if self._pull is None or self._pull[0] != time:
            pull, continued = self._outside.at(time)
            if continued is not None:
                pull += self._scheme.correction * continued
            self._pull = time, pull
        return self._pull[1]
