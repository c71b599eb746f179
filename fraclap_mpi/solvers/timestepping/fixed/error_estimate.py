"""Estimates the error of a run with fixed steps, from the states that it has computed anyway.

Crank–Nicolson makes the local error τ³·u‴/12 in a step. These errors then grow or fade much as the
solution's own derivatives do; in a linear problem they add up to exactly t·τ²·u‴/12. Stiff modes do
not fade under Crank–Nicolson, but change their sign in every step. That *ringing* is measured
apart.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.clock import Clock, Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem
from fraclap_mpi.solvers.timestepping.wave import WaveSystem

# An axis with more nodes than this is sampled at every third, which saves memory and time.
_SAMPLED_FROM = 48
_STATES = 5
# Data that cannot be searched is sampled at this fraction of each step, the golden section.
_UNALIASED = 0.382
# A warning comes when the relative error exceeds the first, and its advice aims at the second.
LARGE_ERROR, GOOD_ERROR = 1e-2, 1e-3
# The errors of a rough start fade within this many steps.
SETTLING_STEPS = 10


class FixedStepError:
    """The running estimate, in the 2-norm of each species. All methods are collective.

    `stored` is what `numbers` returned, for a run that resumes.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        schedule: Schedule,
        stored: list[list[float]] | None = None,
    ) -> None:
        self._system, grid = system, system.grid
        strides = [3 if count > _SAMPLED_FROM else 1 for count in grid.shape]
        self._nodes = (
            ...,
            *(
                slice(-s.start % k, None, k)
                for s, k in zip(grid.local_slices, strides, strict=True)
            ),
        )
        self._schedule, self._is_second_order = schedule, True
        self._is_rising = False
        # A cruder estimate for the steps since a restart, until there are states enough.
        self._provisional, self._steps_waiting = np.zeros(len(system.species)), 0
        self._times: list[float] = []
        self._states: list[Array] = []
        # Of each species: the errors so far, the last step's |u‴| and |u′|, its ringing, and its
        # size.
        rows = np.array(stored) if stored else np.zeros((5, len(system.species)))
        self._error, self._envelope, self._speed, self._ringing, self._size = rows

    def numbers(self) -> list[list[float]]:
        """Return what a checkpoint must hold."""
        return np.array(
            [self._error, self._envelope, self._speed, self._ringing, self._size]
        ).tolist()

    @property
    def relative(self) -> float:
        """The largest error among the species, relative to the largest size that each has had."""
        return float(
            np.max(
                (self._error + self._ringing + self._provisional) / np.maximum(self._size, 1e-300)
            )
        )

    def restart(self, v: Array, time: float, at_jump: bool = False) -> None:
        """Forget the earlier states, since the solution is not smooth across this time."""
        if at_jump:  # derivatives that jump with the data do not amplify the earlier errors
            self._envelope = 0 * self._envelope
        self._error = self._error + self._provisional
        self._provisional, self._steps_waiting = 0 * self._error, 0
        self._times, self._states = [time], [v[self._nodes].copy()]
        self._size = np.maximum(self._size, self._norms(self._states[0] + self._system.background))

    def warn_if_large(self, clock: Clock, is_at_end: bool) -> bool:
        """Warn if the steps are too long, with what would do. Tell whether they are."""
        error, schedule = self.relative, self._schedule
        # While a species rises from nothing, its size says little about what matters.
        is_settled = clock.step >= SETTLING_STEPS and not (self._is_rising or self._steps_waiting)
        if error <= LARGE_ERROR or not (is_settled or is_at_end):
            return False
        remedy = f"Set tolerance = {GOOD_ERROR:g}"
        if (self._ringing > self._error).any():
            if not (schedule.damped_start or isinstance(self._system, WaveSystem)):
                remedy += ", or for rough initial data damped_start = true"
        # The error goes like dt² only if each step's is small.
        elif self._is_second_order and error / clock.step < 0.02:
            dt = clock.dt * math.sqrt(GOOD_ERROR / error * clock.now / schedule.end)
            remedy += f", or dt = {dt:.1g}"
        if self._system.grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"dt = {clock.dt:g} is too long for this solution: at t = {clock.now:.6g} its "
                f"error in time is estimated at {min(error, 1):.0%} of its size. {remedy}."
            )
        return True

    def add_step(
        self, step: TimeStep, old: Array, product: Array, new: Array, was_replaced: bool
    ) -> None:
        """Take in a step from one state to the next. `product` is K·old.

        `was_replaced` says that the sign guard has taken backward Euler steps in its place.
        """
        system = self._system
        self._times = [*self._times, step.end][-_STATES:]
        self._states = [*self._states, new[self._nodes].copy()][-_STATES:]
        size = self._norms(self._states[-1] + system.background)
        self._is_rising = bool((size > 1.05 * self._size).any())
        self._size = np.maximum(self._size, size)
        if was_replaced and len(self._states) > 2:  # they make the error τ²·u″/4
            second = 2 * self._norms(_divided_difference(self._times[-3:], self._states[-3:]))
            self._error, self._is_second_order = self._error + step.length**2 / 4 * second, False
        if len(self._states) == _STATES:
            self._add_differences(step.length)
        else:
            # Euler's method misses by τ²·u″/2, and the change is τ·u′. For one exponential mode,
            # those give τ³·u‴/12.
            change = (new - old)[self._nodes]
            miss = change - step.length * (system.forcing(old, step.start) - product)[self._nodes]
            ratio = self._norms(miss) / np.maximum(self._norms(change), 1e-300)
            self._provisional = self._provisional + np.minimum(ratio**2 / 3, 1) * self._norms(
                change
            )
            self._steps_waiting += 1
        unseen = unseen_pulse(
            system, self._schedule, step, old, lambda stack: self._norms(stack[self._nodes])
        )
        self._error += step.length / 2 * unseen

    def _add_differences(self, length: float) -> None:
        """Add the last step's error, and that of the steps which had too few states for theirs."""
        times, states = np.array(self._times), self._states
        # The means of successive states are free of ringing.
        means = [(old + new) / 2 for old, new in itertools.pairwise(states)]
        middles = (times[1:] + times[:-1]) / 2
        speed, second, third = (
            math.factorial(k) * self._norms(_divided_difference(middles[-k - 1 :], means[-k - 1 :]))
            for k in (1, 2, 3)
        )
        # For one mode, |u‴| = |u″|²/|u′|. The larger of the two stays positive where u‴ changes its
        # sign. Earlier errors are scaled like this envelope, but grow no faster than u′.
        envelope = np.fmax(third, np.nan_to_num(second**2 / speed, posinf=0))
        growth = np.fmin(envelope / self._envelope, np.fmax(speed / self._speed, 1))
        if (
            times[-1] > SETTLING_STEPS * length
        ):  # later errors often outlast the change that made them
            growth = np.fmax(growth, np.sqrt(growth))
        self._error = np.where(self._envelope > 0, growth, 1) * self._error
        self._error += (1 + self._steps_waiting) * length**3 / 12 * third
        self._ringing = (
            1.5 * np.diff(times).min() ** 4 * self._norms(_divided_difference(times, states))
        )
        self._envelope, self._speed = envelope, speed
        self._provisional, self._steps_waiting = 0 * third, 0

    def _norms(self, samples: Array) -> Array:
        """Return each species' 2-norm over the sampled nodes."""
        return self._system.linear.error_scales(self._system.norms(samples))


def unseen_pulse(
    system: SemiDiscreteSystem,
    schedule: Schedule,
    step: TimeStep,
    v: Array,
    norms: Callable[[Array], Array],
) -> Array | float:
    """Return each species' norm of a pulse in the data between a step's two ends, or 0 if none."""
    pulse = system.events.first(schedule.either_side(step.start)[1], step.end)
    if pulse is None and system.may_hide_pulses:
        pulse = step.start + _UNALIASED * step.length
    if pulse is None:
        return 0.0
    first, peak, last = (
        system.time_dependent_terms(v, t) for t in (step.start, pulse, step.evaluation_time)
    )
    departure = norms(peak - first - (last - first) * (pulse - step.start) / step.length)
    # A smaller departure is the data's ordinary curvature, which the states do show.
    return np.asarray(departure * (departure > norms(last - first) / 2))


def _divided_difference(times: ArrayLike, states: list[Array]) -> Array:
    """Return the highest divided difference, which is about u⁽ᵏ⁾/k! for k + 1 states."""
    gaps = np.subtract.outer(times, times) + np.eye(len(states))
    return np.asarray(
        sum(state / gap for state, gap in zip(states, gaps.prod(axis=1), strict=True))
    )
