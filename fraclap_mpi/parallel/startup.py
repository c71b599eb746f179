"""What must be settled before NumPy, MPI and h5py load, and how an uncaught error ends a job."""

from __future__ import annotations

import os
import sys
import time
from types import TracebackType
from typing import Any

from fraclap_mpi.errors import FraclapError, Interrupted

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Launcher, and the variables in which it gives each process the job's size and its rank.
LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("an MPICH or Intel MPI launcher", "PMI_SIZE", "PMI_RANK"),
    ("SLURM's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_FAILURE_TAG = 32011
_SECONDS_TO_AGREE = 3.0


def prepare_process() -> None:
    """One BLAS thread a rank unless the user chose otherwise, and no rank left waiting."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        if "numpy" in sys.modules:  # its BLAS has read the environment already
            from threadpoolctl import threadpool_limits

            threadpool_limits(1)
    previous_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        expected = isinstance(error, FraclapError)
        if (not expected and _world() is None) or hasattr(sys, "ps1"):
            previous_hook(kind, error, trace)
        else:
            sys.exit(end_job(error))

    sys.excepthook = hook


def launcher() -> tuple[str, int, int] | None:
    """The launcher's name, with the job size and the rank that it announced."""
    for name, size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return name, int(os.environ[size]), int(os.environ.get(rank, "0"))
    return None


def is_first_process() -> bool:
    """Whether this process speaks for the job. It needs no MPI."""
    world, launch = _world(), launcher()
    if world is not None:
        return bool(world.rank == 0)
    return launch is None or launch[2] == 0


def end_job(error: BaseException, is_shared: bool = False) -> int:
    """Print an error once and return the exit code, or abort if other ranks run on without it.

    An error that all ranks are known to share may take long to reach those on a slow disk.
    """
    is_shared |= isinstance(error, Interrupted)
    code = error.exit_code if isinstance(error, FraclapError) else 1
    world = _world()
    if world is not None and not _all_ranks_failed(world, 600 if is_shared else _SECONDS_TO_AGREE):
        _print_error(error, f"rank {world.rank} of {world.size}: ")
        world.Abort(code)
    if is_first_process():
        _print_error(error, "")
    elif world is None:
        time.sleep(2)  # a launcher ends the job at the first exit, before rank 0 has spoken
    return code


def _world() -> Any:
    """COMM_WORLD, if MPI is running on several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        return None
    return mpi.COMM_WORLD


def _all_ranks_failed(world: Any, patience: float) -> bool:
    # Point-to-point messages, since the other ranks may sit in any collective call.
    def complete(requests: list[Any], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not type(requests[0]).Testall(requests):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True

    if world.rank != 0:
        sent = world.Isend(b"!", 0, _FAILURE_TAG)
        reply = world.Irecv(bytearray(1), 0, _FAILURE_TAG)
        # Higher ranks wait longer, so that one rank reports and aborts.
        return complete([sent, reply], patience + 1 + 2 * world.rank / world.size)
    others = range(1, world.size)
    notices = [world.Irecv(bytearray(1), rank, _FAILURE_TAG) for rank in others]
    if not complete(notices, patience):
        return False
    for rank in others:
        world.Send(b"!", rank, _FAILURE_TAG)
    return True


def _print_error(error: BaseException, prefix: str) -> None:
    if isinstance(error, FraclapError):
        label = "stopped" if isinstance(error, Interrupted) else "error"
        text = f"fraclap: {label}: {error}\n"
    else:
        import traceback

        text = "".join(traceback.format_exception(error))
    sys.stdout.flush()
    sys.stderr.write(prefix + text)
    sys.stderr.flush()
