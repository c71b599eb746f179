"""The product and the solvers against their baselines. Runs on two ranks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fraclap_mpi as fl
from benchmarks import baselines
from benchmarks.launch import verdict
from benchmarks.timing import WORLD, Task, on_all_cores, on_ranks, race, seconds

BUBBLES = "1 - tanh((hypot(x-0.4, y-0.4) - 0.12)/0.03) - tanh((hypot(x-0.6, y-0.6) - 0.12)/0.03)"
# From Duo and Zhang's table of CPU times, for n = 128, 256, 512 and 1024, on their machine.
PAPER_SECONDS = {
    1.9: (86, 456, 4497, 25728),
    1.5: (27, 112, 974, 4896),
    1.0: (9, 30, 170, 648),
    0.7: (7, 24, 107, 430),
}
Row = dict[str, Any]


def cube(ndim: int, n: int, comm: MPI.Comm = WORLD) -> fl.Grid:
    return fl.Grid([(-1, 1)] * ndim, n, comm=comm)


def product(grid: fl.Grid) -> Task:
    return partial(fl.FractionalLaplacian(grid, 1.5).apply, grid.field("cos(x)"), grid.field())


def whole_solve(ndim: int, n: int, comm: MPI.Comm = WORLD) -> Task:
    """Set-up and solve, to the default tolerance."""
    return lambda: fl.solve_poisson(fl.FractionalLaplacian(cube(ndim, n, comm), 1.5), 1.0)


def bubbles(n: int, alpha: float, end: float, initial: Any = BUBBLES) -> fl.Evolution:
    A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, n), alpha)
    return fl.solve_allen_cahn(A, initial, delta=0.03, dt=0.0005, end=end)


def matvec(_folder: Path) -> Iterator[Row]:
    def make(contender: Any, ndim: int, n: int, comm: MPI.Comm) -> Task:
        return contender(cube(ndim, n, comm))

    for ndim, n, target in ((2, 2048, ">= 4"), (3, 128, ">= 3.5")):
        for ranks in (1, 2):
            contenders = (product, baselines.padded_pfft, baselines.ffts_alone)
            tasks = [on_ranks(ranks, partial(make, c, ndim, n)) for c in contenders]
            ours, pfft, ffts = race(tasks, rounds=15)
            detail = (
                f"{1e3 * ours:.0f} ms against {1e3 * pfft:.0f} ms; {ours / ffts:.2f} x its FFTs"
            )
            yield verdict(
                f"PFFT / matvec, {n}^{ndim}, {ranks} rank(s)", pfft / ours, target, detail
            )


def solve(_folder: Path) -> Iterator[Row]:
    def ratio(what: str, above: Task | None, below: Task | None, target: str, rounds: int) -> Row:
        top, bottom = race([above, below], rounds)
        return verdict(what, top / bottom, target, f"{top:.3g} s and {bottom:.3g} s")

    yield _against_scipy_poisson()
    yield _against_scipy_allen_cahn()
    for ndim, n in ((2, 2048), (3, 192)):
        one, two = (on_ranks(ranks, partial(whole_solve, ndim, n)) for ranks in (1, 2))
        yield ratio(f"solve, 1 rank / 2 ranks, {n}^{ndim}", one, two, ">= 1.5", 5)
    for box, n in (([(-1, 1)] * 2, 2048), ([(-1, 1)] * 3, 128), ([(0, 256), (0, 1), (0, 1)], 4096)):
        yield _set_up(box, n)
    yield ratio("solve, n = 1021 / n = 1024", whole_solve(2, 1021), whole_solve(2, 1024), "<= 3", 7)
    for ndim, small, large in ((2, 1024, 3240), (3, 128, 275)):
        short, long = race([whole_solve(ndim, small), whole_solve(ndim, large)], rounds=3)
        growth = ((large - 1) / (small - 1)) ** ndim
        what = f"time per unknown, {large}^{ndim} / {small}^{ndim}"
        detail = f"{long:.3g} s and {short:.3g} s, {growth:.1f} x the unknowns"
        yield verdict(what, long / short / growth, "<= 1.5", detail)


def _against_scipy_poisson() -> Row:
    stencil, found = baselines.stencil_of([(-1, 1)] * 2, 2048, 1.5), []
    scipy = on_all_cores(lambda: found.append(baselines.scipy_poisson(stencil, 1e-8).max()))
    theirs, ours = race([scipy, whole_solve(2, 2048)], rounds=7)
    np.testing.assert_allclose(whole_solve(2, 2048)().u.max(), WORLD.bcast(found)[0], rtol=1e-7)
    return verdict(
        "SciPy / Poisson, 2048^2", theirs / ours, ">= 2", f"{theirs:.3g} s and {ours:.3g} s"
    )


def _against_scipy_allen_cahn() -> Row:
    stencil, found = baselines.stencil_of([(0, 1)] * 2, 512, 1.9), []
    start = fl.Grid([(0, 1)] * 2, 512).field(BUBBLES).gather()
    scipy = partial(baselines.scipy_allen_cahn, stencil, start, 0.03**-1.9, 0.0005, 2, 1e-8)
    two_steps = partial(bubbles, 512, 1.9, 0.001, start)
    theirs, *ours_each = race([on_all_cores(lambda: found.append(scipy())), *[two_steps] * 9], 3)
    ours = float(np.median(ours_each))
    np.testing.assert_allclose(two_steps().u.gather(), WORLD.bcast(found)[0], atol=1e-6)
    detail = f"{theirs:.3g} s and {ours:.3g} s"
    return verdict("SciPy / Allen-Cahn, n = 512, two steps", theirs / ours, ">= 100", detail)


def _set_up(box: list[tuple[float, float]], n: int) -> Row:
    """Operator, preconditioner and KSP."""
    times = []
    for _ in range(4):
        grid = fl.Grid(box, n)
        fl.solve_poisson(fl.FractionalLaplacian(grid, 1.5), 1.0, rtol=0.5)
        spent = grid.timers.seconds
        times.append(WORLD.allreduce(spent["setup"] - spent["planning"], op=MPI.MAX))
    setup, (one,) = float(np.median(times[1:])), race([product(grid)], rounds=7)
    what = f"set-up / matvec, {' x '.join(str(count + 1) for count in grid.shape)}"
    return verdict(what, setup / one, "<= 15", f"{1e3 * setup:.0f} ms and {1e3 * one:.0f} ms")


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
        bubbles(n, alpha, 0.0)  # fills the cache of plans
        return seconds(lambda: results.append(bubbles(n, alpha, 0.015))), results[0]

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
