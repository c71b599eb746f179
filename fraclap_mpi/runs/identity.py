"""What makes two runs the same problem, keyed as in a case file.

Fields are compared by their values, so that a moved file or a respelled formula still matches.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise

Identity = dict[str, Any]

# How a run steps, not what it solves. These may change after a failure, or on explicit request.
STEPPING_KEYS = ("time.dt", "time.damped_start")
# Sums differ by this much between rank counts and machines.
_ROUND_OFF = 1e-11


def fingerprint(grid: Grid, values: Array, formula: str | None = None) -> dict[str, Any]:
    """The largest value, and a randomly weighted sum. A formula covers what no sample can."""
    field = Field(grid, np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0))
    largest = field.norm("max")
    field.local /= largest or 1
    weights = Field(grid, noise(*grid.coordinates))
    sketch = field.dot(weights) / (field.norm() * grid.h ** (grid.ndim / 2) or 1)
    return {"largest": largest, "sketch": sketch, "formula": formula}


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
    formulas = {old["formula"], new["formula"]} - {None}
    return bool(
        len(formulas) < 2
        and abs(old["largest"] - new["largest"]) <= _ROUND_OFF * old["largest"]
        and abs(old["sketch"] - new["sketch"]) <= _ROUND_OFF
    )
