"""How often to report progress, so that a slow disk costs a bounded share of the time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_SHARE = 0.05


class Throttle:
    def __init__(self, least_seconds: float) -> None:
        self._least_seconds, self._next = least_seconds, 0.0

    def is_due(self) -> bool:
        return monotonic() >= self._next

    @contextmanager
    def timing(self) -> Iterator[None]:
        start = monotonic()
        try:
            yield
        finally:
            now = monotonic()
            self._next = now + max(self._least_seconds, (now - start) / _SHARE)
