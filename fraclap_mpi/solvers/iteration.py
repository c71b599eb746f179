"""What a run needs of an iterative solver in order to checkpoint it, stop it and resume it."""

from __future__ import annotations

from typing import Any, Protocol

# By name: the blocks or lists of blocks, and then the scalars, in a form that JSON can hold.
State = tuple[dict[str, Any], dict[str, Any]]


class Monitor(Protocol):
    """The callbacks by which a run checkpoints or stops an iterative solver."""

    def wants_state(self) -> bool:
        """Tell whether a checkpoint or a stop is due. The solver asks after every iteration."""

    def take_state(self) -> bool:
        """Checkpoint the solver's `state`, which is up to date. Return True to stop the solve."""


class ResumableSolver(Protocol):
    """An iterative solver that can be checkpointed and resumed. Its methods are collective."""

    iterations: int

    @property
    def residual(self) -> float:
        """The relative residual of the current iterate."""

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate to the tolerance and return True, or return False if the monitor stops it."""

    def state(self) -> State:
        """Return what a checkpoint must store."""

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Resume from a checkpoint's `state`, `numbers` and count of iterations."""
