"""What must be settled before NumPy, MPI and h5py load, and how an uncaught error ends a job."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple

from fraclap_mpi.errors import FraclapError, Interrupted

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Each launcher, and the environment variables in which it gives the job's size and the rank.
LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("an MPICH or Intel MPI launcher", "PMI_SIZE", "PMI_RANK"),
    ("SLURM's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_FAILURE_TAG = 32011
# How long a rank that has failed waits to hear that all the others have failed too.
_SECONDS_TO_AGREE = 3.0


class Launcher(NamedTuple):
    """The program that started this process, with the job size and the rank that it announced."""

    name: str
    size: int
    rank: int


def prepare_process() -> None:
    """Limit BLAS to one thread, and make an uncaught error on any rank end the whole job.

    A thread count that the user has set in the environment is left alone.
    """
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        if "numpy" in sys.modules:  # its BLAS has read the environment already
            from threadpoolctl import threadpool_limits

            threadpool_limits(1)
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        """End the job, but leave interactive sessions and serial tracebacks to Python's hook."""
        expected = isinstance(error, FraclapError)
        if (not expected and _parallel_world() is None) or hasattr(sys, "ps1"):
            previous_hook(kind, error, trace)
        else:
            sys.exit(end_job(error))

    sys.excepthook = hook


def launcher() -> Launcher | None:
    """Detect mpirun or srun from the environment, without starting MPI. None means neither."""
    for name, size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return Launcher(name, int(os.environ[size]), int(os.environ.get(rank, "0")))
    return None


def is_first_process() -> bool:
    """Tell whether this process is rank 0, which prints for the job. It does not start MPI."""
    world, launch = _parallel_world(), launcher()
    if world is not None:
        return bool(world.rank == 0)
    return launch is None or launch.rank == 0


def warn_on_first_process(text: str) -> None:
    """Log a warning on the job's first process alone, where no communicator is at hand."""
    if is_first_process():
        logging.getLogger(__name__).warning(text)


def end_job(error: BaseException, is_shared: bool = False) -> int:
    """Report an error, and return the exit code for the caller to exit with.

    If all ranks have failed, only rank 0 prints. If only some have, MPI aborts the job instead.
    `is_shared` says that every rank is known to raise this error. The ranks then wait much longer
    for each other, since some may be held up by a slow disk.
    """
    timeout = 600 if is_shared or isinstance(error, Interrupted) else _SECONDS_TO_AGREE
    code = error.exit_code if isinstance(error, FraclapError) else 1
    world = _parallel_world()
    if world is not None and not _all_ranks_failed(world, timeout):
        _print_error(error, f"rank {world.rank} of {world.size}: ")
        world.Abort(code)
    if is_first_process():
        _print_error(error, "")
    elif world is None:
        time.sleep(2)  # let rank 0 print first, since a launcher ends the job at the first exit
    return code


def wait_until(is_done: Callable[[], bool], seconds: float, interval: float = 0.005) -> bool:
    """Poll `is_done` at intervals for at most `seconds`, and tell whether it has become true."""
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            return False
        time.sleep(interval)
    return True


def _parallel_world() -> Any:
    """Return COMM_WORLD if MPI is running on several ranks, and otherwise None."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        return None
    return mpi.COMM_WORLD


def _all_ranks_failed(world: Any, timeout: float) -> bool:
    """Tell whether every rank reports a failure to rank 0 within `timeout` seconds.

    The messages are point-to-point, since ranks that have not failed may be in any collective call.
    """
    test_all = sys.modules["mpi4py.MPI"].Request.Testall
    if world.rank != 0:
        sent = world.Isend(b"!", 0, _FAILURE_TAG)
        reply = world.Irecv(bytearray(1), 0, _FAILURE_TAG)
        # Stagger the time-outs, so that only the lowest failed rank prints and aborts.
        timeout += 1 + 2 * world.rank / world.size
        return wait_until(lambda: test_all([sent, reply]), timeout)
    others = range(1, world.size)
    notices = [world.Irecv(bytearray(1), rank, _FAILURE_TAG) for rank in others]
    if not wait_until(lambda: test_all(notices), timeout):
        return False
    for rank in others:
        world.Send(b"!", rank, _FAILURE_TAG)
    return True


def _print_error(error: BaseException, prefix: str) -> None:
    """Print the message of an expected error, or the traceback of any other, to stderr."""
    if isinstance(error, FraclapError):
        label = "stopped" if isinstance(error, Interrupted) else "error"
        text = f"fraclap: {label}: {error}\n"
    else:
        import traceback

        text = "".join(traceback.format_exception(error))
    sys.stdout.flush()
    sys.stderr.write(prefix + text)
    sys.stderr.flush()
