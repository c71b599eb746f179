"""What a run needs of an iterative solver in order to checkpoint it, stop it and resume it."""

from __future__ import annotations

from typing import Any, Protocol


class Monitor(Protocol):
    def wants_state(self) -> bool:
        """Asked after every iteration."""

    def take_state(self) -> bool:
        """Called once the solver's `state` is up to date. True stops the solve."""


class Iteration(Protocol):
    iterations: int

    @property
    def residual(self) -> float: ...

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate to the tolerance, or until the monitor stops it (False)."""

    def state(self) -> dict[str, Any]:
        """The blocks, or lists of blocks, from which a solve can go on."""

    def numbers(self) -> dict[str, Any]:
        """The rest of its state, for JSON."""

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None: ...
