"""The contents of summary.json."""

from __future__ import annotations

import math
from typing import Any

from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.metadata import RunMetadata
from fraclap_mpi.runs.versions import versions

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
