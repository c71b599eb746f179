"""A matvec on two hosts, over links on which the exchange takes about as long as the work."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.launch import Rows, program

HOSTS = Path(__file__).parents[1] / "hosts"
N = 2048


def overlap(folder: Path) -> Rows:
    with tempfile.TemporaryDirectory() as scratch:
        hosts = f"{scratch}/hosts"

        def job(function: str) -> Rows:
            ranks = [
                HOSTS,
                "mpirun",
                hosts,
                "a:1,b:1",
                "-x",
                "PYTHONPATH",
                "-x",
                "FRACLAP_SHARED_MEMORY",
            ]
            command = [*ranks, sys.executable, "-c", program("link", function), folder]
            environment = {**os.environ, "FRACLAP_SHARED_MEMORY": "0"}
            return json.loads(subprocess.check_output(command, env=environment, timeout=600))

        subprocess.run([HOSTS, "start", hosts], check=True)
        try:
            matching, rows = job("matching_rate")[0]["mbit"], []
            for rate in ("off", f"{matching:.0f}mbit", f"{matching / 3:.0f}mbit"):
                subprocess.run([HOSTS, "limit", hosts, rate], check=True)
                rows += [{**row, "limit": rate} for row in job("against_the_longer")]
            return rows
        finally:
            subprocess.run([HOSTS, "stop", hosts], check=True)


def _contenders() -> tuple[list[Any], int]:
    """The matvec, its work with no exchange and its exchange with no work, and a rank's bytes."""
    from benchmarks import speed
    from fraclap_mpi.operator import footprint
    from fraclap_mpi.operator.laplacian import discrete_operator
    from fraclap_mpi.transforms.compiled import axis

    whole, work, exchange = (speed.product(2, N) for _ in range(3))
    filters = [discrete_operator(task.func.__self__)._convolution for task in (work, exchange)]
    for each, keeps_work in zip(filters, (True, False), strict=True):
        is_work = (getattr(call, "__module__", "") == axis.__name__ for call in each._calls)
        each._calls = [
            call for call, kind in zip(each._calls, is_work, strict=True) if kind == keeps_work
        ]
    filters[1]._rows = lambda *_: None
    grid = speed.cube(2, N)
    return [whole, work, exchange], footprint.traffic(grid.decomposition, 0, "compiled")[1]


def matching_rate(_folder: Path) -> Iterator[dict[str, Any]]:
    from benchmarks.timing import race

    tasks, size = _contenders()
    yield {"mbit": 8 * size / race(tasks[1:2], 9)[0] / 1e6}


def against_the_longer(_folder: Path) -> Iterator[dict[str, Any]]:
    from benchmarks.timing import laps, ratio

    whole, work, exchange = laps(_contenders()[0], 11)
    yield ratio("exchange / work", exchange, work)
    yield ratio(f"matvec / the longer, {N}^2", whole, list(map(max, work, exchange)))
