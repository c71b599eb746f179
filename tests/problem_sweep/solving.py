"""Runs a problem through the package's public interface, and notes its warnings and its time."""

import contextlib
import dataclasses
import functools
import logging
import signal
import tempfile
from pathlib import Path

import numpy as np

import fraclap_mpi as fl

CPU_SECONDS = 10  # for one run, which typically takes a hundredth of that
ROUND_OFF = "Round-off allows no less"


class Failure(Exception):
    """The package broke a promise on `problem`, which defaults to the one that was drawn."""

    def __init__(self, message, problem=None):
        super().__init__(message)
        self.problem = problem


class Undecided(Exception):
    """A check cannot judge this problem, or a warning has announced what it would find."""


class OutOfTime(BaseException):
    """Raised by the timer. It is no Exception, so that the package does not catch it."""


@dataclasses.dataclass
class Answer:
    """A result as flat arrays. `values` has each unknown at all nodes, or else the eigenvalues."""

    values: dict
    warnings: list
    diagnostics: dict
    functions: list

    def warns(self, *phrases):
        return any(phrase in warning for warning in self.warnings for phrase in phrases)


@functools.cache
def is_second_release():
    """Whether the package is the release whose tolerance bounds the error of each single step."""
    case = {"equation": "reaction-diffusion", "alpha": 1, "grid": {"box": [[0, 1]], "n": 4}}
    case |= {"problem": {"initial": 0}, "time": {"dt": 1, "end": 1, "max_dt": 1}}
    try:
        fl.run_case(case)
    except fl.InputError as error:
        if "max_dt" not in str(error):
            raise
        return True
    return False


def drop_unknown_keys(problem):
    """Take the keys out of a problem that the second release lacks, if that is being tested."""
    time = problem.case.get("time")
    if time and is_second_release():
        time.pop("max_dt", None)
        time.pop("caputo", None)
        time.pop("absolute_tolerance", None)
        if problem.case["equation"] == "schrodinger" and time.pop("tolerance", None):
            time["dt"] = time["end"] / 50


@contextlib.contextmanager
def collected_warnings():
    messages, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    logger = logging.getLogger("fraclap_mpi")
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)


@contextlib.contextmanager
def time_limit(seconds):
    """Limit the processor time, which unlike the wall time hardly depends on the load."""
    expired = []

    def expire(*_):
        expired.append(True)
        raise OutOfTime

    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    except Exception:
        if not expired:  # otherwise PETSc has turned the timer's exception into its own
            raise
        raise OutOfTime from None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def run(case, output=None):
    """The answer to a case whose files are written. Collective."""
    with collected_warnings() as warnings:
        result = fl.run_case(case, output)
    if case["equation"] == "eigen":
        functions = [function.gather().ravel() for function in result.functions]
        return Answer({"eigenvalues": np.array(result.values)}, warnings, {}, functions)
    if case["equation"] == "ground-state":
        numbers = {"energy": result.energy, "chemical_potential": result.chemical_potential}
        return Answer({"u": result.u.gather().ravel()}, warnings, numbers, [])
    fields = getattr(result, "species", None) or {"u": result.u}
    values = {name: field.gather().ravel() for name, field in fields.items()}
    return Answer(values, warnings, dict(getattr(result, "diagnostics", {})), [])


def refusal(problem, message):
    """The outcome of an error. Only an rtol below the default may be out of round-off's reach."""
    is_demanding = problem.case.get("solver", {}).get("rtol", 1) < 1e-8
    if is_demanding and ROUND_OFF in message:
        return Undecided("round-off does not allow the rtol that was drawn")
    if "too narrow for this grid" in message:
        return Undecided("the ground state is too narrow for the grid")
    return Failure(message, problem)


def solve(problem, output=None):
    """The answer to a problem. A refusal, a crash and a run that takes too long are failures."""
    with tempfile.TemporaryDirectory() as folder, collected_warnings() as warnings:
        case = problem.with_files(Path(folder))
        try:
            with time_limit(CPU_SECONDS):
                return run(case, output)
        except fl.Interrupted:
            raise
        except OutOfTime:
            if any("is stiff" in warning for warning in warnings):
                raise Undecided("a warning announced a long run") from None
            raise Failure(f"took over {CPU_SECONDS} s", problem) from None
        except Exception as error:
            raise refusal(problem, f"{type(error).__name__}: {error}") from None
