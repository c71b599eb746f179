"""The search for the least energy: it descends from several starts, and keeps the best result."""

from __future__ import annotations

import logging
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import PreconditionerRequest
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.least_energy.collapse import CollapseGuard
from fraclap_mpi.solvers.least_energy.descent import Descent, Progress
from fraclap_mpi.solvers.least_energy.energy import EPSILON, Energy, Point
from fraclap_mpi.solvers.least_energy.starts import Starts

# A descent whose energy is not below the best so far ends once its residual is below the first of
# these, or its distance from the best state is below the second.
_LOSING_START_RTOL, _SAME_STATE = 1e-6, 0.02
# A descent has stalled after the first number of steps without progress, or after the second if its
# residual is at the level of round-off.
_MOST_IDLE_STEPS, _IDLE_STEPS_AT_ROUND_OFF = 60, 4


@dataclass
class _SearchState:
    """What is left of the search and what it has seen, as a checkpoint stores it."""

    bumps: list[Any] = field(default_factory=list)  # the widths and centres of the starts to come
    must_tilt: bool = False  # whether a last start is to test the best state for a saddle point
    is_complete: bool = True  # whether every promising place has a start
    energies: list[float] = field(default_factory=list)  # at which the descents have ended


class LeastEnergySolver:
    """Finds the state of least energy. The class implements `ResumableSolver`. Collective.

    `iterations` counts Newton's steps in all descents together. Among states of equal energy, the
    one from the earliest start is kept. The user's `guess`, if any, is the first start.
    """

    def __init__(
        self,
        objects: PetscObjects,
        energy: Energy,
        guard: CollapseGuard,
        guess: Array | None,
        settings: SolverSettings,
    ) -> None:
        self._energy, self._guard, self._settings = energy, guard, settings
        self._guess, self._has_guess = guess, guess is not None
        # Single precision would break a symmetry, and differently on each number of ranks.
        kind = "auto" if settings.preconditioner == "none" else settings.preconditioner
        request = PreconditionerRequest(objects, kind, double_precision=True)
        inverse = energy.operator.preconditioner(request)
        self._starts, self._descent = Starts(energy, inverse), Descent(energy, inverse, settings)
        self._agenda, self.iterations = _SearchState(), 0
        self._best: Point | None = None
        self.residual = math.inf  # of the current state

    @property
    def statistics(self) -> dict[str, int]:
        """The counts for a run's summary."""
        starts = len(self._agenda.energies)
        return {"krylov_iterations": self._descent.krylov_iterations, "starts": starts}

    def solution(self) -> Field:
        """Return the current state, with the given mass."""
        energy = self._energy
        return energy.domain.wrap_as_field(energy.amplitude * self._descent.anchor.v, far_field=0.0)

    def energy_and_chemical_potential(self) -> tuple[float, float]:
        """Return the current state's energy and chemical potential, in the user's units."""
        point, offset = self._descent.anchor, self._energy.least_potential
        return self._energy.mass * (point.energy + offset), point.chemical_potential + offset

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Descend from every start and return True, or return False if the monitor stops it."""
        last_iteration = self.iterations + self._settings.max_iterations
        if not self.iterations:
            self._begin()
        self._guess = None
        while True:
            while self._has_ended():
                if not self._next_start():
                    self._finish()
                    return True
            self.residual = self._descent.anchor.residual
            if self.iterations >= last_iteration:
                raise self._failure("Raise max_iterations or rtol.")
            self._require_progress()
            self._descent.step()
            self.iterations, self.residual = self.iterations + 1, self._descent.anchor.residual
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False

    def state(self) -> State:
        """Return the current, the last accepted and the best state, and the search's numbers."""
        descent = self._descent
        points = {"v": descent.point, "anchor": descent.anchor, "best": self._best}
        numbers = {
            "agenda": asdict(self._agenda),
            "progress": asdict(descent.progress),
            "krylov_iterations": descent.krylov_iterations,
        }
        return {name: point.v for name, point in points.items() if point is not None}, numbers

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Go on from what `state` returned."""
        descent, at = self._descent, self._energy.at_unit_vector
        descent.point, descent.anchor = at(state["v"]), at(state["anchor"])
        descent.progress = Progress(**numbers["progress"])
        descent.progress.idle_steps = min(descent.progress.idle_steps, _MOST_IDLE_STEPS - 1)
        descent.krylov_iterations, self.iterations = numbers["krylov_iterations"], iterations
        self._agenda = _SearchState(**numbers["agenda"])
        self._best = at(state["best"]) if "best" in state else None

    def _begin(self) -> None:
        """Choose the starts, and begin the first descent."""
        starts, agenda, guard = self._starts, self._agenda, self._guard
        agenda.must_tilt = self._energy.strength < 0
        if agenda.must_tilt and not guard.is_supercritical:
            bumps, agenda.is_complete = starts.bumps(probes_collapse=guard.is_critical)
            agenda.bumps = [(bump.width, bump.centre) for bump in bumps]
        if self._guess is not None:
            self._descent.start(starts.from_guess(self._guess, self._settings.rtol))
        else:
            self._descent.start(starts.bump(*agenda.bumps.pop(0)) if agenda.bumps else starts.broad)

    def _is_lower(self, energy: float, other: float) -> bool:
        """Tell whether one energy is below another by more than the tolerance can explain."""
        point = self._best or self._descent.anchor
        margin = min(self._settings.rtol, _LOSING_START_RTOL) * point.scale
        return energy < other - margin - 10 * self._energy.round_off(point)

    def _has_ended(self) -> bool:
        """Tell whether the descent has converged, or is seen not to get below the best state."""
        point, best, rtol = self._descent.anchor, self._best, self._settings.rtol
        if best is None or self._is_lower(point.energy, best.energy):
            return point.residual <= rtol
        # The residual bounds the energy's slope, and so how much a soliton can still gain by
        # moving.
        is_hopeless = point.energy - best.energy > 1000 * point.residual * point.scale
        if is_hopeless or point.residual <= max(rtol, _LOSING_START_RTOL):
            return True
        return self._energy.norm(point.v - best.v) < _SAME_STATE

    def _next_start(self) -> bool:
        """Record the descent that has ended, and begin the next. Return False if there is none."""
        descent, agenda, point = self._descent, self._agenda, self._descent.anchor
        if self._best is None or self._is_lower(point.energy, self._best.energy):
            self._guard.check_state(self._energy, point)
            self._best = point
        is_best = self._energy.norm(point.v - self._best.v) < _SAME_STATE
        agenda.energies.append(self._best.energy if is_best else point.energy)
        if agenda.bumps:
            descent.start(self._starts.bump(*agenda.bumps.pop(0)))
        elif agenda.must_tilt:
            agenda.must_tilt = False
            descent.start(self._starts.tilted(self._best.v))
        elif self._best.residual > self._settings.rtol:  # the run has resumed with a smaller rtol
            descent.start(self._best.v)
            self._best = None
        else:
            return False
        return True

    def _finish(self) -> None:
        """Make the best state the current one, and warn of what the user should know about it."""
        best, agenda, energy = self._best, self._agenda, self._energy
        assert best is not None
        # Far out in the tails, the iteration's error can make v negative. So |v| is taken if it
        # also meets rtol.
        positive = energy.at_unit_vector(np.abs(best.v))
        self._descent.anchor = positive if positive.residual <= self._settings.rtol else best
        self.residual = self._descent.anchor.residual
        self._guard.warn_of_result(energy, best)
        messages = []
        if self._has_guess and self._is_lower(best.energy, agenda.energies[0]):
            first = energy.mass * (agenda.energies[0] + energy.least_potential)
            messages.append(
                f"The guess leads to a state of the energy {first:.8g}, which is not the least. "
                "The result is a lower one from another start."
            )
        if not agenda.is_complete and self._is_lower(best.energy, max(agenda.energies)):
            messages.append(
                "The energy has many local minima, and the result is the least from "
                f"{len(agenda.energies)} starts. To try another place, give `initial` there."
            )
        for message in messages if energy.grid.comm.rank == 0 else ():
            logging.getLogger(__name__).warning(message)

    def _require_progress(self) -> None:
        """Raise an error if neither the energy nor the residual falls any more."""
        progress, point = self._descent.progress, self._descent.anchor
        floor = 20 * EPSILON * (1 + self._energy.operator.diagonal_entry / point.scale)
        if point.residual < floor and progress.idle_steps >= _IDLE_STEPS_AT_ROUND_OFF:
            raise self._failure(f"Round-off allows no less. Raise rtol to {3 * self.residual:.0e}.")
        if progress.idle_steps >= _MOST_IDLE_STEPS:
            self._guard.check_state(self._energy, point)
            raise self._failure(
                "The energy has stopped falling, as it may when a state is almost free to move. "
                f"Raise rtol to {3 * progress.least_residual:.0e}, or hold it with a potential."
            )

    def _failure(self, advice: str) -> ConvergenceError:
        """Make the error for a state that has not converged."""
        return ConvergenceError(
            f"The least energy was not reached: the relative residual is {self.residual:.2e} "
            f"after {self.iterations} iterations, and rtol is {self._settings.rtol:g}. {advice}"
        )
