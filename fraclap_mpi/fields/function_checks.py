"""Trial calls that check that a user's function is deterministic and works node by node.

A function that fails is refused only where it does harm. Each rank calls it on its own block, so
one that looks at other nodes depends on the rank count. Newton's method calls it again and again,
so one that is random cannot converge. Expressions can do neither, and need no check.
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

Times = Iterable[float]


def require_rank_independent(function: NodeFunction, time: float) -> None:
    """Refuse a function whose values would depend on the number of ranks. Collective.

    This is enough for a function that is evaluated once, and whose values are then kept.
    """
    if function.grid.comm.size > 1:
        require_reproducible(function, [time])


def require_reproducible(
    function: NodeFunction, times: Times, u: Array | None = None, at_any_points: bool = False
) -> None:
    """Refuse a function that is random, or that depends on the number of ranks. Collective.

    This is for a function that a solver calls many times. It is tried at each of `times`, with the
    states `u`. `at_any_points` says that it will also be called between or beyond the nodes, so
    that it must work point by point even on one rank.
    """
    if function.formula is not None:
        return
    for time in times if function.uses_time else (0.0,):
        probe = _Probe(function, time, u)
        if probe.on_any_rank(probe.is_random()):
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
    """The coordinates and states for one trial call of a function."""

    coordinates: Sequence[Array]
    u: Array | None  # the states, indexed [state, ix, iy, iz]


class _Probe:
    """Tests whether a user's function is random or depends on the ranks, by trial calls.

    Each is compared with the *reference*, a first call on this rank's block.

    Every rank makes the same number of calls, since the function may itself be collective. A *row*
    is the set of nodes that have one index along the axis that is being tested.
    """

    def __init__(self, function: NodeFunction, time: float, u: Array | None) -> None:
        self._function, self._time, self._grid = function, time, function.grid
        self._arguments = _Arguments(self._grid.coordinates, u)
        with collective_errors(self._grid.comm):
            self._reference = np.array(function(None if u is None else u.copy(), time))

    def on_any_rank(self, finding: bool) -> bool:
        """Tell whether `finding` is true on any rank. Collective."""
        return bool(self._grid.comm.allreduce(bool(finding), op=MPI.LOR))

    def is_random(self) -> bool:
        """Tell whether a second call with the same arguments gives other values on this rank."""
        return _differ(self._try_call(self._arguments), self._reference)

    def depends_on_block(self, cut_axes: Iterable[int]) -> bool:
        """Tell whether the values depend on how the grid is cut along these axes. Collective.

        A function that reduces over all ranks itself passes. If the function takes unknowns, noise
        is added to them, and stays in the arguments and values that later trials compare with.
        """
        grid, u = self._grid, self._arguments.u
        if u is not None:  # add noise, since the mean of a constant state equals each node's value
            u = u + 0.01 * (np.abs(u).max() or 1) * (1 + noise(*grid.coordinates))
            if (values := self._try_call(_Arguments(grid.coordinates, u))) is not None:
                self._arguments.u, self._reference = u, values
        tests = (self._depends_on_other_rows, self._changes_when_split)
        found = [test(axis) for axis in cut_axes for test in tests]
        return self.on_any_rank(any(found)) and not self.on_any_rank(self._reduces_over_ranks())

    def _depends_on_other_rows(self, axis: int) -> bool:
        """Tell whether the values in half of the block depend on the other half's arguments.

        The block is halved along `axis`.
        """
        count = self._grid.local_shape[axis]
        kept = np.arange((count + 1) // 2)
        found = False
        # Replace the second half by copies of row 0, and push their u far down and far up, so that
        # a minimum, a maximum or a mean changes.
        for factor in (-100, 100):
            changed = self._arguments_for_rows(axis, np.r_[kept, np.zeros(count // 2, int)])
            if changed.u is not None:
                np.moveaxis(changed.u, axis + 1, 0)[len(kept) :] += factor * np.abs(changed.u).max()
            found |= self._changes_rows(changed, axis, kept)
        return found

    def _changes_when_split(self, axis: int) -> bool:
        """Tell whether the values change when each third of the block is evaluated on its own.

        A block of one row cannot be split, so it is evaluated beside a second, different row.
        """
        count = self._grid.local_shape[axis]
        found = False
        for rows in _thirds(count):
            part = self._arguments_for_rows(axis, rows)
            if count == 1:
                part.coordinates[axis].flat[1] += self._grid.h / 2
                if part.u is not None:
                    np.moveaxis(part.u, axis + 1, 0)[1] *= 0.9
                rows = rows[:1]
            found |= self._changes_rows(part, axis, rows)
        return found

    def _changes_rows(self, arguments: _Arguments, axis: int, rows: Array) -> bool:
        """Tell whether calling the function with `arguments` changes its values at some nodes.

        The result's first `len(rows)` slices along `axis` are compared with the slices `rows` of
        the function's values on the unchanged block. A call that fails counts as no change.
        """
        if (values := self._try_call(arguments)) is None:
            return False
        return _differ(values.take(range(len(rows)), axis), self._reference.take(rows, axis))

    def _reduces_over_ranks(self) -> bool:
        """Tell whether this rank's values change when only rank 0's arguments do.

        Such a function makes its own sums over the ranks, and so is right as it is.
        """
        is_perturbed = self._grid.comm.rank == 0
        arguments = self._arguments
        if is_perturbed:  # all of its nodes move to the middle of the box
            middle = np.mean(self._grid.box, axis=1)
            moved = [np.full_like(x, m) for x, m in zip(arguments.coordinates, middle, strict=True)]
            u = arguments.u
            arguments = _Arguments(moved, None if u is None else u + 100 * np.abs(u).max())
        return _differ(self._try_call(arguments), self._reference) and not is_perturbed

    def _arguments_for_rows(self, axis: int, rows: Array) -> _Arguments:
        """Copy the function's original arguments, keeping only the indices `rows` along `axis`."""
        coordinates = list(self._arguments.coordinates)
        u = self._arguments.u
        coordinates[axis] = coordinates[axis].take(rows, axis)
        return _Arguments(coordinates, None if u is None else u.take(rows, axis + 1))

    def _try_call(self, arguments: _Arguments) -> Array | None:
        """Call the function, or return None if it fails, as when it needs the block's shape."""
        u = None if arguments.u is None else arguments.u.copy()
        try:
            return np.array(self._function(u, self._time, arguments.coordinates))
        except Exception:
            return None


def _thirds(count: int) -> list[Array]:
    """Split `count` row indices into three non-empty groups, repeating some if too few."""
    parts = np.array_split(np.arange(count), 3) if count > 1 else [np.zeros(2, int)] * 3
    return [part if len(part) else parts[0] for part in parts]


def _differ(values: Array | None, expected: Array) -> bool:
    """Tell whether values differ by more than an iteration in the function could explain."""
    if values is None:
        return False
    size = np.abs(1.0 * expected[np.isfinite(expected)]).max(initial=0)
    return not np.allclose(values, expected, rtol=1e-7, atol=1e-10 * size, equal_nan=True)
