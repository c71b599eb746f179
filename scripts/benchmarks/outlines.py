"""The boundary correction on domains without a closed form, and the spectral stencil."""

import math
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

import fraclap_mpi as fl
from benchmarks.speed import BUBBLES
from benchmarks.timing import WORLD, race
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.studies import exact_solutions

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import solids

Row = dict[str, Any]
ROUND = {2: "x^2 + y^2 < 1", 3: "x^2 + y^2 + z^2 < 1"}
TURN = 0.4
TURNED = f"max(abs(x*cos({TURN}) + y*sin({TURN})), abs(y*cos({TURN}) - x*sin({TURN}))) < 1"
L_SHAPE = "x < 0 or y < 0"


def operator(
    ndim: int, n: int, alpha: float, domain: Any, corrected: bool, reach: float = 1
) -> Any:
    grid = fl.Grid([(-reach, reach)] * ndim, n)
    return fl.FractionalLaplacian(
        grid, alpha, domain=domain, boundary_correction=corrected, planning="repeatable"
    )


def on_ball(
    ndim: int, n: int, alpha: float, domain: Any, corrected: bool = True
) -> dict[str, float]:
    u, f = exact_solutions.on_unit_ball(alpha)
    return fl.solve_poisson(operator(ndim, n, alpha, domain, corrected), f, exact=u).errors


def accuracy(folder: Path) -> Iterator[Row]:
    """Errors in the 2-norm."""
    if WORLD.rank == 0:
        solids.write_stl(folder / "ball.stl", solids.sphere(100_000))
        for pixels in (600, 2400):
            drawing = Image.new("1", (pixels, pixels))
            ImageDraw.Draw(drawing).ellipse((0, 0, pixels - 1, pixels - 1), "white")
            drawing.save(folder / f"disc-{pixels}.png")
    WORLD.Barrier()
    for name, ndim, n, domain in (
        ("disc as a formula", 2, 512, ROUND[2]),
        ("disc drawn on 600 pixels", 2, 128, folder / "disc-600.png"),
        ("disc drawn on 600 pixels", 2, 512, folder / "disc-600.png"),
        ("disc drawn on 2400 pixels", 2, 512, folder / "disc-2400.png"),
        ("ball as a formula", 3, 80, ROUND[3]),
        ("ball as 200,000 triangles", 3, 80, folder / "ball.stl"),
    ):
        for alpha in (0.5, 1.0, 1.5, 1.9):
            plain, ours = (on_ball(ndim, n, alpha, domain, c) for c in (False, True))
            closed = on_ball(ndim, n, alpha, fl.Ball([0] * ndim, 1))
            ratios = {f"{norm} / Ball's": round(ours[norm] / closed[norm], 2) for norm in ours}
            yield {**_gain(f"{name}, n = {n}", alpha, plain["l2"], ours["l2"]), **ratios}
    for alpha in (0.5, 1.0, 1.5):
        yield _gain("turned square, n = 512", alpha, *_turned_square(alpha))
        yield _gain(
            "annulus, n = 512 less 1024", alpha, *(_annulus(alpha, c) for c in (False, True))
        )
    for alpha in (0.6, 1.4):
        yield _gain("L-shape's eigenvalue, n = 256", alpha, *_eigenvalue_errors(alpha))


def _gain(case: str, alpha: float, plain: float, corrected: float) -> Row:
    errors = {"plain": f"{plain:.1e}", "corrected": f"{corrected:.1e}"}
    return {"case": case, "alpha": alpha, **errors, "gain": round(plain / corrected, 1)}


def _turned_square(alpha: float) -> Iterator[float]:
    """Against the upright square with its own correction, at n = 2048."""
    from scipy.interpolate import RectBivariateSpline

    fine = fl.solve_poisson(operator(2, 2048, alpha, None, True), 1, rtol=1e-9).u
    axis = fine.grid.axis(0)

    def layer(x: Any, y: Any) -> Any:
        return (np.maximum(1 - x**2, 0) * np.maximum(1 - y**2, 0)) ** (alpha / 2)

    smooth = RectBivariateSpline(axis, axis, fine.gather() / layer(axis[:, None], axis), kx=1, ky=1)

    def reference(x: Any, y: Any) -> Any:
        cos, sin = math.cos(TURN), math.sin(TURN)
        turned = x * cos + y * sin, y * cos - x * sin
        return smooth.ev(*turned) * layer(*turned)

    for corrected in (False, True):
        A = operator(2, 512, alpha, TURNED, corrected, reach=1.5)
        yield fl.solve_poisson(A, 1, exact=reference).errors["l2"]


def _annulus(alpha: float, corrected: bool) -> float:
    ring = partial(
        operator, 2, alpha=alpha, domain="0.4 < hypot(x, y) < 1", corrected=corrected, reach=1.2
    )
    coarse, fine = (fl.solve_poisson(ring(n), 1).u for n in (512, 1024))
    return (coarse - resample(fine, coarse.grid)).norm()


def _eigenvalue_errors(alpha: float) -> list[float]:
    """Relative, against Aitken's limit of the corrected values at n = 256, 512 and 1024."""

    def value(n: int, corrected: bool) -> float:
        return float(
            fl.solve_eigen(operator(2, n, alpha, L_SHAPE, corrected), 1, rtol=1e-6).values[0]
        )

    a, b, c = (value(n, True) for n in (256, 512, 1024))
    limit = c - (c - b) ** 2 / (c - 2 * b + a)
    return [abs(value(256, False) / limit - 1), abs(a / limit - 1)]


def cost(_folder: Path) -> Iterator[Row]:
    """The correction's set-up against the plain solve, and the two stencils on the bubbles."""
    for ndim, n in ((2, 1024), (3, 128)):
        grid = fl.Grid([(-1, 1)] * ndim, n)
        make = partial(fl.FractionalLaplacian, grid, 1.5, domain=ROUND[ndim])
        tasks = [
            make,
            partial(make, boundary_correction=True),
            lambda m=make: fl.solve_poisson(m(), 1),
        ]
        plain, corrected, solve = race(tasks, rounds=5)
        detail = f"{corrected - plain:.3g} s and {solve:.3g} s"
        yield {
            "what": f"correction's set-up / plain solve, {n}^{ndim}",
            "ratio": (corrected - plain) / solve,
            "detail": detail,
        }
    masses = {}

    def bubbles(stencil: str, n: int) -> None:
        A = fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, n), 1.9, stencil=stencil)
        run = fl.solve_allen_cahn(A, BUBBLES, delta=0.03, dt=0.0005, end=0.015, rtol=1e-9)
        masses[n] = run.diagnostics["mass"][-1]

    slow, quick = race([partial(bubbles, "duo-zhang", 1024), partial(bubbles, "spectral", 64)], 2)
    bubbles("spectral", 256)
    off = " and ".join(f"{abs(masses[n] - masses[256]):.1e}" for n in (1024, 64))
    detail = f"{slow:.3g} s and {quick:.3g} s; their masses are {off} from {masses[256]:.7f}"
    yield {
        "what": "bubbles, Duo-Zhang at 1024 / spectral at 64",
        "ratio": slow / quick,
        "detail": detail,
    }
