"""Starts a benchmark's MPI job from the driver, which has no MPI of its own."""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]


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
