"""Checks an installation against closed forms and against the paper."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from fraclap_mpi.equations.eigen import solve_eigen
from fraclap_mpi.equations.poisson import solve_poisson
from fraclap_mpi.equations.reaction_diffusion import solve_reaction_diffusion
from fraclap_mpi.files import atomic, system
from fraclap_mpi.grid.domain import Region
from fraclap_mpi.grid.geometry.shapes import Ball
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.laplacian import FractionalLaplacian
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.pictures.curves import Curves, draw_curves, observed_order
from fraclap_mpi.studies import exact, paper, tables
from fraclap_mpi.studies.checks import Check, Cubes, on_cubes

_ALPHA = 1.5
# For α = 1.5, by Rayleigh–Ritz in the basis of Dyda, Kuznetsov and Kwaśnicki.
_DISC_EIGENVALUE = 3.2759375


def quick() -> Iterator[Check]:
    yield from _closed_forms()
    yield from paper.table_5(largest_n=128)


def full(folder: Path) -> Iterator[Check]:
    """Also writes tables.csv, tables.md and two plots."""
    world, done = MPI.COMM_WORLD, []
    on_root(world, lambda: system.make_folder(folder))
    for part in (_closed_forms(), paper.tables_1_to_4(), paper.table_5(1024), _orders(folder)):
        for check in part:
            done.append(check)
            yield check
    on_root(world, lambda: _write_tables(done, folder))


def _closed_forms() -> Iterator[Check]:
    for ndim, n in ((2, 96), (3, 48)):
        yield from on_cubes(ndim, n, partial(_gaussian, n), reach=6.0)
    yield on_cubes(2, 128, partial(_disc, "a Ball", Ball((0, 0), 1)))
    yield on_cubes(2, 128, partial(_disc, "a formula", "x^2 + y^2 < 1"))
    yield on_cubes(2, 32, _far_field, reach=1.5)
    yield on_cubes(2, 48, _spectral, reach=6.0)
    yield on_cubes(2, 48, _time_order, reach=6.0)
    if importlib.util.find_spec("slepc4py"):
        yield on_cubes(2, 128, _eigenvalue)


def _gaussian(n: int, cube: Cubes) -> list[Check]:
    (u, image), errors, centres = exact.gaussian(_ALPHA), [], []
    for grid in (cube(n), cube(2 * n)):
        ours = FractionalLaplacian(grid, _ALPHA, planning="repeatable") @ grid.field(u)
        expected = grid.field(image)
        errors.append((ours - expected).norm("max"))
        centres.append(ours.max())
    name, extrapolated = f"Gaussian in {grid.ndim}D", (4 * centres[1] - centres[0]) / 3
    return [
        Check(f"{name}: centre, extrapolated to h = 0", extrapolated, expected.max(), 1e-3),
        Check(f"{name}: order in h", math.log2(errors[0] / errors[1]), 2, 0.05),
    ]


def _disc(kind: str, domain: Region, cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(128), _ALPHA, domain=domain, boundary_correction=True)
    u, f = exact.on_unit_ball(_ALPHA)
    ours, expected = solve_poisson(A, f).u.norm(), A.grid.field(u).norm()
    return Check(f"Corrected disc as {kind}: 2-norm of u", ours, expected, 5e-4)


def _far_field(cube: Cubes) -> Check:
    u, f = exact.slowly_decaying(_ALPHA)
    solutions = (
        solve_poisson(FractionalLaplacian(cube(n), _ALPHA), f, far_field=u) for n in (32, 64)
    )
    coarse, fine = ((s.u - s.u.grid.field(u)).norm("max") for s in solutions)
    return Check("Data in all of space: order in h", math.log2(coarse / fine), 2, 0.05)


def _spectral(cube: Cubes) -> Check:
    A, (u, image) = (
        FractionalLaplacian(cube(48), _ALPHA, stencil="spectral"),
        exact.gaussian(_ALPHA),
    )
    ours, expected = (A @ A.grid.field(u)).max(), A.grid.field(image).max()
    return Check("Spectral stencil: the Gaussian's centre", ours, expected, 1e-11)


def _eigenvalue(cube: Cubes) -> Check:
    A = FractionalLaplacian(cube(128), _ALPHA, domain=Ball((0, 0), 1), boundary_correction=True)
    value = float(solve_eigen(A, 1, rtol=1e-6).values[0])
    return Check("Smallest eigenvalue of the disc", value, _DISC_EIGENVALUE, 2e-4)


def _time_order(cube: Cubes) -> Check:
    """u = cos(t)·exp(−r²), with the source that makes it exact in space."""
    A = FractionalLaplacian(cube(48), _ALPHA)
    shape = A.grid.field(exact.gaussian(_ALPHA)[0])
    image = A @ shape

    def reaction(u: Array, t: float) -> Array:
        source = math.cos(t) * image.local - math.sin(t) * shape.local
        return source + (math.cos(t) * shape.local) ** 2 - u**2

    def error(dt: float) -> float:
        u = solve_reaction_diffusion(A, shape, reaction, dt=dt, end=1.0, rtol=1e-10).u
        return (u - math.cos(1.0) * shape).norm("max")

    return Check("Crank-Nicolson: order in dt", math.log2(error(0.1) / error(0.05)), 2, 0.02)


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
