"""A small sparse matrix at each node, which couples the species there."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array, cache_blocks
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.parallel.mpi import MPI

# The entry [i, j] on this rank's block. Pairs of species that do not interact have none, so a
# system costs in proportion to its couplings.
NodeMatrix = dict[tuple[int, int], Array]

_CACHED_NODES = 2**14


def largest_entries(comm: MPI.Comm, matrix: NodeMatrix, size: int) -> Array:
    """Return the dense matrix of each entry's largest absolute value over the nodes. Collective."""
    largest = np.zeros((size, size))
    if not matrix:
        return largest
    extremes = [np.maximum(entry.max(), -entry.min()) for entry in matrix.values()]
    for index, value in zip(matrix, global_max(comm, extremes), strict=True):
        largest[index] = value
    return largest


def solve_shifted(shifts: Sequence[float], matrix: NodeMatrix, stack: Array) -> None:
    """Replace a stack b by the solution x of (diag(shifts) − matrix)·x = b, node by node.

    It is Gaussian elimination without pivoting, as is usual for chemical kinetics. A zero pivot
    gives values that are not finite.
    """
    plan = _elimination_plan(len(shifts), tuple(matrix))
    for piece in cache_blocks(stack.shape[1:], _CACHED_NODES):
        x = [block[piece] for block in stack]
        entries = {index: entry[piece] for index, entry in matrix.items()}
        pivots = [shift - entries.get((i, i), 0.0) for i, shift in enumerate(shifts)]
        for k, rows, columns in plan:
            for i in rows:
                factor = entries[i, k] / pivots[k]
                x[i] += factor * x[k]
                for j in columns:
                    if i == j:
                        pivots[i] = pivots[i] - factor * entries[k, j]
                    else:
                        entries[i, j] = entries.get((i, j), 0.0) + factor * entries[k, j]
        for k, _, columns in reversed(plan):
            for j in columns:
                x[k] += entries[k, j] * x[j]
            x[k] /= pivots[k]


def pivot_deficits(shifts: Sequence[Array], matrix: NodeMatrix) -> list[Array]:
    """Return by how much each pivot of diag(shifts) − matrix falls below its shift, or 0.

    Each pivot is raised by twice its deficit before the elimination uses it, as in a modified
    Cholesky factorisation. So with twice the deficits added to the shifts, `solve_shifted` meets
    only positive pivots.
    """
    entries, deficits = dict(matrix), list(shifts)
    for k, rows, columns in _elimination_plan(len(shifts), tuple(matrix)):
        own = entries.get((k, k), np.zeros(shifts[k].shape))
        deficits[k], pivot = np.maximum(own, 0), shifts[k] + abs(own)
        for i in rows:
            for j in columns:
                entries[i, j] = entries.get((i, j), 0.0) + entries[i, k] / pivot * entries[k, j]
    return deficits


@functools.lru_cache(maxsize=8)
def _elimination_plan(
    size: int, pattern: tuple[tuple[int, int], ...]
) -> list[tuple[int, list[int], list[int]]]:
    """Order the pivots by Markowitz's rule, which keeps the fill-in small.

    Each comes with the remaining rows that have an entry in its column, and vice versa.
    """
    columns = {i: {j for row, j in pattern if row == i != j} for i in range(size)}
    rows = {j: {i for i in columns if j in columns[i]} for j in range(size)}
    plan = []
    while columns:
        pivot = min(columns, key=lambda k: len(rows[k]) * len(columns[k]))
        below, right = rows.pop(pivot), columns.pop(pivot)
        for i in below:
            columns[i] = (columns[i] | right) - {i, pivot}
        for j in right:
            rows[j] = (rows[j] | below) - {j, pivot}
        plan.append((pivot, sorted(below), sorted(right)))
    return plan
