"""The figure of a scaling study: speed-up, efficiency, and the time by phase."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.plotting import style


def draw_scaling(
    rows: Sequence[dict[str, Any]], phases: Sequence[str], path: Path, kind: str
) -> None:
    """Save the figure of a "strong" or "weak" scaling study, from a row for each rank count."""
    figure = style.new_figure(12, 3.8)
    speed, efficiency, times = figure.subplots(1, 3)
    if measured := [row for row in rows if row.get("efficiency")]:
        ranks = np.array([row["ranks"] for row in measured])
        for axes, name, ideal in (
            (speed, "speed_up", ranks / ranks[0]),
            (efficiency, "efficiency", np.ones_like(ranks)),
        ):
            axes.plot(ranks, ideal, "--", color="grey", label="ideal")
            axes.plot(ranks, [row[name] for row in measured], "o-", label="measured")
            axes.set_xscale("log", base=2)
            axes.set_xticks(ranks, labels=map(str, ranks))
            axes.set(xlabel="ranks", ylabel=name.replace("_", "-"), ylim=(0, None))
        efficiency.set_ylim(0, 1.1 * max(row["efficiency"] for row in measured))
        speed.legend()
    bottom = np.zeros(len(rows))
    for phase in phases:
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
