"""Limits how often a task that can wait, such as a write to a slow disk, is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_LARGEST_FRACTION_OF_TIME = 0.05


class Throttle:
    """Spaces a repeated task so that it takes about 5 % of the wall time at most."""

    def __init__(self, least_seconds: float) -> None:
        self._least_seconds, self._next_due = least_seconds, 0.0

    def is_due(self) -> bool:
        """Whether the pause after the task's last execution is over."""
        return monotonic() >= self._next_due

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Time one execution of the task, and set the pause after it in proportion."""
        start = monotonic()
        try:
            yield
        finally:
            now = monotonic()
            pause = (now - start) / _LARGEST_FRACTION_OF_TIME
            self._next_due = now + max(self._least_seconds, pause)
