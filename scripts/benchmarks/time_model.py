"""The times that `fraclap plan` predicts, against measured ones.

The model's constants are taken from `one_node`. `two_nodes` is the independent check.
"""

import os
import statistics
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.launch import Rows, two_hosts

RATES = (300, 1000, 3000)  # in Mbit/s
# A guess for TCP between two processes. These messages are so large that it hardly counts.
LATENCY = 2e-5
Row = dict[str, Any]


def one_node(_folder: Path) -> Iterator[Row]:
    from fraclap_mpi.transforms.compiled import library

    for width in library.widths():
        with mock.patch.dict(os.environ, FRACLAP_VECTOR_BYTES=str(width)):
            for ndim, n in ((2, 2048), (3, 160)):
                yield {**_matvec(1, ndim, n), "vector bytes": width}
    for ndim, n in ((2, 2048), (3, 160)):
        yield _matvec(1, ndim, n, engine="fftw")
        yield _iteration(1, ndim, n)


def two_nodes(folder: Path) -> Rows:
    with two_hosts(folder) as job:
        rows = [row for mbit in RATES for row in job("time_model", "slabs", "a:1,b:1", mbit)]
        return rows + [
            row for mbit in RATES for row in job("time_model", "pencils", "a:2,b:2", mbit)
        ]


def slabs(_folder: Path) -> Iterator[Row]:
    yield _matvec(2, 2, 1280)
    yield _matvec(2, 3, 120)
    yield _matvec(2, 2, 1024, engine="fftw")
    yield _iteration(2, 2, 768)


def pencils(_folder: Path) -> Iterator[Row]:
    yield _matvec(2, 3, 128, "pencil")
    yield _matvec(2, 2, 1280)


def _matvec(nodes: int, ndim: int, n: int, kind: str = "slab", engine: str = "compiled") -> Row:
    from benchmarks.timing import laps

    A, job = _operator_and_job(nodes, ndim, n, kind, engine)
    (times,) = laps([partial(A.apply, A.grid.field("cos(x)"), A.grid.field())], 5)
    return _row(f"matvec, {n}^{ndim}, {kind}s, {engine}", job, job.product_time().total, times)


def _iteration(nodes: int, ndim: int, n: int) -> Row:
    """An iteration's time is what a tight tolerance adds to a loose one, for each further one."""
    import fraclap_mpi as fl
    from benchmarks.timing import laps

    A, job = _operator_and_job(nodes, ndim, n, "slab", "compiled")
    counts = {}

    def solve(rtol: float) -> None:
        counts[rtol] = fl.solve_poisson(A, 1.0, rtol=rtol, preconditioner="sine").iterations

    loose, tight = laps([partial(solve, 0.5), partial(solve, 1e-7)], 3)
    times = [(t - s) / (counts[1e-7] - counts[0.5]) for s, t in zip(loose, tight, strict=True)]
    return _row(f"iteration, {n}^{ndim}", job, job.iteration_time(), times)


def _operator_and_job(nodes: int, ndim: int, n: int, kind: str, engine: str) -> tuple[Any, Any]:
    """An operator on all ranks, and the model of its job with a core for each rank."""
    import fraclap_mpi as fl
    from fraclap_mpi.studies.cluster import Cluster
    from fraclap_mpi.studies.time_model import Job

    grid = fl.Grid([(-1, 1)] * ndim, n, decomposition=kind)
    rate = int(os.environ["LINK_MBIT"]) * 1e6 / 8 if nodes > 1 else float("inf")
    cluster = Cluster(nodes, grid.comm.size // nodes, rate, LATENCY)
    job = Job.on(cluster, grid.shape, grid.comm.size, kind, engine)
    return fl.FractionalLaplacian(grid, 1.5, engine=engine), job


def _row(what: str, job: Any, predicted: float, times: Sequence[float]) -> Row:
    low, middle, high = statistics.quantiles([predicted / t for t in times], method="inclusive")
    row = {"what": what, "ranks": job.split.ranks, "ms": round(1e3 * statistics.median(times), 1)}
    row |= {"model / measured": round(middle, 2), "spread": f"{low:.2f}-{high:.2f}"}
    if job.cluster.nodes > 1:
        row |= {"Mbit/s": round(8e-6 * job.cluster.link_rate), "limit": job.product_time().limit}
    return row
