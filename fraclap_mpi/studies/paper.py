"""Reproduces the tables of Duo and Zhang's paper. The box is (−1, 1)^d, so their h is 2/n."""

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
from fraclap_mpi.studies.checks import Check, CubeGrids, run_on_cube_grids

# Tables 1 to 4 take the discrete operator at h = 2⁻¹² in place of the exact one.
_REFERENCE_N = 8192
# For each of those tables, the power s of its test function u = [(1 − x²)(1 − y²)]^s.
_POWERS = {1: 1, 2: 2, 3: 2, 4: 1}
_RTOL = 1e-10


@dataclass(frozen=True)
class Entry:
    """One row of a table in the paper: the published errors for one α and one grid."""

    table: int
    alpha: float
    n: int
    max_error: float
    l2_error: float

    def checks(self, error: Field) -> list[Check]:
        """Compare both norms of a computed error with the published ones."""
        name = f"Table {self.table}, alpha = {self.alpha}, h = 1/{self.n // 2}"
        return [
            Check(f"{name}, max", error.norm("max"), self.max_error, 1e-3),
            Check(f"{name}, 2-norm", error.norm(), self.l2_error, 1e-3),
        ]


def entries() -> list[Entry]:
    """Read all rows of the paper's tables from paper_tables.csv."""
    lines = resources.files(__package__).joinpath("paper_tables.csv").read_text().splitlines()
    rows = list(csv.reader(line for line in lines if not line.startswith("#")))[1:]
    return [Entry(int(t), float(a), 2 * int(k), float(m), float(l2)) for t, a, k, m, l2 in rows]


def table_5(largest_n: int) -> Iterator[Check]:
    """Check Table 5, the Poisson problem with f = 1, on the grids up to `largest_n`.

    The paper's errors are ‖u_h − u_{h/2}‖, although it says otherwise.
    """

    def run(rows: Sequence[Entry], cube: CubeGrids) -> list[Check]:
        """Check the rows of one α, each of whose grids is twice as fine as the one before."""

        def solve(n: int) -> Field:
            return solve_poisson(_operator(cube(n), rows[0].alpha), 1.0, rtol=10 * _RTOL).u

        checks, coarse = [], solve(rows[0].n)
        for row in rows:
            fine = solve(2 * row.n)
            checks += row.checks(coarse - resample(fine, coarse.grid))
            coarse = fine
        return checks

    yield from _run_for_each_alpha(run, [e for e in entries() if e.table == 5 and e.n <= largest_n])


def tables_1_to_4() -> Iterator[Check]:
    """Check Tables 1 and 2, the operator's error, and 3 and 4, the Poisson solution's."""

    def run(rows: Sequence[Entry], cube: CubeGrids) -> list[Check]:
        """Check the rows of one α, which share the costly operator on the reference grid."""
        alpha = rows[0].alpha
        finest = cube(max(row.n for row in rows))
        reference = _operator(cube(_REFERENCE_N), alpha)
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

    yield from _run_for_each_alpha(run, [e for e in entries() if e.table < 5])


def operator_errors(
    ndim: int, alpha: float, gammas: Sequence[float], sizes: Sequence[int], reference_n: int
) -> list[list[float]]:
    """Return for each γ and n the operator's largest error on Π (1 − x_a²)^(2.1 + α)."""

    def run(cube: CubeGrids) -> list[list[float]]:
        """Compare each grid's result with that of the reference grid for γ = 2."""

        def image(n: int, gamma: float) -> Field:
            """Apply the operator on a grid of n intervals to the test function."""
            grid = cube(n)
            return _operator(grid, alpha, gamma) @ _bump(grid, 2.1 + alpha)

        exact = resample(image(reference_n, 2.0), cube(max(sizes)))

        def error(n: int, gamma: float) -> float:
            return (image(n, gamma) - resample(exact, cube(n))).norm("max")

        return [[error(n, gamma) for n in sizes] for gamma in gammas]

    return run_on_cube_grids(ndim, min(sizes), run)


def _run_for_each_alpha(
    run: Callable[[Sequence[Entry], CubeGrids], list[Check]], rows: Sequence[Entry]
) -> Iterator[Check]:
    """Group the rows of a table by α, and yield the checks that `run` makes of each group."""
    for alpha in sorted({row.alpha for row in rows}):
        group = [row for row in rows if row.alpha == alpha]
        yield from run_on_cube_grids(2, min(row.n for row in group), partial(run, group))


def _operator(grid: Grid, alpha: float, gamma: float = 2.0) -> FractionalLaplacian:
    """Make an operator without measuring FFT plans, which would not pay for so few products."""
    return FractionalLaplacian(grid, alpha, gamma, planning="repeatable")


def _bump(grid: Grid, power: float) -> Field:
    """Return the paper's test function Π (1 − x_a²)^power on a grid."""
    product = math.prod((1 - x**2) ** power for x in grid.coordinates)
    return Field(grid, grid.field(1.0).local * product)
