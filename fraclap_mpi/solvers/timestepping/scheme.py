"""The interface between the time loop and a time scheme."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.clock import Clock, Schedule
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem


class StepFailure(ConvergenceError):
    """A time step could not be taken. The scheme's `advice` can then tell what would help."""


class TimeScheme(ABC):
    """A method that advances a `SemiDiscreteSystem` in time. All methods are collective.

    A scheme is either started or restored from a checkpoint, and then advanced a step at a time.
    """

    # Counted over all steps since the scheme was made.
    newton_iterations = 0
    krylov_iterations = 0
    has_warned = False  # of a large error

    def __init__(self, system: SemiDiscreteSystem, schedule: Schedule) -> None:
        self.system, self.schedule, self.clock = system, schedule, Clock(schedule.dt)
        self.peaks = np.zeros(len(system.species))  # a bound on each species' |u| so far

    @abstractmethod
    def start(self, v: Array) -> None:
        """Take over the initial state."""

    @abstractmethod
    def advance(self) -> None:
        """Take one step, or raise `StepFailure` and leave the state as it was."""

    @property
    @abstractmethod
    def v(self) -> Array:
        """The current state, which the caller must not change."""

    @abstractmethod
    def quadratic_form(self) -> float:
        """Return vᵀ·K·v for the current state, if possible from products that are at hand."""

    @abstractmethod
    def export_state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return what the next step depends on: stacks by name, and numbers that JSON can hold."""

    @abstractmethod
    def import_state(self, stacks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        """Go on from what `export_state` returned, perhaps under another schedule or scheme."""

    @abstractmethod
    def advice(self) -> str:
        """Find a remedy for the step that has just failed, or else its cause. This may be slow."""

    @property
    def statistics(self) -> dict[str, float]:
        """The scheme's own entries in a run's summary."""
        return {}

    @property
    def steps_left(self) -> int:
        """The number of steps of the current length that remain. It is 0 only at the end."""
        return self.clock.steps_to(self.schedule.end)

    @property
    def time(self) -> float:
        """The time of the current state."""
        return self.clock.now if self.steps_left else self.schedule.end

    def fields(self) -> dict[str, Field]:
        """Return the current solution u, by the name of each species."""
        return self.system.fields(self.v, self.time)

    def checkpoint(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the whole state as a checkpoint stores it: blocks by dataset name, and numbers."""
        stacks, numbers = self.export_state()
        blocks = {
            name + suffix: block
            for name, stack in stacks.items()
            for suffix, block in zip(self._dataset_suffixes(), stack, strict=True)
        }
        clock = {**dataclasses.asdict(self.clock), "scale": self.peaks.squeeze().tolist()}
        return blocks, {"clock": clock, **numbers}

    def restore(self, blocks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        """Go on from what `checkpoint` returned. `blocks` is emptied, which frees its memory."""
        clock, suffixes = dict(numbers["clock"]), self._dataset_suffixes()
        self.peaks, self.clock = np.ravel(clock.pop("scale")), Clock(**clock)
        names = [name.removesuffix(suffixes[0]) for name in blocks if name.endswith(suffixes[0])]
        stacks = {name: np.stack([blocks.pop(name + end) for end in suffixes]) for name in names}
        self.import_state(stacks, numbers)

    def failure(self, cause: object) -> StepFailure:
        """Make the error which says that the next step has failed for this cause."""
        step = self.clock.step + 1
        return StepFailure(f"Step {step}, from t = {self.time:.6g}, failed: {cause}.")

    def _dataset_suffixes(self) -> list[str]:
        """Return what tells the species apart in a checkpoint's names, as in "v-of-prey"."""
        names = [unknown.name for unknown in self.system.species]
        return [""] if names == ["u"] else [f"-of-{name}" for name in names]
