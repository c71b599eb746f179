"""The status of a run, read from its directory alone. This needs no MPI."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.runs.directory import RunDirectory
from fraclap_mpi.runs.lock import is_live


def current_summary(directory: RunDirectory) -> dict[str, Any]:
    """Read the summary, bringing an unfinished run's status and step up to date.

    The status is "killed" if the summary says "running" but no process holds the lock.
    """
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


def format_order(summary: dict[str, Any]) -> str:
    """Format a summary's order α for display, or its range if it varies."""
    if "alpha_range" in summary:
        return "{:.3g} to {:.3g}".format(*summary["alpha_range"])
    return f"{summary['alpha']:g}"
