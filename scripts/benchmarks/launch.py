"""Starts a benchmark's MPI job from the driver, which has no MPI of its own."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]
HOSTS = Path(__file__).parents[1] / "hosts"


def mpirun(ranks: int, *arguments: object, options: tuple[str, ...] = ()) -> str:
    # Unbound, since `timing` does the pinning: SciPy's two workers need both cores.
    command = ["mpirun", "--bind-to", "none", *options, "-n", ranks, sys.executable, *arguments]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, timeout=3600)
    done.check_returncode()
    return done.stdout


def program(module: str, function: str) -> str:
    """Prints the function's rows. Its argument is the folder for results."""
    return (
        f"import fraclap_mpi, json, pathlib, sys; from benchmarks import {module}, timing; "
        f"rows = list({module}.{function}(pathlib.Path(sys.argv[1]))); "
        "timing.WORLD.rank or print(json.dumps(rows))"
    )


def on_two_ranks(module: str, function: str) -> Callable[[Path], Rows]:
    return lambda folder: json.loads(mpirun(2, "-c", program(module, function), folder))


@contextlib.contextmanager
def two_hosts(folder: Path) -> Iterator[Callable[..., Rows]]:
    """Start the hosts of scripts/hosts, and yield a function that returns a job's rows.

    That takes the module, the function, places such as "a:2,b:2", and the link's rate in Mbit/s or
    None. The job finds the rate in the variable LINK_MBIT.
    """
    with tempfile.TemporaryDirectory() as scratch:
        hosts = f"{scratch}/hosts"

        def job(module: str, function: str, places: str, mbit: int | None = None) -> Rows:
            subprocess.run([HOSTS, "limit", hosts, f"{mbit}mbit" if mbit else "off"], check=True)
            options = ["-x", "PYTHONPATH", "-x", f"LINK_MBIT={mbit or 0}"]
            options += ["--mca", "mpi_yield_when_idle", "1"]  # the hosts share the cores
            command = [sys.executable, "-c", program(module, function), str(folder)]
            launch = [str(HOSTS), "mpirun", hosts, places, *options]
            return json.loads(subprocess.check_output([*launch, *command], timeout=600))

        subprocess.run([HOSTS, "start", hosts], check=True)
        try:
            yield job
        finally:
            subprocess.run([HOSTS, "stop", hosts], check=True)
