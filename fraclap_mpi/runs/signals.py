"""Signals that ask a run to checkpoint and stop. A handler only sets a flag."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fraclap_mpi.errors import Interrupted

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
_received = 0  # the number of the signal that has not been acted on yet


def _remember(number: int, _frame: object) -> None:
    """Handle a signal by storing its number, for the solver to act on after its step."""
    global _received
    _received = number
    if number == signal.SIGINT:  # a second Ctrl-C ends the run at once
        signal.signal(number, signal.SIG_DFL)


def take() -> int:
    """Return and forget the signal that has come since the last call, or return 0."""
    global _received
    number, _received = _received, 0
    return number


def catch(numbers: Sequence[int]) -> None:
    """Make these signals ask for a checkpoint and a stop, instead of ending the process."""
    for number in numbers:
        signal.signal(number, _remember)


@contextmanager
def catching() -> Iterator[None]:
    """Catch the stop signals in a `with` block, and then put the script's own handlers back."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    catch(STOP_SIGNALS)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    # A SIGTERM that came too late to stop the solve must still end the script.
    if _received == signal.SIGTERM and previous[signal.SIGTERM] is not _remember:
        signal.raise_signal(take())


@contextmanager
def ending_at_once() -> Iterator[None]:
    """Make a caught SIGTERM raise `Interrupted` at once, in a block with nothing to checkpoint."""

    def interrupt(_number: int, _frame: object) -> None:
        raise Interrupted("received SIGTERM while reading the input. Run the same command again.")

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not _remember:
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        if _received == signal.SIGTERM:
            interrupt(take(), None)
        yield
    finally:
        signal.signal(signal.SIGTERM, _remember)


def ignore_caught() -> None:
    """Ignore the caught stop signals from here on, as the process is about to exit.

    Python drops its handlers as it exits, and a late signal would then change the exit code.
    """
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is _remember:
            signal.signal(number, signal.SIG_IGN)
