"""Convergence plots: errors against a step size, on logarithmic axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.plotting import style

# The step sizes and their errors, by the label of each curve.
Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]
_STEP_NAMES = {"h": "grid spacing h", "dt": "time step dt"}


def observed_order(steps: Sequence[float], errors: Sequence[float]) -> float:
    """Return the order of convergence between the last two points, or NaN if an error is 0."""
    if min(errors[-2:]) <= 0:
        return math.nan
    return math.log(errors[-2] / errors[-1]) / math.log(steps[-2] / steps[-1])


def draw_curves(
    panels: Mapping[str, Curves], path: Path, step: str = "h", size: str = "error"
) -> None:
    """Save a convergence plot, with one panel of curves for each title in `panels`.

    `step` is "h" or "dt", for the horizontal axis, and `size` labels the vertical one.
    """
    figure = style.new_figure(5 * len(panels), 4.2)
    row = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for label, (steps, errors) in curves.items():
            order = f", order {observed_order(steps, errors):.2f}" if len(steps) > 1 else ""
            axes.plot(steps, errors, "o-", label=label + order)
        if any(max(errors) > 0 for _, errors in curves.values()):
            axes.set_yscale("log", nonpositive="mask")
            _draw_slope(axes, curves)
        axes.set_xscale("log", base=2)
        axes.set(xlabel=_STEP_NAMES[step], title=title)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    row[0].set_ylabel(size)
    style.save(figure, path)


def _draw_slope(axes: Any, curves: Curves) -> None:
    """Draw a reference line below the lowest curve, with its order rounded to a multiple of 1/4."""
    steps, errors = min(curves.values(), key=lambda curve: curve[1][-1] or math.inf)
    order = observed_order(steps, errors) if len(steps) > 1 else math.nan
    slope = max(round(4 * order) / 4, 0.25) if math.isfinite(order) else 2
    line = (np.array(steps) / steps[-1]) ** slope
    height = min(ratio for ratio in errors / line if ratio > 0) / 2
    axes.plot(steps, height * line, "--", color="0.4", linewidth=1, label=f"slope {slope:g}")
