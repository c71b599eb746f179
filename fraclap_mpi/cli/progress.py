"""Shows a run's progress: as a bar on a terminal, and as occasional lines in a batch log."""

from __future__ import annotations

import datetime
import logging
import os
import sys
from contextlib import suppress
from time import monotonic
from typing import Any

# The least time between two lines of a log.
_LINE_SECONDS = 10.0
_log = logging.getLogger(__name__)


def _is_on_terminal() -> bool:
    """Tell whether standard error reaches a terminal.

    Open MPI forwards the ranks' streams, so under it the launcher's own stream decides.
    """
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError):
            return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return sys.stderr.isatty()


class ProgressDisplay:
    """A callback that shows progress, as a bar on a terminal and as lines of a log elsewhere."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._shows_bar = _is_on_terminal()
        # The time, the count and the total of the first call.
        self._first: tuple[float, int, int | None] | None = None
        self._last_line_time = monotonic()

    def __call__(self, done: int, total: int | None, text: str) -> None:
        """Show that `done` of `total` time steps are taken, or `done` iterations if it is None."""
        if self._shows_bar:
            self._show_bar(done, total, text)
        else:
            self._show_line(done, total, text)

    def close(self) -> None:
        """End the progress bar, if one is shown."""
        if self._bar is not None:
            self._bar.close()

    def _show_bar(self, done: int, total: int | None, text: str) -> None:
        """Update the progress bar, which the first call creates."""
        if self._bar is None:
            from tqdm import tqdm

            counted = "{n}/{total} |{bar}| {remaining} left{postfix}"
            layout = f"step {counted}" if total else "iteration {n}, {elapsed}{postfix}"
            self._bar = tqdm(total=total, initial=done, bar_format=layout, ncols=79, nrows=24)
        self._bar.total = total  # with adaptive steps, it is an estimate
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def _show_line(self, done: int, total: int | None, text: str) -> None:
        """Log a line if enough time has passed, and at the start and the end of a time loop."""
        now = monotonic()
        self._first = self._first or (now, done, total)
        first_time, first_done, first_total = self._first
        elapsed, advance = now - first_time, done - first_done
        # Lines thin out in a long run, down to one in five minutes.
        is_due = now - self._last_line_time >= min(300, max(_LINE_SECONDS, elapsed / 20))
        # With adaptive steps the total is an estimate, and a wild one at first.
        is_fixed = total == first_total
        if not (is_due or (total and ((advance == 1 and is_fixed) or done == total))):
            return
        self._last_line_time = now
        if total is None:
            _log.info(f"iteration {done}: {text}")
        else:
            left = datetime.timedelta(seconds=round(elapsed / max(advance, 1) * (total - done)))
            about = "~" if not is_fixed and done < total else ""
            _log.info(f"step {done}/{about}{total}: {text}, {left} left")
