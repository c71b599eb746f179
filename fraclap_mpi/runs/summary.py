"""The contents of summary.json."""

from __future__ import annotations

import math
from typing import Any

from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.runs.metadata import Subject
from fraclap_mpi.runs.versions import versions

SOLVE_PHASES = ("fft", "communication", "preconditioner", "other")


class Summary:
    """Counts cover the whole run. Times and memory cover the launch that wrote them."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._grid = subject, subject.scheme.grid
        self.figures: dict[str, Any] = {"iterations": 0}
        self.earlier_applications = 0
        self._own_applications = subject.applications
        # An operator serves many solves in a script: only its set-up is also this run's.
        seconds = self._grid.timers.seconds
        self._before = {name: seconds[name] for name in ("io", *SOLVE_PHASES)}
        self._gathered: dict[str, Any] = {}

    @property
    def applications(self) -> int:
        made = self._subject.applications - self._own_applications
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
        grid, subject = self._grid, self._subject
        # JSON has no NaN.
        figures = {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in self.figures.items()
        }
        return {
            "status": status,
            "equation": subject.equation,
            **subject.orders,
            **({} if subject.names == ["u"] else {"species": subject.names}),
            "shape": grid.shape,
            "unknowns": subject.scheme.domain.size,
            "engine": subject.scheme.engine.name,
            "ranks": grid.comm.size,
            "process_grid": grid.decomposition.parts,
            **figures,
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
