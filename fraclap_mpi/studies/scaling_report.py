"""The table and the plots that report on a scaling study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.plotting import style
from fraclap_mpi.storage import atomic
from fraclap_mpi.studies import tables
from fraclap_mpi.studies.scaling import ScalingStudy

_PHASES = ("setup", "fft", "communication", "preconditioner", "other", "io")


def write_report(study: ScalingStudy) -> str:
    """Write report.md, report.csv and report.png, and return the text.

    The speed-up is the number of unknowns solved per second, relative to the run on the fewest
    ranks. That definition serves both strong and weak scaling.
    """
    records = [study.record(ranks) for ranks in study.ranks]
    # A run with more ranks than cores says nothing about scaling.
    fair = [r for r in records if r["status"] == "finished" and not r["oversubscribed"]]
    rows = [_row(record, fair[0] if record in fair else None) for record in records]
    text = f"{study.description['kind'].capitalize()} scaling, in the slowest rank's seconds."
    text += f"\n\n{tables.as_text(rows)}\n"
    for record in records:
        if "message" in record:
            text += f"\n{record['ranks']} ranks failed: {record['message']}\n"
    atomic.write_text(study.folder / "report.md", text)
    tables.write_csv(study.folder / "report.csv", rows)
    _draw_figure(rows, study.folder / "report.png", study.description["kind"])
    return text


def _row(record: dict[str, Any], base: dict[str, Any] | None) -> dict[str, Any]:
    """Make one run's row of the table, with its speed-up over `base` unless that is None."""
    row = {"ranks": record["ranks"], "n": record["n"], "status": record["status"]}
    if record["status"] != "finished":
        return row
    seconds = record["seconds"]
    solve = seconds["solve"]
    row.update(iterations=record["iterations"], solve=solve, speed_up=None, efficiency=None)
    if base is None:
        row["status"] = "oversubscribed"
    else:
        row["speed_up"] = record["unknowns"] / base["unknowns"] * base["seconds"]["solve"] / solve
        row["efficiency"] = row["speed_up"] * base["ranks"] / record["ranks"]
    memory = round(record["memory"]["peak_rank"] / 2**20)
    return {**row, **{phase: seconds[phase] for phase in _PHASES}, "MiB_per_rank": memory}


def _draw_figure(rows: list[dict[str, Any]], path: Path, kind: str) -> None:
    """Save the figure of a "strong" or "weak" scaling study, from a row for each rank count."""
    figure = style.new_figure(12, 3.8)
    speed, efficiency, times = figure.subplots(1, 3)
    if measured := [row for row in rows if row.get("efficiency")]:
        ranks = np.array([row["ranks"] for row in measured])
        ideals = {"speed_up": ranks / ranks[0], "efficiency": np.ones_like(ranks)}
        for axes, (name, ideal) in zip((speed, efficiency), ideals.items(), strict=True):
            axes.plot(ranks, ideal, "--", color="grey", label="ideal")
            axes.plot(ranks, [row[name] for row in measured], "o-", label="measured")
            axes.set_xscale("log", base=2)
            axes.set_xticks(ranks, labels=map(str, ranks))
            axes.set(xlabel="ranks", ylabel=name.replace("_", "-"), ylim=(0, None))
        efficiency.set_ylim(0, 1.1 * max(row["efficiency"] for row in measured))
        speed.legend()
    bottom = np.zeros(len(rows))
    for phase in _PHASES:
        seconds = [row.get(phase, 0) for row in rows]
        times.bar(range(len(rows)), seconds, bottom=bottom, label=phase)
        bottom += seconds
    times.set_xticks(range(len(rows)), labels=[row["ranks"] for row in rows])
    times.set(xlabel="ranks", ylabel="seconds")
    for index, row in enumerate(rows):
        if row["status"] != "finished":
            times.text(index, 0, f" {row['status']}", rotation=90, ha="center", va="bottom")
    times.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{kind.capitalize()} scaling")
    style.save(figure, path)
