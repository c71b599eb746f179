"""The `fraclap` command. It loads a command's code only when that command runs."""

from __future__ import annotations

import importlib
import logging
import os
import sys
from collections.abc import Sequence
from time import monotonic

from fraclap_mpi.cli.arguments import parse
from fraclap_mpi.errors import FraclapError
from fraclap_mpi.parallel.startup import end_job, is_first_process
from fraclap_mpi.runs import signals

# The other commands are serial. Under a launcher, the first process alone runs them.
_PARALLEL_COMMANDS = ("run", "resume", "verify", "convergence", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code.

    The codes are 0 for finished, 1 for failed, 2 for bad input, and 75 for a run that stopped
    early and can be resumed.
    """
    started = monotonic()
    try:
        arguments = parse(sys.argv[1:] if argv is None else list(argv))
        arguments.started = started
        if arguments.command in ("run", "resume"):
            signals.catch(signals.STOP_SIGNALS)  # before the slow imports
        if arguments.command not in _PARALLEL_COMMANDS and not is_first_process():
            return 0
        _configure_logging()
        module, _, function = arguments.handler.partition(":")
        code = getattr(importlib.import_module(f"fraclap_mpi.cli.{module}"), function)(arguments)
        return int(code or 0)
    except FraclapError as error:
        return end_job(error, is_shared=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        signals.ignore_caught()


def _configure_logging() -> None:
    """Send messages to standard output and warnings to standard error, on the first rank only."""
    logger = logging.getLogger("fraclap_mpi")
    messages, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    messages.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("fraclap: warning: %(message)s"))
    logger.handlers = [messages, warnings]
    for handler in logger.handlers:
        handler.addFilter(lambda _record: is_first_process())
    logger.setLevel(logging.INFO)
    logger.propagate = False
