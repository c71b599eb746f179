"""The contents of summary.json."""

from __future__ import annotations

import math
import platform
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.collective import mpi_library
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.species import Species, applications
from fraclap_mpi.storage.hdf5 import load_h5py
from fraclap_mpi.version import __version__

SOLVE_PHASES = ("fft", "communication", "preconditioner", "other")


class Summary:
    """Counts cover the whole run. Times and memory cover the launch that wrote them."""

    def __init__(self, metadata: RunMetadata) -> None:
        self._metadata, self._grid = metadata, metadata.operator.grid
        self.statistics: dict[str, Any] = {"iterations": 0}
        self.earlier_applications = 0
        self._own_applications = metadata.applications
        # An operator serves many solves in a script: only its set-up is also this run's.
        seconds = self._grid.timers.seconds
        self._before = {name: seconds[name] for name in ("io", *SOLVE_PHASES)}
        self._gathered: dict[str, Any] = {}

    @property
    def applications(self) -> int:
        made = self._metadata.applications - self._own_applications
        return self.earlier_applications + made

    def gather(self) -> None:
        """Take the slowest rank's times, and all ranks' memory. Collective."""
        comm, peak = self._grid.comm, machine.peak_memory()
        seconds = {name: comm.allreduce(t, op=MPI.MAX) for name, t in self._seconds().items()}
        nodes, cores = self._grid.nodes_and_cores()
        self._gathered = {
            "seconds": seconds,
            "memory": {
                "peak_total": comm.allreduce(peak),
                "peak_rank": comm.allreduce(peak, MPI.MAX),
            },
            "hardware": {"processor": machine.processor(), "nodes": nodes, "cores": cores},
        }

    def record(self, status: str) -> dict[str, Any]:
        grid, metadata = self._grid, self._metadata
        # JSON has no NaN.
        statistics = {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in self.statistics.items()
        }
        return {
            "status": status,
            "equation": metadata.equation,
            **metadata.orders,
            **({} if metadata.names == ["u"] else {"species": metadata.names}),
            "shape": grid.shape,
            "unknowns": metadata.operator.domain.size,
            "engine": metadata.operator.engine.name,
            "ranks": grid.comm.size,
            "process_grid": grid.decomposition.parts,
            **statistics,
            "operator_applications": self.applications,
            "seconds": self._seconds(),
            **self._gathered,
            "versions": versions(),
        }

    def _seconds(self) -> dict[str, float]:
        now = self._grid.timers.seconds
        since = {name: now[name] - before for name, before in self._before.items()}
        solve = sum(since[name] for name in SOLVE_PHASES)
        seconds = {"setup": now["setup"], "solve": solve, **since, "planning": now["planning"]}
        return {name: round(value, 6) for name, value in seconds.items()}


@dataclass
class RunMetadata:
    equation: str
    species: Sequence[Species]  # the main one first
    identity: Identity
    is_complex: bool = False

    def __post_init__(self) -> None:
        self.operator, self.names = self.species[0].operator, [each.name for each in self.species]
        orders = [alpha for each in self.species for alpha in each.operator.orders]
        ends = min(orders), max(orders)
        # As the summary has them.
        self.orders: dict[str, Any] = (
            {"alpha": ends[0]} if ends[0] == ends[1] else {"alpha": None, "alpha_range": ends}
        )

    @property
    def applications(self) -> int:
        return applications(self.species)

    def attributes(self) -> dict[str, Any]:
        """Of its HDF5 files, with NaN for what is not one number."""
        far_fields = {s.name: _or_nan(s.boundary.value_beyond) for s in self.species}
        attributes: dict[str, Any] = {
            "alpha": _or_nan(self.orders["alpha"]),
            "gamma": self.operator.definition.gamma,
            "far_field": far_fields[self.names[0]],
        }
        if self.names != ["u"]:
            attributes["species"] = np.bytes_(" ".join(self.names).encode())
            attributes |= {f"{name}/far_field": value for name, value in far_fields.items()}
        return attributes


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def versions() -> dict[str, str]:
    """Of the libraries that are loaded."""
    found = {"fraclap_mpi": __version__, "python": platform.python_version()}
    found.update(mpi=mpi_library(), hdf5=load_h5py().version.hdf5_version)
    for name in ("numpy", "mpi4py", "mpi4py_fft", "petsc4py", "slepc4py", "h5py"):
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    return found
