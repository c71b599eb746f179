"""A bar on a terminal, and plain lines now and then in a batch log."""

from __future__ import annotations

import datetime
import logging
import os
import sys
from contextlib import suppress
from time import monotonic
from typing import Any

LINE_SECONDS = 10.0
_log = logging.getLogger(__name__)


def on_terminal() -> bool:
    """Open MPI forwards the ranks' streams, so there the launcher's own stream decides."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError):
            return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return sys.stderr.isatty()


class ProgressDisplay:
    def __init__(self) -> None:
        self._bar: Any = None
        self._terminal = on_terminal()
        self._first: tuple[float, int, int | None] | None = None
        self._last_line = monotonic()

    def __call__(self, done: int, total: int | None, text: str) -> None:
        if self._terminal:
            self._show_bar(done, total, text)
        else:
            self._show_line(done, total, text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show_bar(self, done: int, total: int | None, text: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            counted = "{n}/{total} |{bar}| {remaining} left{postfix}"
            layout = f"step {counted}" if total else "iteration {n}, {elapsed}{postfix}"
            self._bar = tqdm(total=total, initial=done, bar_format=layout, ncols=79, nrows=24)
        self._bar.total = total  # with adaptive steps, it is an estimate
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def _show_line(self, done: int, total: int | None, text: str) -> None:
        now = monotonic()
        self._first = self._first or (now, done, total)
        elapsed, made = now - self._first[0], done - self._first[1]
        # Lines thin out in a long run, down to one in five minutes.
        due = now - self._last_line >= min(300, max(LINE_SECONDS, elapsed / 20))
        # With adaptive steps the total is an estimate, and a wild one at first.
        is_fixed = total == self._first[2]
        if not (due or (total and ((made == 1 and is_fixed) or done == total))):
            return
        self._last_line = now
        if total is None:
            _log.info(f"iteration {done}: {text}")
        else:
            left = datetime.timedelta(seconds=round(elapsed / max(made, 1) * (total - done)))
            _log.info(
                f"step {done}/{'~' * (not is_fixed and done < total)}{total}: {text}, {left} left"
            )
