"""Keeping the ranks in step when only some of them meet an error."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.startup import launcher

T = TypeVar("T")
_SECONDS_TO_ARRIVE = 20.0


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first expected error of any. The body must not communicate."""
    error = None
    try:
        yield
    except FraclapError as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(error, root=first)


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0 and give every rank its result or its error. Collective."""
    with collective_errors(comm):
        result = task() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether all ranks come here soon. If not, this one has an error of its own."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_TO_ARRIVE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def global_max(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The maximum over the ranks, entry by entry. Unlike MPI's own, it carries a NaN through."""
    is_nan = np.isnan(values)
    both = np.array([np.where(is_nan, -np.inf, values), is_nan], float)
    comm.Allreduce(MPI.IN_PLACE, both, op=MPI.MAX)
    return np.where(both[1] > 0, np.nan, both[0])


def mpi_library() -> str:
    return MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 ")


def check_launcher() -> None:
    """Under another library's launcher every process is rank 0 of 1, and all write one file."""
    launch = launcher()
    if launch is not None and launch[1] > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{launch[0]} started {launch[1]} processes, but each runs alone: mpi4py is built "
            f"on {mpi_library()}. Use that library's own mpirun, or pass srun the matching "
            "--mpi option (see `srun --mpi=list`)."
        )
