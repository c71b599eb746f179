"""Timing on a noisy machine: contenders take turns, and medians are compared."""

import os
import statistics
import time
from collections.abc import Callable, Sequence

from mpi4py import MPI

WORLD = MPI.COMM_WORLD
Task = Callable[[], object]

_CPUS = sorted(os.sched_getaffinity(0))
_OWN_CPU = {_CPUS[WORLD.rank % len(_CPUS)]}
os.sched_setaffinity(0, _OWN_CPU)


def seconds(task: Task | None) -> float:
    """The slowest rank's time. A rank without a task sleeps, and leaves its core free."""
    WORLD.Barrier()
    start = time.perf_counter()
    if task is not None:
        task()
    elapsed = time.perf_counter() - start
    done = WORLD.Ibarrier()
    while not done.Test():
        time.sleep(0.005)
    return WORLD.allreduce(elapsed, op=MPI.MAX)


def laps(tasks: list[Task | None], rounds: int) -> list[tuple[float, ...]]:
    """Each task's times, after one round to warm up, which also fills the cache of FFTW's plans."""
    times = [[seconds(task) for task in tasks] for _ in range(rounds + 1)]
    return list(zip(*times[1:], strict=True))


def race(tasks: list[Task | None], rounds: int) -> list[float]:
    return [statistics.median(times) for times in laps(tasks, rounds)]


def ratio(what: str, above: Sequence[float], below: Sequence[float]) -> dict[str, object]:
    """The median over the rounds, with the middle half of them as its spread."""
    ratios = [top / bottom for top, bottom in zip(above, below, strict=True)]
    low, middle, high = statistics.quantiles(ratios, method="inclusive")
    times = " and ".join(f"{1e3 * statistics.median(each):.0f}" for each in (above, below))
    return {"what": what, "ratio": round(middle, 2), "spread": f"{low:.2f}-{high:.2f}", "ms": times}


def on_all_cores(task: Task) -> Task | None:
    """A threaded task for the first rank alone."""

    def unpinned() -> None:
        os.sched_setaffinity(0, _CPUS)  # threads inherit this when they start
        task()
        os.sched_setaffinity(0, _OWN_CPU)

    return unpinned if WORLD.rank == 0 else None


def on_ranks(ranks: int, make: Callable[[MPI.Comm], Task]) -> Task | None:
    """A task for both ranks, or for the first alone."""
    if ranks == WORLD.size:
        return make(WORLD)
    return make(MPI.COMM_SELF) if WORLD.rank == 0 else None
