"""What a run needs of an iterative solver in order to checkpoint it, stop it and resume it."""

from __future__ import annotations

from typing import Any, Protocol


class Monitor(Protocol):
    """The callbacks by which a run checkpoints or stops an iterative solver."""

    def wants_state(self) -> bool:
        """Tell whether a checkpoint or a stop is due. The solver asks after every iteration."""

    def take_state(self) -> bool:
        """Save the solver's `state`, which is up to date, and return True to stop the solve."""


class ResumableSolver(Protocol):
    """An iterative solver that can be checkpointed and resumed. Its methods are collective."""

    iterations: int

    @property
    def residual(self) -> float:
        """The relative residual of the current iterate."""

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate to the tolerance and return True, or return False if the monitor stops it."""

    def state(self) -> dict[str, Any]:
        """Return the blocks, or lists of blocks, that a checkpoint must store, by name."""

    def scalar_state(self) -> dict[str, Any]:
        """Return the scalars that a checkpoint must store, in a form that JSON can hold."""

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Resume from a checkpoint's `state`, `numbers` and count of iterations."""
