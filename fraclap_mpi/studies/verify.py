"""Verifies an installation against closed forms and against Duo and Zhang's paper."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.plotting.curves import Curves, draw_curves, observed_order
from fraclap_mpi.storage import atomic, file_system
from fraclap_mpi.studies import (
    closed_forms,
    inverse_checks,
    paper,
    tables,
    transport_checks,
    wave_checks,
)
from fraclap_mpi.studies.checks import Check


def quick_checks() -> Iterator[Check]:
    """Yield the checks against closed forms and the coarse grids of Table 5. Collective."""
    yield from closed_forms.checks()
    yield from transport_checks.checks()
    yield from wave_checks.checks()
    yield from inverse_checks.checks()
    yield from paper.table_5(largest_n=128)


def full_checks(folder: Path) -> Iterator[Check]:
    """Yield all checks, and write tables.csv, tables.md and two plots into a folder. Collective."""
    on_root(MPI.COMM_WORLD, lambda: file_system.make_folder(folder))
    published = chain(paper.tables_1_to_4(), paper.table_5(1024))
    done = []
    exact = chain(
        closed_forms.checks(),
        transport_checks.checks(full=True),
        wave_checks.checks(),
        inverse_checks.checks(),
    )
    for check in chain(exact, published, _check_orders(folder)):
        done.append(check)
        yield check
    on_root(MPI.COMM_WORLD, lambda: _write_tables(done, folder))


def _check_orders(folder: Path) -> Iterator[Check]:
    """Check and plot the operator's order in h: 2 for the splitting parameter γ = 2, else 2 − α."""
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
        errors_by_gamma = paper.operator_errors(2, alpha, gammas, sizes, 4096)
        for gamma, errors in zip(gammas, errors_by_gamma, strict=True):
            curves[f"γ = {gamma}"] = steps, errors
            order, expected = observed_order(steps, errors), 2 if gamma == 2 else 2 - alpha
            yield Check(f"Order for alpha = {alpha}, gamma = {gamma}", order, expected, 0.1)
        splitting[f"The operator for α = {alpha}"] = curves
    for panels, name in ((second_order, "second-order.png"), (splitting, "splitting.png")):
        on_root(MPI.COMM_WORLD, partial(draw_curves, panels, folder / name, size="largest error"))


def _write_tables(checks: list[Check], folder: Path) -> None:
    """Write the checks to tables.csv and tables.md, with those of one table together."""
    rows = []
    for check in sorted(checks, key=lambda check: check.name.split(",")[0]):
        values = {"ours": check.computed, "expected": check.expected}
        rows.append({"check": check.name, **values, "off_by_percent": 100 * check.deviation})
    tables.write_csv(folder / "tables.csv", rows)
    atomic.write_text(folder / "tables.md", tables.as_text(rows) + "\n")
