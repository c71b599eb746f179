"""What a flow and closed walls cost: iterations, and the time of a product."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fraclap_mpi as fl
from benchmarks import timing
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.operator.drift.operator import with_flow
from fraclap_mpi.operator.laplacian import discrete_operator

Rows = Iterator[dict[str, Any]]
SIZES = (128, 256, 512, 1024)
FLOWS: dict[str, list[Any]] = {
    "−3·(x, y)": ["-3*x", "-3*y"],
    "(10, −4.6)": [10, -4.6],
    "(4x − 16x³, −3y)": ["4*x - 16*x^3", "-3*y"],
    "10·(−y, x)": ["-10*y", "10*x"],
}


def cube(n: int, alpha: float, ndim: int = 2, **keys: Any) -> fl.FractionalLaplacian:
    return fl.FractionalLaplacian(fl.Grid([(-1, 1)] * ndim, n), alpha, **keys)


def iterations(_folder: Path) -> Rows:
    """Iterations to 1e-8 on the square: for f = 1 with a drift, and for f = x with no flux."""
    logging.disable(logging.WARNING)  # that the solution has the mean zero
    for alpha in (0.5, 1, 1.5):
        operators = {f"n = {n}": cube(n, alpha) for n in SIZES}
        for name, b in FLOWS.items():
            counts = {n: fl.solve_poisson(A, 1, drift=b).iterations for n, A in operators.items()}
            yield {"problem": f"drift {name}", "α": alpha, **counts}
    for name, domain in (("square", None), ("disc", fl.Ball((0, 0), 1))):
        for alpha in (0.5, 1.5, 2):
            operators = {
                f"n = {n}": cube(n, alpha, domain=domain, boundary="no-flux") for n in SIZES
            }
            counts = {n: fl.solve_poisson(A, "x").iterations for n, A in operators.items()}
            yield {"problem": f"no flux, {name}", "α": alpha, **counts}
    logging.disable(logging.NOTSET)


def products(_folder: Path) -> Rows:
    """The time of a product with a drift, or with no flux, over that of a plain one."""
    for engine in ("compiled", "fftw"):
        for ndim, n in ((2, 1024), (3, 128)):
            plain = discrete_operator(cube(n, 1.5, ndim, engine=engine))
            others = {
                "drift": with_flow(plain, FlowData([f"-3*{x}" for x in "xyz"[:ndim]])),
                "no flux": discrete_operator(cube(n, 1.5, ndim, engine=engine, boundary="no-flux")),
            }
            u, out = plain.grid.field("noise(1)").local, np.empty(plain.grid.local_shape)
            for name, other in others.items():
                other.build()
                times = timing.laps([partial(K.multiply, u, out) for K in (other, plain)], 15)
                yield timing.ratio(f"{name}, {n}^{ndim}, {engine}", *times)
