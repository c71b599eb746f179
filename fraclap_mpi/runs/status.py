"""Where a run stands, from its directory alone. This needs no MPI."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.runs.lock import is_live


def current_summary(directory: RunDirectory) -> dict[str, Any]:
    """The summary, but "killed" if it says "running" and the run's process is gone."""
    live = is_live(directory.path)
    if not live:
        directory.require_run()
    summary = directory.read_summary()
    if summary.get("status", "running") == "running":
        summary["status"] = "running" if live else "killed"
        rows = directory.read_diagnostics()
        if rows.get("step"):  # fresher than the summary
            summary.update(steps=int(rows["step"][-1]), time=rows["time"][-1])
    return summary


def order_text(summary: dict[str, Any]) -> str:
    """α, or its range."""
    if "alpha_range" in summary:
        return "{:.3g} to {:.3g}".format(*summary["alpha_range"])
    return f"{summary['alpha']:g}"
