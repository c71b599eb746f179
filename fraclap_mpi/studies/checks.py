"""A comparison with an expected value, and running one on as many ranks as its grid takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.decomposition import on_most_ranks
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI

T = TypeVar("T")
# Makes the grid with n intervals on the cube (−reach, reach)^d.
Cubes = Callable[[int], Grid]


@dataclass
class Check:
    """`tolerance` is relative to the expected value."""

    name: str
    ours: float
    expected: float
    tolerance: float

    @property
    def deviation(self) -> float:
        return abs(self.ours / self.expected - 1)

    @property
    def passed(self) -> bool:
        return self.deviation <= self.tolerance

    def __str__(self) -> str:
        return (
            f"{self.name:<52} {self.ours:>12.6g} {self.expected:>12.6g} "
            f"{100 * self.deviation:>8.3f} % {100 * self.tolerance:>6.3g} %  "
            f"{'ok' if self.passed else 'MISMATCH'}"
        )


HEADING = f"{'check':<52} {'ours':>12} {'expected':>12} {'off by':>10} {'allowed':>8}"


def on_cubes(ndim: int, least_n: int, task: Callable[[Cubes], T], reach: float = 1.0) -> T:
    """Run a task whose coarsest grid has `least_n` intervals. Every rank gets the result."""
    world, shape = MPI.COMM_WORLD, (least_n - 1,) * ndim
    ranks = on_most_ranks(shape, world.size).ranks
    comm = world if ranks == world.size else world.Split(int(world.rank >= ranks))
    result = None
    with collective_errors(world):
        if world.rank < ranks:
            result = task(lambda n: Grid([(-reach, reach)] * ndim, n, comm=comm))
    if comm is not world:
        comm.Free()
    shared: T = world.bcast(result)
    return shared
