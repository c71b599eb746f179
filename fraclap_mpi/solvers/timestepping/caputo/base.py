"""What fixed and adaptive steps for D^β v = −K·v + r + s share: the state, and a trial step.

The method takes one step at a time, from v and its history alone. So steps may have any lengths,
and nothing special happens at a snapshot, at a switch or on resuming.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError, StorageError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.newton import Newton
from fraclap_mpi.solvers.timestepping.caputo.history import CaputoHistory, Stages
from fraclap_mpi.solvers.timestepping.caputo.kernel import TERMS, ExponentialSum
from fraclap_mpi.solvers.timestepping.caputo.linearisation import Rates, rates_along
from fraclap_mpi.solvers.timestepping.clock import Schedule, TimeStep
from fraclap_mpi.solvers.timestepping.fixed.sign_guard import SignGuard
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem

# The version of the history in a checkpoint. Raise it with any change to `ExponentialSum.rates`.
HISTORY_VERSION = 1
# A stiff reaction moves u far within one stage, and Newton's method then returns slowly from its
# first overshoot.
_MAX_NEWTON_ITERATIONS = 80


def kernel_of_run(order: float, schedule: Schedule, numbers: Mapping[str, Any]) -> ExponentialSum:
    """Return the sum of exponentials for a run, or raise if none suits its schedule.

    `numbers` is the metadata of the scheme's state in the checkpoint from which the run resumes.
    It is empty for a new run.
    """
    if not numbers or not numbers["clock"]["step"]:
        return ExponentialSum.for_run(order, schedule)
    if (version := numbers["caputo"]["version"]) > HISTORY_VERSION:
        raise StorageError(
            f"The checkpoint holds the history of Caputo's derivative in version {version}, and "
            f"this release reads up to version {HISTORY_VERSION}. Upgrade fraclap-mpi."
        )
    kernel = ExponentialSum(order, numbers["caputo"]["shortest"])
    kernel.require_resolves_dt(schedule)
    return kernel


class CaputoScheme(TimeScheme):
    """The base of the schemes for Caputo's derivative of the given order, which is below 1."""

    def __init__(
        self, system: SemiDiscreteSystem, schedule: Schedule, settings: SolverSettings, order: float
    ) -> None:
        super().__init__(system, schedule)
        self.order, self._settings = order, settings
        self._newton = Newton(
            system.objects,
            system.linear,
            system.reaction,
            system.background,
            settings,
            _MAX_NEWTON_ITERATIONS,
        )
        self._sign_guard = SignGuard(system, settings)
        self._last_jump = 0.0  # the time at which the data has last jumped, or the start
        # Whether the last trial step met a singularity of r, and any advice on the solver's
        # settings if Newton's method failed in it.
        self._has_met_singularity = False
        self._remedy: str | None = None

    def start(self, v: Array) -> None:
        self._keep(v, kernel_of_run(self.order, self.schedule, {}))
        self._sign_guard.is_nonnegative = self.system.extremes(v)[:, 0] >= 0
        self.peaks = self.system.sizes(v)

    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        numbers = {
            "version": HISTORY_VERSION,
            "shortest": self._history.kernel.shortest,
            "last_jump": self._last_jump,
            "nonnegative": self._sign_guard.is_nonnegative.tolist(),
            "warned": self.has_warned,
        }
        history = dict(zip(_history_names(), self._history.fields, strict=True))
        return {"v": self.v, **history}, {"caputo": numbers}

    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        self._keep(stacks.pop("v"), kernel_of_run(self.order, self.schedule, numbers))
        for name, field in zip(_history_names(), self._history.fields, strict=True):
            field[...] = stacks.pop(name)
        self._history.extend_to(self.schedule.end)
        stored = numbers["caputo"]
        self._last_jump = stored["last_jump"]
        self._sign_guard.is_nonnegative = np.array(stored["nonnegative"])
        self.has_warned |= stored["warned"]

    @property
    def v(self) -> Array:
        return self._v

    def quadratic_form(self) -> float:
        return self.system.linear.quadratic_form(self.v, self._product)

    def _keep(self, v: Array, kernel: ExponentialSum) -> None:
        """Take over a state, with an empty history."""
        self._v, self._product = v, self.system.linear.product(v)
        self._history = CaputoHistory(kernel, v.shape)

    def _notice_jump(self) -> bool:
        """Tell whether the data jumps at the current time, and remember that time if so."""
        if has_jumped := self.system.jumps_at(self.v, self.time, self.schedule):
            self._last_jump = self.time
        return has_jumped

    def _try_step(self, step: TimeStep, gamma: float) -> Stages:
        """Compute a step, and leave its state in the Newton solver, or raise `ConvergenceError`."""

        def solve(sigma: float, rhs: Array, fraction: float) -> Array:
            time = min(step.start + fraction * step.length, step.evaluation_time)
            self._solve_stage(sigma, rhs, step.evaluation_time if fraction == 1 else time)
            return self._newton.v

        if (linear := self.system.linear).uses_time:  # the trial's rates need K at the step's end
            linear.set_time(step.evaluation_time)
            linear.multiply(self.v, self._product)
        self._newton.v[...], self._newton.product[...] = self.v, self._product
        self._has_met_singularity, self._remedy = False, None
        return self._history.solve_stages(self.v, step.length, gamma, solve)

    def _solve_stage(self, sigma: float, rhs: Array, time: float) -> None:
        """Solve σ·v + K·v − r − s = rhs, from the guess that the Newton solver holds.

        The sign guard's solver takes over if Newton's method meets a singularity of r at u = 0, or
        if stiff couplings between species defeat it.
        """
        newton, guard, system = self._newton, self._sign_guard, self.system
        guess, failure = newton.v.copy(), None
        scales = self.peaks + np.abs(system.background.ravel())
        if not scales.all():  # for a species that is still 0, an explicit stage gives the scale
            reached = system.max_norms(rhs + system.forcing(guess, time)) / sigma
            scales = np.where(scales > 0, scales, np.nan_to_num(reached, posinf=0))
        try:
            newton.solve(sigma, system.add_exterior_source(rhs.copy(), time), time, scales)
        except ConvergenceError as error:
            np.copyto(newton.v, guess, where=~np.isfinite(newton.v))
            failure, self._remedy = error, newton.remedy()
        if is_singular := guard.must_replace(newton.v, time, scales, failure is None):
            self._has_met_singularity = True
        elif failure is None:
            return
        elif len(guess) == 1 or self._remedy:
            raise failure
        guard.solve(guess, sigma, rhs, time, scales, keeps_signs=is_singular)
        newton.v[...] = guess
        system.linear.multiply(newton.v, newton.product)

    def _trial_rates(self, step: TimeStep, fast: float) -> Rates:
        """Measure the equation's Jacobian along the trial step's change, as `rates_along` does."""
        new, product = self._newton.v, self._newton.product - self._product
        return rates_along(self.system, new, new - self.v, product, step.evaluation_time, fast)

    def _accept_trial(self, stages: Stages) -> None:
        """Make the trial step's state the current one."""
        newton = self._newton
        self._history.record(stages)
        self._v[...], self._product[...] = newton.v, newton.product
        self.peaks = np.maximum(self.peaks, self.system.sizes(self.v))
        linearisations, corrections = self._sign_guard.work
        self.newton_iterations = newton.newton_iterations + linearisations
        self.krylov_iterations = newton.krylov_iterations + corrections

    @property
    def _is_at_an_output(self) -> bool:
        """Whether the current time is a snapshot time or the end."""
        return not self.steps_left or self.clock.is_at_a_stop(self.schedule)

    def _warn_if_jump_unresolved(self) -> None:
        """Warn of an output that follows a jump in the data too closely for the history."""
        age, shortest = self.time - self._last_jump, self._history.kernel.shortest
        if age < shortest / 2 and self._is_at_an_output:
            self._warn_once(
                f"The solution at t = {self.time:.12g} is not accurate: it comes only {age:.2g} "
                f"after a jump in the data, and with caputo this run resolves {shortest:.2g}. "
                "Choose a later time."
            )

    def _warn_once(self, text: str) -> None:
        """Log a warning about the error in time, unless the run has had one."""
        if not self.has_warned and self.system.grid.comm.rank == 0:
            logging.getLogger(__name__).warning(text)
        self.has_warned = True


def _history_names() -> list[str]:
    """Return the names of the history's fields in a checkpoint."""
    return [f"history-{index}" for index in range(TERMS)]
