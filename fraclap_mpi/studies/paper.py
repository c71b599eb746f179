"""Duo and Zhang's numerical experiments, on (−1, 1)^d, where their h is 2/n."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import resources

from fraclap_mpi.equations.poisson import solve_poisson
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.operator.laplacian import FractionalLaplacian
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.studies.checks import Check, Cubes, on_cubes

# Tables 1 to 4 take the scheme itself at h = 2⁻¹² for the exact operator.
REFERENCE_N = 8192
# The power s of u = [(1 − x²)(1 − y²)]^s in each.
_POWERS = {1: 1, 2: 2, 3: 2, 4: 1}
_RTOL = 1e-10


@dataclass(frozen=True)
class Entry:
    table: int
    alpha: float
    n: int
    max_error: float
    l2_error: float

    def checks(self, error: Field) -> list[Check]:
        name = f"Table {self.table}, alpha = {self.alpha}, h = 1/{self.n // 2}"
        return [
            Check(f"{name}, max", error.norm("max"), self.max_error, 1e-3),
            Check(f"{name}, 2-norm", error.norm(), self.l2_error, 1e-3),
        ]


def entries() -> list[Entry]:
    lines = resources.files(__package__).joinpath("paper_tables.csv").read_text().splitlines()
    rows = list(csv.reader(line for line in lines if not line.startswith("#")))[1:]
    return [Entry(int(t), float(a), 2 * int(k), float(m), float(l2)) for t, a, k, m, l2 in rows]


def table_5(largest_n: int) -> Iterator[Check]:
    """f = 1. The paper's errors are ‖u_h − u_{h/2}‖, although it says otherwise."""

    def run(rows: Sequence[Entry], cube: Cubes) -> list[Check]:
        def solve(n: int) -> Field:
            return solve_poisson(_operator(cube(n), rows[0].alpha), 1.0, rtol=10 * _RTOL).u

        checks, coarse = [], solve(rows[0].n)
        for row in rows:
            fine = solve(2 * row.n)
            checks += row.checks(coarse - resample(fine, coarse.grid))
            coarse = fine
        return checks

    yield from _by_alpha([row for row in entries() if row.table == 5 and row.n <= largest_n], run)


def tables_1_to_4() -> Iterator[Check]:
    def run(rows: Sequence[Entry], cube: Cubes) -> list[Check]:
        alpha, finest = rows[0].alpha, cube(max(row.n for row in rows))
        reference = _operator(cube(REFERENCE_N), alpha)
        powers = sorted({_POWERS[row.table] for row in rows})
        images = {s: resample(reference @ _bump(reference.grid, s), finest) for s in powers}
        del reference
        checks = []
        for row in rows:
            grid, s = cube(row.n), _POWERS[row.table]
            A, u, f = _operator(grid, alpha), _bump(grid, s), resample(images[s], grid)
            error = A @ u - f if row.table <= 2 else solve_poisson(A, f, rtol=_RTOL).u - u
            checks += row.checks(error)
        return checks

    yield from _by_alpha([row for row in entries() if row.table < 5], run)


def operator_errors(
    ndim: int, alpha: float, gammas: Sequence[float], sizes: Sequence[int], reference_n: int
) -> list[list[float]]:
    """For each γ and n, the largest error of the operator on the bump with s = 2.1 + α."""

    def run(cube: Cubes) -> list[list[float]]:
        def image(n: int, gamma: float) -> Field:
            grid = cube(n)
            return _operator(grid, alpha, gamma) @ _bump(grid, 2.1 + alpha)

        exact = resample(image(reference_n, 2.0), cube(max(sizes)))
        return [
            [(image(n, gamma) - resample(exact, cube(n))).norm("max") for n in sizes]
            for gamma in gammas
        ]

    return on_cubes(ndim, min(sizes), run)


def _by_alpha(
    rows: Sequence[Entry], run: Callable[[Sequence[Entry], Cubes], list[Check]]
) -> Iterator[Check]:
    for alpha in sorted({row.alpha for row in rows}):
        group = [row for row in rows if row.alpha == alpha]
        yield from on_cubes(2, min(row.n for row in group), partial(run, group))


def _operator(grid: Grid, alpha: float, gamma: float = 2.0) -> FractionalLaplacian:
    """Each is used too briefly for measured plans to pay."""
    return FractionalLaplacian(grid, alpha, gamma, planning="repeatable")


def _bump(grid: Grid, power: float) -> Field:
    return Field(
        grid, grid.field(1.0).local * math.prod((1 - x**2) ** power for x in grid.coordinates)
    )
