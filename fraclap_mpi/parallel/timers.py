"""Timers that split a run's wall time among its phases."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Timers:
    """The wall time that this rank has spent in each named phase, in `seconds`.

    A phase's time leaves out the phases nested in it, except that "setup" includes them.
    """

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._open_phases: list[str] = []
        self._since = 0.0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time spent in a `with` block towards the phase `name`."""
        self._charge_elapsed_time()
        self._open_phases.append(name)
        try:
            yield
        finally:
            self._charge_elapsed_time()
            self._open_phases.pop()

    def _charge_elapsed_time(self) -> None:
        """Add the time since a phase last began or ended to the phase that is running."""
        now = perf_counter()
        if self._open_phases:
            name = "setup" if "setup" in self._open_phases else self._open_phases[-1]
            self.seconds[name] += now - self._since
        self._since = now
