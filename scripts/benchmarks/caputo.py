"""Caputo's derivative: the error from rough data, and the cost of long runs."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import integrate

import fraclap_mpi as fl
from benchmarks.timing import on_ranks, ratio, seconds
from fraclap_mpi.storage.hdf5 import open_file

Rows = Iterator[dict[str, Any]]


def mittag_leffler(order: float, rates: np.ndarray) -> np.ndarray:
    """E_β(−λ), as the integral of exp(−(λ·x)^(1/β)) against a rational density on x > 0."""
    angle = order * np.pi

    def integrand(x: float) -> np.ndarray:
        exponent = np.minimum(rates * x, 1e3**order) ** (1 / order)
        return np.exp(-exponent) / (1 + 2 * x * np.cos(angle) + x**2)

    edges = np.geomspace(1e-6, 1e3, 10)
    value = integrate.quad_vec(integrand, 0, 1e4, epsabs=1e-13, points=edges)[0]
    return np.asarray(np.sin(angle) / angle * value)


def accuracy(_folder: Path) -> Rows:
    """200 steps to t = 1 on a square, against the matrix's eigenvectors, for five sets of noise."""
    grid = fl.Grid([(-1, 1), (-1, 1)], n=16, comm=MPI.COMM_SELF)
    A = fl.FractionalLaplacian(grid, 1.5)
    columns = [A.apply(unit.reshape(grid.shape)).gather().ravel() for unit in np.eye(grid.size)]
    rates, modes = np.linalg.eigh(columns)
    for order in (0.01, 0.2, 0.5, 0.9, 0.999):
        factors, errors = mittag_leffler(order, rates), []
        for seed in range(5):
            initial = np.random.default_rng(seed).uniform(-1, 1, grid.shape)
            exact = modes @ (factors * (initial.ravel() @ modes))
            u = fl.solve_reaction_diffusion(A, initial, caputo=order, dt=1 / 200, end=1).u
            errors.append(abs(u.gather().ravel() - exact).max() / abs(exact).max())
        yield {"beta": order, "least error": f"{min(errors):.1e}", "largest": f"{max(errors):.1e}"}


def cost(_folder: Path) -> Rows:
    """Ten times the steps on one rank, and the size of the history in the last checkpoint."""

    def solve(steps: int, comm: MPI.Comm, **options: Any) -> Any:
        A = fl.FractionalLaplacian(fl.Grid([(-1, 1)], n=256, comm=comm), 1.5)
        keys = {"caputo": 0.5, "dt": 1e-3, "end": steps * 1e-3, **options}
        return partial(fl.solve_reaction_diffusion, A, "where(abs(x) < 0.5, 1, 0)", **keys)

    tasks = [on_ranks(1, partial(solve, steps)) for steps in (10_000, 1000)]
    seconds(tasks[1])  # to warm up
    long, short = zip(*([seconds(task) for task in tasks] for _ in range(3)), strict=True)
    with tempfile.TemporaryDirectory() as scratch:
        solve(1000, MPI.COMM_SELF, output=scratch)()
        with open_file(max(Path(scratch, "checkpoints").glob("*.h5"))) as file:
            fields = sum(name.startswith("history") for name in file)
    yield {**ratio("10,000 steps over 1,000", long, short), "fields of history": fields}
