"""The time loop, which serves every equation and every time scheme."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.species import applications
from fraclap_mpi.solvers.timestepping.scheme import TimeScheme

# Called on every rank, at the first state and after each step. True ends the loop.
Callback = Callable[[], bool | None]


class TimeLoop:
    """Advances a time scheme, and computes a row of diagnostics for each state. Collective.

    `measure` gives the equation's own columns, such as the mass. `row` holds the latest ones.
    """

    def __init__(
        self, scheme: TimeScheme, measure: Callable[[TimeScheme], dict[str, float]]
    ) -> None:
        self.scheme, self._measure = scheme, measure
        self.row: dict[str, Any] = {}
        self.krylov_iterations = 0  # of the whole run, earlier launches included

    def start(self, v: Array) -> None:
        """Begin at t = 0 with the stack v."""
        self.scheme.start(v)
        self._make_row(self._work_so_far())

    def checkpoint(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the blocks and the numbers from which `restore` can go on."""
        blocks, numbers = self.scheme.checkpoint()
        return blocks, {**numbers, "row": self.row, "iterations": self.krylov_iterations}

    def restore(self, blocks: dict[str, Array], numbers: dict[str, Any]) -> None:
        """Go on from what `checkpoint` returned."""
        self.scheme.restore(blocks, numbers)
        self.row, self.krylov_iterations = numbers["row"], numbers["iterations"]

    def run(self, callbacks: Sequence[Callback]) -> None:
        """Step until the end, or until a callback returns True, which skips the later ones."""
        while not any(callback() for callback in callbacks) and self.scheme.steps_left:
            before = self._work_so_far()
            self.scheme.advance()
            self._make_row(before)

    def _work_so_far(self) -> dict[str, int]:
        return {
            "newton_iterations": self.scheme.newton_iterations,
            "krylov_iterations": self.scheme.krylov_iterations,
            "operator_applications": applications(self.scheme.system.species),
        }

    def _make_row(self, work_before: dict[str, int]) -> None:
        scheme = self.scheme
        work = {name: count - work_before[name] for name, count in self._work_so_far().items()}
        self.krylov_iterations += work["krylov_iterations"]
        self.row = {"step": scheme.clock.step, "time": scheme.time, **self._measure(scheme), **work}
