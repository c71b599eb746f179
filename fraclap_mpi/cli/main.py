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

# The others need one process, and under a launcher the first does their work.
_PARALLEL_COMMANDS = ("run", "resume", "verify", "convergence", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 finished, 1 failed, 2 bad input, 75 stopped early and can be resumed."""
    started = monotonic()
    try:
        arguments = parse(sys.argv[1:] if argv is None else list(argv))
        arguments.started = started
        if arguments.command in ("run", "resume"):
            signals.catch(signals.STOP_SIGNALS)  # before the slow imports
        if arguments.command not in _PARALLEL_COMMANDS and not is_first_process():
            return 0
        _set_up_output()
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


def _set_up_output() -> None:
    """News goes to standard output and warnings to standard error, once for all ranks."""
    logger = logging.getLogger("fraclap_mpi")
    news, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    news.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("fraclap: warning: %(message)s"))
    logger.handlers = [news, warnings]
    for handler in logger.handlers:
        handler.addFilter(lambda _record: is_first_process())
    logger.setLevel(logging.INFO)
    logger.propagate = False
