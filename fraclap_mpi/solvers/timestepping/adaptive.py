"""Crank–Nicolson with steps that follow a tolerance."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.newton import STALLED_ITERATIONS
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.clock import Schedule, Span
from fraclap_mpi.solvers.timestepping.crank_nicolson import Stepper
from fraclap_mpi.solvers.timestepping.step_size_controller import StepSizeController

# The solver's own error must not show in the estimate of a step's.
_RTOL_PER_TOLERANCE = 1e-3


class AdaptiveStepper(Stepper):
    """The clock's dt is the length that the next step will try."""

    kept_states = 3
    most_newton_iterations = 10  # a shorter step is cheaper than more of them

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        schedule: Schedule,
        settings: SolverSettings,
    ) -> None:
        rtol = min(settings.rtol, _RTOL_PER_TOLERANCE * schedule.tolerance)
        settings = dataclasses.replace(settings, rtol=rtol)
        if len(species) > 1 and settings.preconditioner != "none":
            settings.max_iterations = min(settings.max_iterations, STALLED_ITERATIONS)
        super().__init__(objects, species, reaction, schedule, settings)

    def start(self, v: Array) -> None:
        super().start(v)
        self._control = StepSizeController()

    def state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        blocks, numbers = super().state()
        return blocks, {**numbers, "control": dataclasses.asdict(self._control)}

    @property
    def statistics(self) -> dict[str, float]:
        return {"rejected_steps": self._control.rejected}

    def advance(self) -> None:
        clock, control, length = self.clock, dataclasses.replace(self._control), self.clock.dt
        cause: object = "the error stays above the tolerance"
        while not control.gets_nowhere(length, self.time, self.schedule.dt):
            span = clock.free_span(self.schedule, length)
            try:
                self._try(span)
            except ConvergenceError as error:
                if self.newton.remedy() and control.rejected > self._control.rejected + 2:
                    raise self._failure(error) from None
                cause, length = error, control.after_failure(span.length)
                continue
            excess, order = self._excess(span, control)
            length = control.after_try(span.length, excess, order)
            if excess <= 1:
                control.earlier_length = clock.last_length
                self._accept(span)
                self._control, clock.dt = control, length
                return
        raise self._failure(f"with steps as short as {length:.1e}, {cause}")

    def _resume(self, numbers: Mapping[str, Any]) -> None:
        self._control = StepSizeController(**numbers.get("control", {}))

    def _reaches(self, length: float) -> list[float]:
        """For the parabola through the last three states."""
        last, earlier = self.clock.last_length, self._control.earlier_length
        if not earlier:
            return [length / last] if last else []
        bend = length * (length + last) / (last + earlier)
        return [(length + bend) / last, -bend / earlier]

    def _excess(self, span: Span, control: StepSizeController) -> tuple[float, int]:
        """The largest error over the tolerance, and its order in the step's length."""
        new, miss = self.newton.v, np.empty(self.linear.shape)
        self._extrapolate(self._reaches(span.length), self.states, miss)
        if not self.clock.last_length:
            miss += span.length * (self._known_rate(span) - self.products[0])
        miss -= new
        share, order = control.error_share(span.length, self.clock.last_length)
        errors = share * np.array([Field(self.grid, own).norm("max") for own in miss])
        sizes = control.sizes(self._sizes(self.v), self._sizes(new), self.scale)
        return float(np.max(errors / sizes) / self.schedule.tolerance), order

    def _sizes(self, stack: Array) -> Array:
        """Each species' largest |u|, in the domain or far outside it."""
        ends = np.array([(*self.domain.extremes(v), 0.0) for v in stack])
        return np.asarray(np.abs(ends + self.background.reshape(-1, 1)).max(axis=1))
