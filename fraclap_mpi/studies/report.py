"""A scaling study's table and plots."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.grid.files import atomic, drawing
from fraclap_mpi.studies import tables
from fraclap_mpi.studies.scaling import Study

_PHASES = ("setup", "fft", "communication", "preconditioner", "other", "io")


def report(study: Study) -> str:
    """Write report.md, report.csv and report.png, and return the text.

    Speed-up compares unknowns solved per second with the fewest ranks', so it serves both kinds.
    """
    records = [study.record(ranks) for ranks in study.ranks]
    fair = [r for r in records if r["status"] == "finished" and not r["oversubscribed"]]
    rows = [_row(record, fair[0] if record in fair else None) for record in records]
    text = f"{study.description['kind'].capitalize()} scaling, in the slowest rank's seconds."
    text += f"\n\n{tables.as_text(rows)}\n"
    text += "".join(
        f"\n{r['ranks']} ranks failed: {r['message']}\n" for r in records if "message" in r
    )
    atomic.write_text(study.folder / "report.md", text)
    tables.write_csv(study.folder / "report.csv", rows)
    _draw(rows, study.folder / "report.png", study.description["kind"])
    return text


def _row(record: dict[str, Any], base: dict[str, Any] | None) -> dict[str, Any]:
    row = {"ranks": record["ranks"], "n": record["n"], "status": record["status"]}
    if record["status"] != "finished":
        return row
    seconds = record["seconds"]
    row.update(
        iterations=record["iterations"], solve=seconds["solve"], speed_up=None, efficiency=None
    )
    if base is None:
        row["status"] = "oversubscribed"
    else:
        row["speed_up"] = (
            record["unknowns"] / base["unknowns"] * base["seconds"]["solve"] / seconds["solve"]
        )
        row["efficiency"] = row["speed_up"] * base["ranks"] / record["ranks"]
    memory = round(record["memory"]["peak_rank"] / 2**20)
    return {**row, **{phase: seconds[phase] for phase in _PHASES}, "MiB_per_rank": memory}


def _draw(rows: Sequence[dict[str, Any]], path: Path, kind: str) -> None:
    figure = drawing.new_figure(12, 3.8)
    speed, efficiency, split = figure.subplots(1, 3)
    if fair := [row for row in rows if row.get("efficiency")]:
        ranks = np.array([row["ranks"] for row in fair])
        for axes, name, ideal in (
            (speed, "speed_up", ranks / ranks[0]),
            (efficiency, "efficiency", ranks**0),
        ):
            axes.plot(ranks, ideal, "--", color="grey", label="ideal")
            axes.plot(ranks, [row[name] for row in fair], "o-", label="measured")
            axes.set_xscale("log", base=2)
            axes.set_xticks(ranks, labels=map(str, ranks))
            axes.set(xlabel="ranks", ylabel=name.replace("_", "-"), ylim=(0, None))
        efficiency.set_ylim(0, 1.1 * max(row["efficiency"] for row in fair))
        speed.legend()
    bottom = np.zeros(len(rows))
    for phase in _PHASES:
        seconds = [row.get(phase, 0) for row in rows]
        split.bar(range(len(rows)), seconds, bottom=bottom, label=phase)
        bottom += seconds
    split.set_xticks(range(len(rows)), labels=[row["ranks"] for row in rows])
    split.set(xlabel="ranks", ylabel="seconds")
    for index, row in enumerate(rows):
        if row["status"] != "finished":
            split.text(index, 0, f" {row['status']}", rotation=90, ha="center", va="bottom")
    split.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{kind.capitalize()} scaling")
    drawing.save(figure, path)
