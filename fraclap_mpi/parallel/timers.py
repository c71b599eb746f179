"""Wall time by phase."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Timers:
    """Seconds by phase. A phase's time leaves out the phases nested in it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._since = 0.0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._settle()
        self._open.append(name)
        try:
            yield
        finally:
            self._settle()
            self._open.pop()

    def _settle(self) -> None:
        now = perf_counter()
        if self._open:
            # Whatever set-up does inside, transforms too, is set-up.
            owner = "setup" if "setup" in self._open else self._open[-1]
            self.seconds[owner] += now - self._since
        self._since = now
