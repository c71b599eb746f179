"""What makes two runs the same problem, keyed as in a case file.

Fields are compared by their values, so that a moved file or a respelled formula still matches.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise

Identity = dict[str, Any]

# How a run steps, not what it solves. These may change after a failure, or on explicit request.
STEPPING_KEYS = ("time.dt", "time.damped_start", "time.tolerance")
# Sums differ by this much between rank counts and machines.
_ROUND_OFF = 1e-11
# No round number, at which users' functions tend to jump or vanish.
_RUNG = 0.987
_SAMPLED_TIMES = 12


def fingerprint(grid: Grid, values: Array) -> dict[str, Any]:
    return fingerprint_in_time(grid, lambda _time: values, end=0.0)


def fingerprint_in_time(
    grid: Grid, values_at: Callable[[float], Any], end: float, formula: str | None = None
) -> dict[str, Any]:
    """At each of some times, the largest value and a randomly weighted sum.

    The times are rungs of one ladder, so that runs with different ends have some in common.
    A formula covers what no sample can.
    """
    top = math.floor(2 * math.log2(end / _RUNG)) if end > 0 else None
    rungs = [] if top is None else [_RUNG * 2 ** ((top - k) / 2) for k in range(_SAMPLED_TIMES)]
    weights, samples = Field(grid, noise(*grid.coordinates)), {}
    for time in (0.0, *rungs):
        field = Field(
            grid, np.nan_to_num(np.asarray(values_at(min(time, end)), float), posinf=0, neginf=0)
        )
        largest = field.norm("max")
        field.local /= largest or 1
        sketch = field.dot(weights) / (field.norm() * grid.h ** (grid.ndim / 2) or 1)
        samples[f"{time:.6g}"] = [largest, sketch]
    return {"samples": samples, "formula": formula}


def first_difference(
    stored: Identity, given: Identity, ignored: Collection[str] = ()
) -> str | None:
    """A phrase that names the first key that differs."""
    for key in {**given, **stored}:
        old, new = stored.get(key), given.get(key)
        if key in ignored or old == new:
            continue
        if not isinstance(old, dict) and not isinstance(new, dict):
            return f"{key} is {old} there and {new} here"
        if not (isinstance(old, dict) and isinstance(new, dict) and _same_field(old, new)):
            return f"{key} has other values there"
    return None


def _same_field(old: dict[str, Any], new: dict[str, Any]) -> bool:
    times = old["samples"].keys() & new["samples"].keys()
    pairs = [(old["samples"][time], new["samples"][time]) for time in times]
    return len({old["formula"], new["formula"]} - {None}) < 2 and all(
        abs(a[0] - b[0]) <= _ROUND_OFF * a[0] and abs(a[1] - b[1]) <= _ROUND_OFF for a, b in pairs
    )
