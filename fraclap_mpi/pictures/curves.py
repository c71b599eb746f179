"""Errors against a step size, on logarithmic axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from fraclap_mpi.pictures import drawing

# By label, the step sizes and their errors.
Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def observed_order(steps: Sequence[float], errors: Sequence[float]) -> float:
    """Between the last two points."""
    if min(errors[-2:]) <= 0:
        return math.nan
    return math.log(errors[-2] / errors[-1]) / math.log(steps[-2] / steps[-1])


def draw_curves(panels: Mapping[str, Curves], path: Path, step: str = "h") -> None:
    figure = drawing.new_figure(5 * len(panels), 4)
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False, sharey=True)[0], panels.items(), strict=True
    ):
        for label, (steps, errors) in curves.items():
            order = f", order {observed_order(steps, errors):.2f}" if len(steps) > 1 else ""
            axes.loglog(steps, errors, "o-", label=label + order)
        axes.set_xscale("log", base=2)
        axes.set(xlabel=step, title=title)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    drawing.save(figure, path)
