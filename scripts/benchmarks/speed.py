"""The product and the solvers against their baselines. Runs on two ranks."""

import itertools
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from mpi4py import MPI

import fraclap_mpi as fl
from benchmarks import baselines, limits, released
from benchmarks.timing import WORLD, Task, laps, on_all_cores, on_ranks, ratio, seconds

BUBBLES = "1 - tanh((hypot(x-0.4, y-0.4) - 0.12)/0.03) - tanh((hypot(x-0.6, y-0.6) - 0.12)/0.03)"
# From Duo and Zhang's table of CPU times, for n = 128, 256, 512 and 1024, on their machine.
PAPER_SECONDS = {
    1.9: (86, 456, 4497, 25728),
    1.5: (27, 112, 974, 4896),
    1.0: (9, 30, 170, 648),
    0.7: (7, 24, 107, 430),
}
Row = dict[str, Any]


def cube(ndim: int, n: int, comm: MPI.Comm = WORLD, package: Any = fl) -> fl.Grid:
    return package.Grid([(-1, 1)] * ndim, n, comm=comm)


def product(ndim: int, n: int, comm: MPI.Comm = WORLD, package: Any = fl) -> Task:
    grid = cube(ndim, n, comm, package)
    return partial(package.FractionalLaplacian(grid, 1.5).apply, grid.field("cos(x)"), grid.field())


def whole_solve(ndim: int, n: int, comm: MPI.Comm = WORLD, package: Any = fl) -> Task:
    """Set-up and solve, to the default tolerance."""
    Operator = package.FractionalLaplacian
    return lambda: package.solve_poisson(Operator(cube(ndim, n, comm, package), 1.5), 1.0)


def bubbles(n: int, alpha: float, end: float, package: Any = fl) -> fl.Evolution:
    A = package.FractionalLaplacian(package.Grid([(0, 1)] * 2, n), alpha)
    return package.solve_allen_cahn(A, BUBBLES, delta=0.03, dt=0.0005, end=end)


def matvec(_folder: Path) -> Iterator[Row]:
    last = released.load()
    sizes = [(2, 2048), (3, 128), (2, 1000), (2, 1021), (2, 1500), (3, 100), (3, 150)]
    for ranks, (ndim, n) in [(1, size) for size in sizes] + [(2, size) for size in sizes[:2]]:
        tasks = [on_ranks(ranks, partial(product, ndim, n, package=each)) for each in (last, fl)]
        yield ratio(f"last release / now, {n}^{ndim}, {ranks} rank(s)", *laps(tasks, 15))
    for ranks, (ndim, n) in itertools.product((1, 2), sizes[:2]):
        tasks = [
            on_ranks(ranks, partial(each, ndim, n)) for each in (baselines.padded_pfft, product)
        ]
        yield ratio(f"padded PFFT / now, {n}^{ndim}, {ranks} rank(s)", *laps(tasks, 7))
    with mock.patch.dict(os.environ, FRACLAP_SHARED_MEMORY="0"):
        for ndim, n in sizes[:2]:
            tasks = [product(ndim, n, package=each) for each in (last, fl)]
            yield ratio(f"last release / now, {n}^{ndim}, 2 ranks, by messages", *laps(tasks, 15))
    yield ratio("one thread / two, 2048^2", *laps([_threaded(1), _threaded(2)], 15))
    for ndim, n in sizes[:2]:
        contenders = (product, limits.in_cache, limits.moving_bytes)
        tasks = [on_ranks(1, partial(each, ndim, n)) for each in contenders]
        whole, butterflies, copies = laps(tasks, 15)
        yield ratio(f"matvec / its butterflies in cache, {n}^{ndim}", whole, butterflies)
        yield ratio(f"matvec / its bytes at full bandwidth, {n}^{ndim}", whole, copies)


def _threaded(threads: int) -> Task | None:
    made: list[Task] = []

    def task() -> None:
        if not made:
            with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
                made.append(product(2, 2048, MPI.COMM_SELF))
        made[0]()

    return on_all_cores(task)


def solve(_folder: Path) -> Iterator[Row]:
    """Poisson with set-up against the last release, and on awkward grids against a fast one."""
    last = released.load()
    for (ndim, n), ranks in itertools.product(((2, 2048), (3, 192)), (1, 2)):
        makers = (partial(whole_solve, ndim, n, package=each) for each in (last, fl))
        tasks = [on_ranks(ranks, make) for make in makers]
        yield ratio(f"last release / now, Poisson, {n}^{ndim}, {ranks} rank(s)", *laps(tasks, 3))
    for ndim, fast, awkward in ((2, 1024, (1021, 1023)), (3, 128, (127,))):
        best, *others = laps([whole_solve(ndim, n) for n in (fast, *awkward)], 7)
        for n, times in zip(awkward, others, strict=True):
            yield ratio(f"Poisson, {n}^{ndim} / {fast}^{ndim}", times, best)


def comparisons(_folder: Path) -> Iterator[Row]:
    """Whole solves against SciPy, on one rank against two, and on large grids against small."""
    last = released.load()
    tasks = [partial(bubbles, 1024, 1.9, 0.015, package=each) for each in (last, fl)]
    yield ratio("last release / now, bubbles, n = 1024", *laps(tasks, 3))
    yield _against_scipy()
    one, two = (on_ranks(ranks, partial(whole_solve, 2, 2048)) for ranks in (1, 2))
    yield ratio("1 rank / 2 ranks, Poisson, 2048^2", *laps([one, two], 3))
    for ndim, small, large in ((2, 1024, 3240), (3, 128, 275)):
        short, long = laps([whole_solve(ndim, small), whole_solve(ndim, large)], 3)
        growth = ((large - 1) / (small - 1)) ** ndim
        what = f"time an unknown, {large}^{ndim} / {small}^{ndim}"
        yield ratio(what, [time / growth for time in long], short)


def _against_scipy() -> Row:
    stencil, found = baselines.stencil_of([(-1, 1)] * 2, 2048, 1.5), []
    scipy = on_all_cores(lambda: found.append(baselines.scipy_poisson(stencil, 1e-8).max()))
    times = laps([scipy, whole_solve(2, 2048)], rounds=3)
    np.testing.assert_allclose(whole_solve(2, 2048)().u.max(), WORLD.bcast(found)[0], rtol=1e-7)
    return ratio("SciPy / now, Poisson, 2048^2", *times)


def iterations(_folder: Path) -> Iterator[Row]:
    """CG to 1e-10 for f = 1."""
    for ndim, n in ((2, 64), (2, 256), (2, 1021), (2, 1024), (3, 32), (3, 127), (3, 128)):
        grid, row = cube(ndim, n), {"grid": f"{n}^{ndim}"}
        for alpha in (0.1, 0.4, 0.7, 1.0, 1.3, 1.6, 1.9):
            solution = fl.solve_poisson(fl.FractionalLaplacian(grid, alpha), 1.0, rtol=1e-10)
            row[f"alpha = {alpha}"] = solution.iterations
        yield row


def paper_table(_folder: Path) -> Iterator[Row]:
    """The kissing bubbles to t = 0.015, set-up included."""

    def timed(n: int, alpha: float) -> tuple[float, fl.Evolution]:
        results = []
        return seconds(lambda: results.append(bubbles(n, alpha, 0.015))), results[0]

    bubbles(128, 1.9, 0.0005)  # the first call loads PETSc
    for alpha, published in PAPER_SECONDS.items():
        for n, theirs in zip((128, 256, 512, 1024), published, strict=True):
            ours, result = timed(n, alpha)
            yield {
                "alpha": alpha,
                "n": n,
                "seconds": round(ours, 2),
                "the paper's, on its machine": theirs,
                "matvecs a step": round(result.diagnostics["operator_applications"][1:].mean(), 1),
                "mass": f"{result.diagnostics['mass'][-1]:.6f}",
            }
