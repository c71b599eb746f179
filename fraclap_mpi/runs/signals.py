"""Signals that ask a run to checkpoint and stop. A handler only sets a flag."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fraclap_mpi.errors import Interrupted

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
_received = 0


def _note(number: int, _frame: object) -> None:
    global _received
    _received = number
    if number == signal.SIGINT:  # a second Ctrl-C ends the run at once
        signal.signal(number, signal.SIG_DFL)


def take() -> int:
    """The signal that came since the last call, or 0."""
    global _received
    number, _received = _received, 0
    return number


def catch(numbers: Sequence[int]) -> None:
    for number in numbers:
        signal.signal(number, _note)


@contextmanager
def catching() -> Iterator[None]:
    """Catch the stop signals, and put the script's own handlers back afterwards."""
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
    # One that came too late to stop the solve must still end the script.
    if _received == signal.SIGTERM and previous[signal.SIGTERM] is not _note:
        signal.raise_signal(take())


@contextmanager
def ending_at_once() -> Iterator[None]:
    """While there is nothing to checkpoint, a SIGTERM that we catch need not wait for a step."""

    def end(_number: int, _frame: object) -> None:
        raise Interrupted("received SIGTERM while reading the input. Run the same command again.")

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not _note:
        yield
        return
    signal.signal(signal.SIGTERM, end)
    try:
        if _received == signal.SIGTERM:
            end(take(), None)
        yield
    finally:
        signal.signal(signal.SIGTERM, _note)


def ignore_caught() -> None:
    """Python drops its handlers as it exits, when a late signal would change the exit code."""
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is _note:
            signal.signal(number, signal.SIG_IGN)
