"""Iterations, accuracy and time on curved domains. Runs on two ranks."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fraclap_mpi as fl
from benchmarks.timing import WORLD, race
from fraclap_mpi.operator.preconditioners.base import choose_kind
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.plotting import style
from fraclap_mpi.plotting.curves import draw_curves
from fraclap_mpi.studies import exact_solutions

Row = dict[str, Any]
# By Rayleigh–Ritz in the basis of Dyda, Kuznetsov and Kwaśnicki, for α = 0.5, 1 and 1.5.
EIGENVALUES = {
    (1, 4096): (0.9701654, 1.1577739, 1.5975035),
    (2, 256): (1.3437291, 2.0061190, 3.2759375),
    (3, 64): (1.6015377, 2.7547547, 5.0597599),
}
ALPHAS = (0.5, 1.0, 1.5)


def on_ball(
    ndim: int, n: int, alpha: float, corrected: bool, box: Any = None, **options: Any
) -> Any:
    grid, (u, f) = fl.Grid(box or [(-1, 1)] * ndim, n), exact_solutions.on_unit_ball(alpha)
    ball = fl.Ball([0] * ndim, 1)
    A = fl.FractionalLaplacian(grid, alpha, domain=ball, boundary_correction=corrected)
    return fl.solve_poisson(A, f, exact=u, rtol=1e-10, **options)


def disc(_folder: Path) -> Iterator[Row]:
    """Both preconditioners with the correction, to 1e-10. Times include their set-up."""
    for n in (128, 512, 2048):
        for alpha in (0.5, 1.0, 1.25, 1.5, 1.9):
            grid, row = fl.Grid([(-1, 1)] * 2, n), {"n": n, "alpha": alpha}
            f = grid.field(exact_solutions.on_unit_ball(alpha)[1])

            def solve(kind: str, f: fl.Field = f, row: Row = row) -> None:
                disc = {"domain": fl.Ball((0, 0), 1), "boundary_correction": True}
                A = fl.FractionalLaplacian(f.grid, row["alpha"], **disc)
                row[kind] = fl.solve_poisson(A, f, rtol=1e-10, preconditioner=kind).iterations

            times = race([partial(solve, "sine"), partial(solve, "multigrid")], 3 if n < 999 else 1)
            row["sine, s"], row["multigrid, s"] = (round(time, 2) for time in times)
            yield {**row, "auto": choose_kind("auto", alpha, n - 1, True, False, "compiled")}


def accuracy(folder: Path) -> Iterator[Row]:
    def gain(case: str, alpha: float, plain: dict[str, float], corrected: dict[str, float]) -> Row:
        row = {"case": case, "alpha": alpha}
        for norm in ("max", "l2"):
            row[f"plain {norm}"], row[f"corrected {norm}"] = (
                f"{plain[norm]:.1e}",
                f"{corrected[norm]:.1e}",
            )
            row[f"gain {norm}"] = round(plain[norm] / corrected[norm])
        return row

    shifted = [(-1.13, 1.31), (-1.27, 1.08)]
    for case, ndim, n, box in (
        ("disc, n = 512", 2, 512, None),
        ("off-centre disc, n = 400", 2, 400, shifted),
        ("ball, n = 80", 3, 80, None),
    ):
        for alpha in ALPHAS:
            yield gain(
                case, alpha, *(on_ball(ndim, n, alpha, c, box).errors for c in (False, True))
            )
    for alpha in ALPHAS:
        yield gain("ellipse, n = 256", alpha, *_ellipse_errors(alpha))
    for alpha in ALPHAS:
        yield {
            "case": "square, f = 1, n = 128 to 512",
            "alpha": alpha,
            "figure": _square_order(alpha),
        }
    for (ndim, n), values in EIGENVALUES.items():
        for alpha, value in zip(ALPHAS, values, strict=True):
            grid = fl.Grid([(-1, 1)] * ndim, n, comm=WORLD if ndim > 1 else WORLD.Split(WORLD.rank))
            ball = fl.Ball([0] * ndim, 1)
            A = fl.FractionalLaplacian(grid, alpha, domain=ball, boundary_correction=True)
            error = abs(fl.solve_eigen(A, 1, rtol=1e-7).values[0] / value - 1)
            case = f"smallest eigenvalue, {ndim}D ball, n = {n}"
            yield {"case": case, "alpha": alpha, "figure": f"relative error {error:.1e}"}
    _draw_disc(folder)


def _ellipse_errors(alpha: float) -> list[dict[str, float]]:
    """For f = cos(2x + y), against the corrected scheme on a grid eight times as fine."""

    def solve(n: int, corrected: bool) -> fl.Field:
        grid, ellipse = fl.Grid([(-1, 1), (-0.625, 0.625)], n), fl.Ellipsoid((0, 0), (1, 0.6))
        A = fl.FractionalLaplacian(grid, alpha, domain=ellipse, boundary_correction=corrected)
        return fl.solve_poisson(A, "cos(2*x + y)").u

    fine = solve(2048, True)
    errors = [u - resample(fine, u.grid) for u in (solve(256, False), solve(256, True))]
    return [{"max": error.norm("max"), "l2": error.norm()} for error in errors]


def _square_order(alpha: float) -> str:
    grids = [fl.Grid([(-1, 1)] * 2, n) for n in (128, 256, 512)]
    operators = [fl.FractionalLaplacian(grid, alpha, boundary_correction=True) for grid in grids]
    u = [fl.solve_poisson(A, 1.0, rtol=1e-10).u for A in operators]
    first, second = ((u[k] - resample(u[k + 1], grids[k])).norm() for k in (0, 1))
    return f"order {math.log2(first / second):.2f}, last difference {second:.1e}"


def _draw_disc(folder: Path) -> None:
    sizes, errors, times = (32, 64, 128, 256, 512, 1024), {}, {}
    for alpha in ALPHAS:
        for corrected in (False, True):
            runs = [partial(on_ball, 2, n, alpha, corrected) for n in sizes]
            errors[alpha, corrected] = [run().errors["l2"] for run in runs]
            times[alpha, corrected] = race(runs, rounds=1)
    if WORLD.rank:
        return
    names, steps = {False: "plain", True: "corrected"}, [2 / n for n in sizes]
    panels = {
        f"The disc, {name}": {f"α = {alpha}": (steps, errors[alpha, corrected]) for alpha in ALPHAS}
        for corrected, name in names.items()
    }
    draw_curves(panels, folder / "correction.png", size="2-norm of the error")
    figure = style.new_figure(6, 4.2)
    axes = figure.subplots()
    for (alpha, corrected), curve in errors.items():
        line = f"C{ALPHAS.index(alpha)}o{'-' if corrected else '--'}"
        axes.loglog(times[alpha, corrected], curve, line, label=f"α = {alpha}, {names[corrected]}")
    axes.set(xlabel="wall time, s", ylabel="2-norm of the error", title="The disc, n = 32 to 1024")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    style.save(figure, folder / "error-time.png")
