"""What the further equations and operators cost: iterations, products and time."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import fraclap_mpi as fl
from benchmarks import released, timing
from fraclap_mpi.operator.laplacian import discrete_operator

Rows = Iterator[dict[str, Any]]
SIZES = (128, 256, 512, 1024)
OPERATORS: dict[str, dict[str, Any]] = {
    "tempering = 5": {"alpha": 1.2, "tempering": 5},
    "horizon = 0.2": {"alpha": 1.2, "horizon": 0.2},
    "κ = 10^(sin πx·cos πy)": {"alpha": 1.2, "coefficient": "10^(sin(pi*x)*cos(pi*y))"},
    "α = 1.05 + 0.85·sin πx·sin πy": {"alpha": "1.05 + 0.85*sin(pi*x)*sin(pi*y)"},
    "α = 1.9 in a disc, and 0.2 around it": {"alpha": "1.9 if hypot(x, y) < 0.5 else 0.2"},
    "α = 0.2, 1 and 1.9 in three parts": {"alpha": "1.9 if x > 0.3 else 0.2 if y > 0 else 1"},
    "κ = 100 in a disc, and 1 around it": {
        "alpha": 1.2,
        "coefficient": "1 + 99*(hypot(x, y) < 0.5)",
    },
}


def cube(n: int, reach: float = 1.0, ndim: int = 2, **keys: Any) -> fl.FractionalLaplacian:
    return fl.FractionalLaplacian(fl.Grid([(-reach, reach)] * ndim, n), **keys)


def operators(_folder: Path) -> Rows:
    """Iterations to 1e-8 for f = 1, and a matvec's time over the plain one's at the largest n."""
    plain = cube(SIZES[-1], alpha=1.2)
    u, out = plain.grid.field("noise(1)"), plain.grid.field()
    for name, keys in OPERATORS.items():
        row: dict[str, Any] = {"operator": name}
        for n in SIZES:
            A = cube(n, **keys)
            row[f"n = {n}"] = fl.solve_poisson(A, 1).iterations
        times = timing.laps([partial(each.apply, u, out) for each in (A, plain)], rounds=15)
        cost = timing.ratio(name, *times)
        yield {
            **row,
            "stencils": discrete_operator(A).stencil_count,
            "matvec": cost["ratio"],
            "spread": cost["spread"],
        }


def iterations(_folder: Path) -> Rows:
    """Products in all, or for each step and species."""

    def example(name: str, n: int, **keys: Any) -> float:
        path = resources.files("fraclap_mpi.examples") / f"{name}.toml"
        result: Any = fl.run_case(str(path), overrides={"grid.n": n, **keys})
        products = result.diagnostics["operator_applications"][1:].mean()
        return round(products / len(result.species or "u"), 1)

    def products(solve: Any, n: int, *data: Any, **keys: Any) -> int:
        A = cube(n, 6, alpha=1.5)
        solve(A, *data, **keys)
        return A.applications

    source = "exp(-x^2 - (y - 1)^2)"
    problems = {
        "wave-packet, a fixed step": partial(
            example, "wave-packet", **{"time.end": 0.1, "time.tolerance": 0}
        ),
        "Poisson, V = r²": lambda n: products(fl.solve_poisson, n, source, potential="x^2 + y^2"),
        "Poisson, V = −0.5": lambda n: products(fl.solve_poisson, n, source, potential=-0.5),
        "3 eigenvalues, V = r²": lambda n: products(fl.solve_eigen, n, 3, potential="x^2 + y^2"),
        "the ground state": lambda n: products(
            fl.solve_steady, n, "3*exp(-(x^2 + y^2)/2)", "u^2 - u"
        ),
    }
    for name, count in problems.items():
        yield {"products": name, **{f"n = {n}": count(n) for n in SIZES[:3]}}


def _solve_with_jump(package: Any, n: int, alpha: float, coefficient: str) -> int:
    """Solve Poisson's equation with f = 1 on the square, and return the iterations."""
    A = package.FractionalLaplacian(package.Grid([(-1, 1)] * 2, n), alpha, coefficient=coefficient)
    return int(package.solve_poisson(A, 1).iterations)


def _step_on_disc(package: Any, n: int, is_corrected: bool, **steps: float) -> int:
    """Follow a forced Allen–Cahn equation with α = 1.9 on the disc, and return the products."""
    grid, disc = package.Grid([(-1, 1)] * 2, n), package.Ball((0, 0), 1)
    A = package.FractionalLaplacian(grid, 1.9, domain=disc, boundary_correction=is_corrected)
    package.solve_reaction_diffusion(A, 0, "u - u^3 + 1 + x*sin(5*t)", **steps)
    return int(A.applications)


def _against_release(what: str, solve: Callable[[Any], int]) -> dict[str, Any]:
    """Compare the count that `solve` returns, and its time with set-up, with the release's."""
    counts = {}

    def run(name: str, package: Any) -> None:
        counts[name] = solve(package)

    tasks = [partial(run, "released", released.load()), partial(run, "count", fl)]
    return timing.ratio(what, *timing.laps([*tasks], rounds=2)) | counts


def preconditioners(_folder: Path) -> Rows:
    """Iterations where κ jumps, and products of time steps on a disc, against the release.

    The ratio is the release's time over this version's. Products within multigrid do not count.
    """
    logging.disable(logging.WARNING)  # the long fixed steps are inaccurate on purpose
    inclusion = OPERATORS["κ = 100 in a disc, and 1 around it"]
    for n in SIZES:
        yield _against_release(f"κ jumps, n = {n}", partial(_solve_with_jump, n=n, **inclusion))
    for what, n, steps in [
        ("3 steps of 1e-5", 768, {"dt": 1e-5, "end": 3e-5}),
        ("3 steps of 0.1", 768, {"dt": 0.1, "end": 0.3}),
        ("adaptive steps", 384, {"dt": 1e-3, "end": 1, "tolerance": 1e-2}),
    ]:
        for is_corrected, disc in [(False, "disc"), (True, "corrected disc")]:
            solve = partial(_step_on_disc, n=n, is_corrected=is_corrected, **steps)
            yield _against_release(f"{what}, {disc}, n = {n}", solve)
    logging.disable(logging.NOTSET)
