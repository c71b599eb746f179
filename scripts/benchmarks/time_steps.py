"""Work and wall time for a given error in time: against the last release, and against SciPy."""

import math
from collections.abc import Iterator
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp

import fraclap_mpi as fl
from benchmarks import released
from benchmarks.timing import WORLD, laps, ratio, seconds
from fraclap_mpi.cases.case import Case
from fraclap_mpi.plotting import style

Rows = Iterator[dict[str, Any]]
ERROR = 1e-4
DISC = {
    "grid.n": 128,
    "alpha": 1.5,
    "domain.shape": "ball",
    "domain.radius": 0.45,
    "domain.boundary_correction": True,
    "problem.initial": "tanh((0.42 - hypot(x - 0.5, y - 0.5))/delta) * cos(6*x)",
    "time.end": 0.03,
}
# A bundled example, and the keys that are changed in it.
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "bubbles, n = 96": ("bubbles-2d", {"grid.n": 96}),
    "bubbles, n = 256": ("bubbles-2d", {"grid.n": 256}),
    "bubbles, n = 1024": ("bubbles-2d", {}),
    "Fisher–KPP, n = 200": ("fisher-kpp", {"grid.n": 200}),
    "coarsening, n = 128": ("spinodal", {"grid.n": 128, "domain.boundary_correction": False}),
    "Gray–Scott, n = 128": ("gray-scott", {"grid.n": 128, "time.end": 1200}),
    "corrected disc, n = 128": ("bubbles-2d", DISC),
    "wave packet, n = 96": ("wave-packet", {"grid.n": 96, "time.end": 4}),
}


def case_of(name: str, package: Any = fl) -> tuple[str, dict[str, Any]]:
    example, keys = PROBLEMS[name]
    return str(resources.files(f"{package.__name__}.examples") / f"{example}.toml"), keys


def solve(name: str, stepping: dict[str, float], package: Any = fl, comm: Any = WORLD) -> Any:
    path, keys = case_of(name, package)
    return package.run_case(path, overrides={**keys, **stepping}, comm=comm)


def state(result: Any) -> np.ndarray:
    return np.array([u.gather() for u in (result.species or {"u": result.u}).values()])


def _tuned(name: str, package: Any, key: str, value: float, power: float, exact: Any) -> Any:
    """Find the value of a key that gives the error, which goes roughly like a power of it.

    Return the key with its value, the error and the products. The error may end up a fifth too
    large for the release, and only too small for this version.
    """
    slack = (0.7, 1.0) if package is fl else (1.0, 1.2)
    fixed = {"time.tolerance": 0} if key == "time.dt" and "wave" not in name else {}
    for _ in range(5):
        result = solve(name, stepping := {**fixed, key: value}, package)
        error = float(np.abs(state(result) - exact).max())
        if slack[0] <= error / ERROR <= slack[1] or (
            package is fl and value >= 1e-2 > ERROR > error
        ):
            break
        value = min(
            value * (np.mean(slack) * ERROR / error) ** (1 / power),
            1e-2 if key != "time.dt" else math.inf,
        )
    while package is fl and error > ERROR:  # the error need not fall smoothly with the tolerance
        result = solve(name, stepping := {key: 0.7 * stepping[key]})
        error = float(np.abs(state(result) - exact).max())
    return stepping, error, int(result.diagnostics["operator_applications"].sum())


def against_release(_folder: Path) -> Rows:
    """The release takes fixed or adaptive steps, whichever needs fewer products."""
    last = released.load()
    for name in list(PROBLEMS)[1:]:  # the smallest is for SciPy, whose steps shrink like h^α
        exact = state(solve(name, {"time.tolerance": 1e-8}))
        ours = _tuned(name, fl, "time.tolerance", 1e-3, 1, exact)
        dt = Case.read(case_of(name)[0])["time.dt"] if "Gray" not in name else 1.0
        ways = [_tuned(name, last, "time.dt", dt / 4, 2, exact)]
        if "wave" not in name:
            ways.append(_tuned(name, last, "time.tolerance", 1e-6, 2 / 3, exact))
        theirs = min((way for way in ways if way[1] < 2 * ERROR), key=lambda way: way[2])
        times = laps([partial(solve, name, theirs[0], last), partial(solve, name, ours[0])], 3)
        yield {
            **ratio(name, *times),
            "release's steps": "adaptive" if theirs[0].get("time.tolerance") else "fixed",
            "errors": f"{theirs[1]:.1e} and {ours[1]:.1e}",
            "matvecs": f"{theirs[2]} and {ours[2]}",
            "matvec ratio": round(theirs[2] / ours[2], 1),
        }


def _by_scipy(name: str, method: str, tolerance: float) -> np.ndarray:
    """SciPy's explicit pairs on this operator. Its implicit methods would need the dense matrix."""
    case = Case.read(*case_of(name))
    grid = fl.Grid(case["grid.box"], case["grid.n"], comm=MPI.COMM_SELF)
    A = fl.FractionalLaplacian(grid, case["alpha"], stencil=case["stencil"])
    start = grid.field(case.source("problem.initial"))
    background, product = case["domain.far_field"], start.copy()
    potential = grid.field(case.source("problem.potential") or 0).local

    def rate(_time: float, flat: np.ndarray) -> np.ndarray:
        u = flat.reshape(grid.shape)
        diffusion = A.apply(fl.Field(grid, u - background), product).local
        if case["equation"] == "schrodinger":
            frequency = potential + case["problem.interaction"] * (u.real**2 + u.imag**2)
            return (-1j * (diffusion + frequency * u)).ravel()
        if case["equation"] == "allen-cahn":
            return (u * (1 - u * u) / case["problem.delta"] ** case["alpha"] - diffusion).ravel()
        return (u * (1 - u) - diffusion).ravel()

    end = case["time.end"]
    bounds = {"rtol": tolerance, "atol": tolerance / 100}
    with np.errstate(all="ignore"):
        found = solve_ivp(rate, (0, end), start.local.ravel(), method, [end], **bounds)
    return found.y.reshape(grid.shape) if found.success else np.full(grid.shape, np.nan)


def against_scipy(folder: Path) -> Rows:
    """Error against wall time on one rank, with the picture `work-precision.png`."""
    names = ["bubbles, n = 96", "Fisher–KPP, n = 200", "wave packet, n = 96"]
    if WORLD.rank > 0:
        seconds(None)
        return
    figure = style.new_figure(12, 3.9)
    for name, axes in zip(names, figure.subplots(1, 3, sharey=True), strict=True):
        exact = _by_scipy(name, "DOP853", 1e-13)
        contenders = {
            "fraclap-mpi": lambda tolerance, name=name: state(
                solve(name, {"time.tolerance": tolerance}, comm=MPI.COMM_SELF)
            ),
            **{f"SciPy's {m}": partial(_by_scipy, name, m) for m in ("RK45", "DOP853")},
        }
        for label, integrate in contenders.items():
            rows = [_timed(integrate, tolerance, exact) for tolerance in 10.0 ** -np.arange(2, 9)]
            axes.loglog([r["seconds"] for r in rows], [r["error"] for r in rows], "o-", label=label)
            yield from ({"problem": name, "method": label, **row} for row in rows)
        axes.set(title=name, xlabel="wall time in seconds")
    figure.axes[0].set_ylabel("largest error at the end")
    figure.axes[0].legend()
    style.save(figure, folder / "work-precision.png")
    seconds(None)


def _timed(integrate: Any, tolerance: float, exact: np.ndarray) -> dict[str, float]:
    times = []
    for _ in range(2):
        start = MPI.Wtime()
        error = np.abs(integrate(tolerance) - exact).max()
        times.append(MPI.Wtime() - start)
        if times[0] > 0.5:
            break
    return {"tolerance": tolerance, "error": float(f"{error:.2e}"), "seconds": round(min(times), 3)}


def ring(_folder: Path) -> Rows:
    """The time of many species that each react with their neighbours, over that of three."""
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, 128), 1.5)

    def run(count: int, tolerance: float | None) -> None:
        species = {
            f"s{k}": {
                "initial": f"(1 + cos({k % 3}*x))*(1 - x^2)*(1 - y^2)",
                "reaction": f"s{(k - 1) % count}*(1 - s{k}) - s{k}*s{(k + 1) % count}",
            }
            for k in range(count)
        }
        fl.solve_reaction_diffusion(A, species=species, dt=0.01, end=0.2, tolerance=tolerance)

    for steps, tolerance in (("fixed", None), ("adaptive", 1e-4)):
        times = laps([partial(run, count, tolerance) for count in (30, 3)], 5)
        yield ratio(f"30 species / 3, {steps} steps", *times)
