"""Checks an installation against closed forms and against the paper."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.plotting.curves import Curves, draw_curves, observed_order
from fraclap_mpi.storage import atomic, file_system
from fraclap_mpi.studies import closed_forms, paper, tables
from fraclap_mpi.studies.checks import Check


def quick() -> Iterator[Check]:
    yield from closed_forms.checks()
    yield from paper.table_5(largest_n=128)


def full(folder: Path) -> Iterator[Check]:
    """Also writes tables.csv, tables.md and two plots."""
    world, done = MPI.COMM_WORLD, []
    on_root(world, lambda: file_system.make_folder(folder))
    for part in (
        closed_forms.checks(),
        paper.tables_1_to_4(),
        paper.table_5(1024),
        _orders(folder),
    ):
        for check in part:
            done.append(check)
            yield check
    on_root(world, lambda: _write_tables(done, folder))


def _orders(folder: Path) -> Iterator[Check]:
    """Order 2 for γ = 2, and order 2 − α for any other γ."""
    second_order: dict[str, Curves] = {}
    for ndim, sizes, reference in ((2, (32, 64, 128, 256), 2048), (3, (12, 24, 48), 288)):
        steps, curves = [2 / n for n in sizes], {}
        for alpha in (0.4, 1.0, 1.6):
            (errors,) = paper.operator_errors(ndim, alpha, [2.0], sizes, reference)
            curves[f"α = {alpha}"] = steps, errors
            yield Check(f"Order in {ndim}D, alpha = {alpha}", observed_order(steps, errors), 2, 0.1)
        second_order[f"The operator in {ndim}D"] = curves
    splitting: dict[str, Curves] = {}
    sizes = (128, 256, 512, 1024)
    for alpha, gammas in ((0.7, (1.0, 1.35, 1.8, 2.0)), (1.5, (1.6, 1.75, 1.9, 2.0))):
        steps, curves = [2 / n for n in sizes], {}
        for gamma, errors in zip(
            gammas, paper.operator_errors(2, alpha, gammas, sizes, 4096), strict=True
        ):
            curves[f"γ = {gamma}"] = steps, errors
            order, expected = observed_order(steps, errors), 2 if gamma == 2 else 2 - alpha
            yield Check(f"Order for alpha = {alpha}, gamma = {gamma}", order, expected, 0.1)
        splitting[f"The operator for α = {alpha}"] = curves
    size = "largest error"
    on_root(
        MPI.COMM_WORLD, lambda: draw_curves(second_order, folder / "second-order.png", size=size)
    )
    on_root(MPI.COMM_WORLD, lambda: draw_curves(splitting, folder / "splitting.png", size=size))


def _write_tables(checks: list[Check], folder: Path) -> None:
    rows = [
        {
            "check": c.name,
            "ours": c.ours,
            "expected": c.expected,
            "off_by_percent": 100 * c.deviation,
        }
        for c in sorted(checks, key=lambda check: check.name.split(",")[0])
    ]
    tables.write_csv(folder / "tables.csv", rows)
    atomic.write_text(folder / "tables.md", tables.as_text(rows) + "\n")
