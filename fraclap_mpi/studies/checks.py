"""A verification check, and a way to run one on as many ranks as its grid allows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.decomposition import decompose_on_most_ranks
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI

T = TypeVar("T")
# Makes the grid with n intervals on the cube (−half_width, half_width)^d.
CubeGrids = Callable[[int], Grid]


@dataclass
class Check:
    """A computed value beside the expected one, with a relative tolerance."""

    name: str
    computed: float
    expected: float
    tolerance: float

    @property
    def deviation(self) -> float:
        """The relative difference from the expected value."""
        return abs(self.computed / self.expected - 1)

    @property
    def passed(self) -> bool:
        """Whether the deviation is within the tolerance."""
        return self.deviation <= self.tolerance

    def __str__(self) -> str:
        values = f"{self.computed:>12.6g} {self.expected:>12.6g}"
        errors = f"{100 * self.deviation:>8.3f} % {100 * self.tolerance:>6.3g} %"
        return f"{self.name:<52} {values} {errors}  {'ok' if self.passed else 'MISMATCH'}"


HEADING = f"{'check':<52} {'ours':>12} {'expected':>12} {'off by':>10} {'allowed':>8}"


def run_on_cube_grids(
    ndim: int, least_n: int, task: Callable[[CubeGrids], T], half_width: float = 1.0
) -> T:
    """Call `task` with a function from n to a grid on a d-cube. Every rank gets the result.

    The task runs on as many ranks as its coarsest grid, of `least_n` intervals, can be split over.
    The other ranks wait. The call is collective.
    """
    world = MPI.COMM_WORLD
    ranks = decompose_on_most_ranks((least_n - 1,) * ndim, world.size).ranks
    comm = world if ranks == world.size else world.Split(int(world.rank >= ranks))
    result = None
    with collective_errors(world):
        if world.rank < ranks:
            result = task(lambda n: Grid([(-half_width, half_width)] * ndim, n, comm=comm))
    if comm is not world:
        comm.Free()
    return world.bcast(result)
