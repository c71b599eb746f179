"""Finds out whether a user's function is a fixed function of each node's own values.

One that is not is refused only where it does harm. Each rank calls it on its own block, so one
that looks at other nodes depends on the rank count. Newton's method calls it again and again, so
one that is random cannot converge. Expressions can do neither.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.node_function import NodeFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.mpi import MPI


def check(function: NodeFunction, time: float) -> None:
    """For one that is called once, and whose values are then kept. Collective."""
    if function.grid.comm.size > 1:
        check_repeated(function, [time])


def check_repeated(
    function: NodeFunction,
    times: Iterable[float],
    u: Array | None = None,
    at_any_points: bool = False,
) -> None:
    """For one that is called many times with the same arguments. Collective."""
    if function.formula is not None:
        return
    for time in times if function.uses_time else (0.0,):
        probe = _Probe(function, time, u)
        if probe.on_any_rank(probe.varies()):
            raise InputError(
                f"{function.name} gives other values each time that it is called with the same "
                "arguments, so it is random or keeps a state. For random values that no rank "
                "count changes, use noise(x, y, seed=...)."
            )
        if at_any_points and probe.depends_on_block(range(function.grid.ndim)):
            raise InputError(
                f"{function.name} does not work point by point: its value depends on other points "
                "or on the array's shape, as a mean does. Make it a function of x, y, z alone."
            )
        cut_axes = [a for a, parts in enumerate(function.grid.decomposition.parts) if parts > 1]
        if cut_axes and probe.depends_on_block(cut_axes):
            raise InputError(
                f"{function.name} does not work node by node: its value at a node depends on other "
                "nodes or on the array's shape, as a mean, a roll or a seeded generator does. Each "
                "rank has only its own block, so the answer would change with the rank count. Run "
                "on one rank, or compute such parts from a Field, whose sums cover all ranks."
            )


@dataclass
class _Arguments:
    coordinates: Sequence[Array]
    u: Array | None  # [state, …]


class _Probe:
    """Every rank makes the same number of calls, since the function may itself be collective."""

    def __init__(self, function: NodeFunction, time: float, u: Array | None) -> None:
        self._function, self._time, self._grid = function, time, function.grid
        self._plain = _Arguments(self._grid.coordinates, u)
        with collective_errors(self._grid.comm):
            self._values = np.array(function(None if u is None else u.copy(), time))

    def on_any_rank(self, finding: bool) -> bool:
        return bool(self._grid.comm.allreduce(bool(finding), op=MPI.LOR))

    def varies(self) -> bool:
        return _differ(self._call(self._plain), self._values)

    def depends_on_block(self, cut_axes: Iterable[int]) -> bool:
        grid, u = self._grid, self._plain.u
        if u is not None:  # on a constant state, a mean looks like a node's own value
            u = u + 0.01 * (np.abs(u).max() or 1) * (1 + noise(*grid.coordinates))
            if (values := self._call(_Arguments(grid.coordinates, u))) is not None:
                self._plain.u, self._values = u, values
        trials = (self._feels_other_rows, self._feels_the_cut)
        found = [trial(axis) for axis in cut_axes for trial in trials]
        return self.on_any_rank(any(found)) and not self.on_any_rank(self._hears_other_ranks())

    def _feels_other_rows(self, axis: int) -> bool:
        """The first half of the rows stays, and the others change."""
        count = self._grid.local_shape[axis]
        kept, found = np.arange((count + 1) // 2), False
        for jolt in (-100, 100):
            changed = self._rows(axis, np.r_[kept, np.zeros(count // 2, int)])
            if changed.u is not None:
                np.moveaxis(changed.u, axis + 1, 0)[len(kept) :] += jolt * np.abs(changed.u).max()
            if (values := self._call(changed)) is not None:
                found |= _differ(values.take(kept, axis), self._values.take(kept, axis))
        return found

    def _feels_the_cut(self, axis: int) -> bool:
        """Each third of the block on its own, as on more ranks. A single row gets company."""
        count, found = self._grid.local_shape[axis], False
        for rows in self._thirds(count):
            part = self._rows(axis, rows)
            if count == 1:
                x = part.coordinates[axis]
                x.flat[1] += self._grid.h / 2
                if part.u is not None:
                    np.moveaxis(part.u, axis + 1, 0)[1] *= 0.9
                rows = rows[:1]
            if (values := self._call(part)) is not None:
                found |= _differ(values.take(range(len(rows)), axis), self._values.take(rows, axis))
        return found

    @staticmethod
    def _thirds(count: int) -> list[Array]:
        parts = np.array_split(np.arange(count), 3) if count > 1 else [np.zeros(2, int)] * 3
        return [part if len(part) else parts[0] for part in parts]

    def _hears_other_ranks(self) -> bool:
        """Whether the function makes its own sums over the ranks, and so is right as it is."""
        is_speaker, arguments = self._grid.comm.rank == 0, self._plain
        if is_speaker:  # all of its nodes move to the middle of the box
            middle = np.mean(self._grid.box, axis=1)
            moved = [np.full_like(x, m) for x, m in zip(arguments.coordinates, middle, strict=True)]
            u = arguments.u
            arguments = _Arguments(moved, None if u is None else u + 100 * np.abs(u).max())
        return _differ(self._call(arguments), self._values) and not is_speaker

    def _rows(self, axis: int, rows: Array) -> _Arguments:
        coordinates, u = list(self._plain.coordinates), self._plain.u
        coordinates[axis] = coordinates[axis].take(rows, axis)
        return _Arguments(coordinates, None if u is None else u.take(rows, axis + 1))

    def _call(self, arguments: _Arguments) -> Array | None:
        """None where it cannot take these, as when it holds arrays of the block's shape."""
        u = None if arguments.u is None else arguments.u.copy()
        try:
            return np.array(self._function(u, self._time, arguments.coordinates))
        except Exception:
            return None


def _differ(values: Array | None, expected: Array) -> bool:
    """By more than an iteration inside the function might."""
    if values is None:
        return False
    size = np.abs(1.0 * expected[np.isfinite(expected)]).max(initial=0)
    return not np.allclose(values, expected, rtol=1e-7, atol=1e-10 * size, equal_nan=True)
