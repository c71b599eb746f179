"""Collective helpers that keep the ranks in step when only some meet an error or a NaN."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.startup import launcher, wait_until

T = TypeVar("T")
_SECONDS_TO_ARRIVE = 20.0


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank a `FraclapError` that the body raises on any. Collective.

    The error of the lowest rank is chosen. The body may communicate only if the ranks that take
    part raise any earlier error together, since one that fails alone leaves the others waiting.
    """
    error = None
    try:
        yield
    except FraclapError as caught:
        error = caught
    first_failed = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first_failed < comm.size:
        raise comm.bcast(error, root=first_failed)


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 and give every rank its result or its error. Collective."""
    with collective_errors(comm):
        result = task() if comm.rank == 0 else None
    return cast(T, comm.bcast(result))


def timed_barrier(comm: MPI.Comm) -> bool:
    """Wait at a barrier until a time-out, and tell whether all ranks have reached it.

    A rank that is handling an error learns from this whether the others have it too.
    """
    return wait_until(comm.Ibarrier().Test, _SECONDS_TO_ARRIVE, interval=0.001)


def global_max(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """Return the maximum over the ranks, entry by entry. Collective.

    A NaN on any rank gives NaN, which MPI's own maximum does not promise.
    """
    is_nan = np.isnan(values)
    values_and_flags = np.array([np.where(is_nan, -np.inf, values), is_nan], float)
    comm.Allreduce(MPI.IN_PLACE, values_and_flags, op=MPI.MAX)
    return np.where(values_and_flags[1] > 0, np.nan, values_and_flags[0])


def mpi_library() -> str:
    """Return the name and version of the MPI library that mpi4py uses."""
    return MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 ")


def check_launcher() -> None:
    """Refuse a job that was started by the launcher of another MPI library than mpi4py's.

    Every process would be rank 0 of 1, and all would write the same files.
    """
    launch = launcher()
    if launch is not None and launch.size > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{launch.name} started {launch.size} processes, but each runs alone: mpi4py is built "
            f"on {mpi_library()}. Use that library's own mpirun, or pass srun the matching "
            "--mpi option (see `srun --mpi=list`)."
        )
