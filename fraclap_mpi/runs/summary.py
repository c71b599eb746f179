"""What a run says about itself: in summary.json, and in the attributes of its HDF5 files."""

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


@dataclass
class RunMetadata:
    """An equation's description of its problem, for the records of a run directory."""

    equation: str
    species: Sequence[Species]  # the main one first
    identity: Identity
    is_complex: bool = False

    def __post_init__(self) -> None:
        self.operator = self.species[0].operator
        self.names = [unknown.name for unknown in self.species]
        orders = [alpha for unknown in self.species for alpha in unknown.operator.orders]
        self.orders: dict[str, Any] = {"alpha": min(orders)}  # the summary's entries for α
        if min(orders) != max(orders):
            self.orders = {"alpha": None, "alpha_range": (min(orders), max(orders))}

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of the run's HDF5 files, with NaN for what is not one number."""
        far_fields = {s.name: _or_nan(s.boundary.constant_far_field) for s in self.species}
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
    """Return a number, or NaN for None, which HDF5 cannot store."""
    return math.nan if value is None else value


class Summary:
    """Collects the contents of summary.json, to which the solver adds its `statistics`.

    Counts cover the whole run. Times and memory cover only the launch that wrote them.
    """

    def __init__(self, metadata: RunMetadata) -> None:
        self._metadata, self._grid = metadata, metadata.operator.grid
        self.statistics: dict[str, Any] = {"iterations": 0}
        self.earlier_applications = 0
        self._applications_before = applications(metadata.species)
        # A script may have used the operator before. Of that time, only the set-up counts here.
        seconds = self._grid.timers.seconds
        self._seconds_before = {name: seconds[name] for name in ("io", *SOLVE_PHASES)}
        self._gathered: dict[str, Any] = {}

    @property
    def applications(self) -> int:
        """The number of operator applications (matvecs) in all launches of the run."""
        in_this_launch = applications(self._metadata.species) - self._applications_before
        return self.earlier_applications + in_this_launch

    def gather(self) -> None:
        """Collect the slowest rank's times, the peak memory and the hardware. Collective."""
        comm, peak = self._grid.comm, machine.peak_memory()
        seconds = {name: comm.allreduce(t, op=MPI.MAX) for name, t in self._seconds().items()}
        nodes, cores = self._grid.nodes_and_cores()
        memory = {"peak_total": comm.allreduce(peak), "peak_rank": comm.allreduce(peak, MPI.MAX)}
        hardware = {"processor": machine.processor(), "nodes": nodes, "cores": cores}
        self._gathered = {"seconds": seconds, "memory": memory, "hardware": hardware}

    def record(self, status: str) -> dict[str, Any]:
        """Return the contents of summary.json as they stand. Not collective."""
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
        """Return this rank's time in each phase of this launch."""
        now = self._grid.timers.seconds
        since = {name: now[name] - before for name, before in self._seconds_before.items()}
        solve = sum(since[name] for name in SOLVE_PHASES)
        seconds = {"setup": now["setup"], "solve": solve, **since, "planning": now["planning"]}
        return {name: round(value, 6) for name, value in seconds.items()}


def versions() -> dict[str, str]:
    """Return the versions of this package, Python, MPI, HDF5 and the libraries that are loaded."""
    found = {"fraclap_mpi": __version__, "python": platform.python_version()}
    found.update(mpi=mpi_library(), hdf5=load_h5py().version.hdf5_version)
    for name in ("numpy", "mpi4py", "mpi4py_fft", "petsc4py", "slepc4py", "h5py"):
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    return found
