"""A scaling study's table and plots."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.plotting.scaling import draw_scaling
from fraclap_mpi.storage import atomic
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
    draw_scaling(rows, _PHASES, study.folder / "report.png", study.description["kind"])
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
