"""Finds the times that a step must not pass over: where expressions switch, or hide a short pulse.

Sampling a whole expression would miss a pulse between the samples. So its operations are searched
from the innermost outwards, and the zeros and extrema of each become samples for the next. In
exp(−((t − 5)/0.001)²), for instance, t − 5 shows plainly where to look.

An *operation* is a node of an expression's tree. Its `term` evaluates it. If it is piecewise, its
`branch` evaluates which piece applies. A *landmark* is the time of a zero or an extremum, and a
*probe* a point in space at which the operations are watched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from fraclap_mpi.expressions.expression import Expression, Operation
from fraclap_mpi.grid.mesh import AXES, Array, Mesh

# As fractions of an interval. The samples next to its ends reveal an extremum in the first or the
# last cell.
_SAMPLES = np.r_[0, 1e-6, np.arange(1, 32) / 32, 1 - 1e-6, 1]
_MAX_LANDMARKS = 8  # of each kind, in one operation and one interval
_MAX_SEARCHES = 40
# A step resolves a term if cubics through the term's values at these fractions of the step are off,
# at each landmark, by less than `_RESOLVED` times the term's range. One cubic alone would take a
# pulse on one of its own nodes for resolved.
_CUBIC_NODES = np.array([[0, 1 / 3, 2 / 3, 1], [0, 0.19, 0.81, 1]])
_RESOLVED = 0.1


class TimeEvents:
    """The parts of some expressions that depend on t, but on no unknown. It needs no MPI.

    Those that also depend on the position are watched at the mesh's centre and corners.
    """

    def __init__(self, expressions: Iterable[Expression], mesh: Mesh) -> None:
        self._operations = [
            operation
            for expression in expressions
            for operation in expression.operations
            if "t" in operation.variables and operation.variables <= {"t", *AXES}
        ]
        self._switches = [op for op in self._operations if op.branch and op.variables == {"t"}]
        ends = [mesh.axis(axis)[[0, -1]] for axis in range(mesh.ndim)]
        corners = np.reshape(np.meshgrid(*ends), (mesh.ndim, -1))
        centre = [mesh.axis(axis)[count // 2] for axis, count in enumerate(mesh.shape)]
        self._probes = dict(zip(AXES, np.c_[centre, corners][..., None], strict=False))

    def switches_between(self, before: float, after: float) -> bool:
        """Tell whether a condition on t alone differs between two times that are very close."""
        times = np.array([before, after])
        return any(np.ptp(self._values(op.branch, times)) > 0 for op in self._switches)

    def first(self, start: float, end: float, switches_only: bool = False) -> float | None:
        """Return the first time between two others at which a step should end, if there is one.

        That is a switch, or a zero or an extremum around which a term changes too quickly for a
        step over the whole interval. With `switches_only`, it is a switch of a condition on t
        alone.
        """
        found = None
        for _ in range(
            _MAX_SEARCHES if (self._switches if switches_only else self._operations) else 0
        ):
            # A shorter interval is sampled more finely, and may show an earlier event.
            if (event := self._search(start, found or end, switches_only)) is None:
                break
            found = event
        return found

    def _search(self, start: float, end: float, switches_only: bool) -> float | None:
        """Sample an interval once, and return a time in it at which a step should end, or None.

        It is a time of the kind that `first` returns, but need not be the earliest.
        """
        end -= 1e-12 * end  # an event there is the interval's own end
        landmarks: list[float] = []
        for operation in self._operations if start < end else ():
            times = np.unique(np.r_[start + (end - start) * _SAMPLES, landmarks])
            if operation.branch is None:
                landmarks += self._landmarks(operation, times)
            elif operation in self._switches or not switches_only:
                for low, high, probe in _brackets(
                    times, np.diff(self._values(operation.branch, times)) != 0
                ):
                    switch = self._zoom(operation.branch, probe, low, high, _first_change)
                    rounded = float(f"{switch:.13g}")
                    return rounded if abs(rounded - switch) < 1e-14 * switch else switch
        return (
            None
            if switches_only or not landmarks
            else self._unresolved(start, end, np.unique(landmarks))
        )

    def _landmarks(self, operation: Operation, times: Array) -> Iterator[float]:
        """Yield the first zeros and extrema of an operation's value."""
        values = self._values(operation.term, times)
        for low, high, probe in _brackets(times, np.diff(values < 0)):
            yield self._zoom(operation.term, probe, low, high, lambda v: _first_change(v < 0))
        for probe, row in enumerate(values):
            rises = np.diff(row)
            moving = np.flatnonzero(abs(rises) > 1e-13 * np.maximum(abs(row[1:]), abs(row[:-1])))
            turns = np.flatnonzero(np.diff(np.sign(rises[moving])))[:_MAX_LANDMARKS]
            for before, after in zip(moving[turns], moving[turns + 1], strict=True):
                pick = np.argmax if rises[before] > 0 else np.argmin
                yield self._zoom(operation.term, probe, times[before], times[after + 1], pick)

    def _unresolved(self, start: float, end: float, landmarks: Array) -> float | None:
        """Return the first landmark at which some term departs from a cubic over the interval."""
        departs, fractions = np.zeros(len(landmarks), bool), (landmarks - start) / (end - start)
        for nodes in _CUBIC_NODES:
            cubic = np.vander(fractions, 4) @ np.linalg.inv(np.vander(nodes))
            for operation in self._operations:
                values = self._values(
                    operation.term, np.r_[start + (end - start) * nodes, landmarks]
                )
                bound = _RESOLVED * np.ptp(values, axis=1) + 1e-12 * abs(values).max(axis=1)
                misses = abs(values[:, 4:] - values[:, :4] @ cubic.T)
                departs |= (misses > bound[:, None]).any(axis=0)
        return float(landmarks[departs][0]) if departs.any() else None

    def _zoom(
        self, term: Any, probe: int, low: float, high: float, pick: Callable[[Array], Any]
    ) -> float:
        """Narrow an interval around the sample that `pick` chooses, and return that time."""
        for _ in range(14):
            times = np.linspace(low, high, 65)
            index = int(pick(self._values(term, times)[probe]))
            low, high = times[max(index - 1, 0)], times[min(index + 1, 64)]
            if high - low <= 1e-15 * high:
                break
        return float(times[index])

    def _values(self, term: Callable[[Mapping[str, Any]], Any] | None, times: Array) -> Array:
        """Evaluate a term, as [probe, time]. One that depends on t alone has a single row."""
        assert term is not None
        with np.errstate(all="ignore"):
            return np.atleast_2d(
                np.nan_to_num(
                    np.real(term({**self._probes, "t": times})) * 1.0, posinf=1e150, neginf=-1e150
                ).clip(-1e150, 1e150)
            )


def _brackets(times: Array, is_hit: Array) -> Iterator[tuple[float, float, int]]:
    """Yield the ends and the probe of the first intervals that are marked in [probe, interval]."""
    for interval, probe in np.argwhere(is_hit.T)[:_MAX_LANDMARKS]:
        yield times[interval], times[interval + 1], probe


def _first_change(values: Array) -> int:
    """Return the index of the first value that differs from the one at the start."""
    return int(np.argmax(values != values[0]))
