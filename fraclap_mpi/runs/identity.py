"""The identity of a problem: the values, by case key, that a resumed run must have unchanged.

A field is represented by a fingerprint of its values, so that a moved file or a respelled formula
still matches.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise

Identity = dict[str, Any]

# These say how a run steps, not what it solves. They may change after a failure, or on request.
STEPPING_KEYS = (
    "time.dt",
    "time.damped_start",
    "time.tolerance",
    "time.absolute_tolerance",
    "time.max_dt",
)
# Sums differ by this much between rank counts and machines.
_ROUND_OFF = 1e-11
# The sampled times are this number times powers of √2. Users' functions tend to jump or vanish at
# round times, so it is not 1.
_BASE_TIME = 0.987
_SAMPLED_TIMES = 12


def fingerprint(grid: Grid, values: Array) -> dict[str, Any]:
    """Reduce a field to two numbers by which it can be recognised on any rank count. Collective."""
    return fingerprint_in_time(grid, lambda _time: values, end=0.0)


def fingerprint_in_time(
    grid: Grid, values_at: Callable[[float], Any], end: float, formula: str | None = None
) -> dict[str, Any]:
    """Reduce a time-dependent field to two numbers at each of some times up to `end`. Collective.

    They are its maximum norm and a normalised sum with pseudo-random weights. The times come from
    one geometric sequence, so that runs with different ends have some in common. The field's
    `formula`, if it has one, shows a change that falls between the samples.
    """
    times = [0.0]
    if end > 0:
        top = math.floor(2 * math.log2(end / _BASE_TIME))
        times += [_BASE_TIME * 2 ** ((top - k) / 2) for k in range(_SAMPLED_TIMES)]
    weights, samples = Field(grid, noise(*grid.coordinates)), {}
    for time in times:
        field = Field(grid, _finite(values_at(min(time, end))))
        largest = field.norm("max")
        field.local /= largest or 1
        sketch = field.dot(weights) / (field.norm() * grid.h ** (grid.ndim / 2) or 1)
        samples[f"{time:.6g}"] = [largest, sketch]
    return {"samples": samples, "formula": formula}


def _finite(values: Any) -> Array:
    """Return a real copy of the values, with 0 in place of NaN and infinities."""
    return np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)


class Difference(NamedTuple):
    """A setting in which a stored run's problem differs from a new one, and a phrase saying how."""

    key: str
    phrase: str


def first_difference(old: Identity, new: Identity, ignored: Collection[str]) -> Difference | None:
    """Find the first setting, bar the `ignored`, in which a stored and a new problem differ."""
    for key in {**new, **old}:
        there, here = old.get(key), new.get(key)
        if key in ignored or there == here:
            continue
        if not isinstance(there, dict) and not isinstance(here, dict):
            return Difference(key, f"{key} is {there} there and {here} here")
        if not (isinstance(there, dict) and isinstance(here, dict) and _same_field(there, here)):
            return Difference(key, f"{key} has other values there")
    return None


def _same_field(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two fields' summaries from `fingerprint_in_time` describe the same field.

    Their numbers must agree at the common times, and their formulas must not conflict.
    """
    times = old["samples"].keys() & new["samples"].keys()
    pairs = [(old["samples"][time], new["samples"][time]) for time in times]
    return len({old["formula"], new["formula"]} - {None}) < 2 and all(
        abs(a[0] - b[0]) <= _ROUND_OFF * a[0] and abs(a[1] - b[1]) <= _ROUND_OFF for a, b in pairs
    )
