"""A sparse matrix that couples each node only to a few others along the grid's axes."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.halo import along, halo
from fraclap_mpi.grid.mesh import Array

# By (axis, offset): for each of this rank's nodes i, the entry that couples it to node i + offset
# along that axis. Entries that point beyond the grid count as zero.
Couplings = Mapping[tuple[int, int], Array]

# A product takes this many rows at a time, so that their part of the result stays in cache.
_ROWS = 2**15
# If at most this fraction of a diagonal is nonzero, those entries are stored with their indices.
_SPARSE = 0.1


class AxialMatrix:
    """The matrix with these couplings and this main `diagonal`. All methods are collective.

    It is stored by diagonals, which needs no column indices. A product is limited by memory
    bandwidth, so that makes it faster than one with compressed sparse rows. The given arrays are
    not copied, and those in `couplings` are modified.
    """

    def __init__(self, grid: DistributedMesh, couplings: Couplings, diagonal: Array) -> None:
        self._grid = grid
        self._width = max((abs(offset) for _, offset in couplings), default=0)
        # Each is (axis, offset, the entries in the outermost rows that reach another rank).
        self._across_ranks: list[tuple[int, int, Array]] = []
        diagonals = {0: diagonal.ravel()}  # by their distance from the main one
        for (axis, offset), entries in couplings.items():
            leaving = along(axis, -offset, None) if offset > 0 else along(axis, None, -offset)
            if grid.decomposition.parts[axis] > 1:
                self._across_ranks.append((axis, offset, entries[leaving].copy()))
            entries[leaving] = 0
            if abs(offset) < entries.shape[axis]:
                diagonals[offset * math.prod(entries.shape[axis + 1 :])] = entries.ravel()
        self._scattered: list[tuple[Array, Array, Array]] = []  # rows, columns and entries
        for distance, entries in list(diagonals.items()):
            if np.count_nonzero(entries) <= _SPARSE * entries.size:
                rows = np.flatnonzero(diagonals.pop(distance))
                self._scattered.append((rows, rows + distance, entries[rows]))
        self._pieces = _nonzero_pieces(diagonals, diagonal.size)

    def add_product(self, u: Array, out: Array) -> None:
        """Add the matrix times u to `out`, which is contiguous and is not u."""
        source, target, work = u.reshape(-1), out.reshape(-1), _aligned(_ROWS)
        for rows, columns, entries in self._pieces:
            total = target[rows]
            total += np.multiply(entries, source[columns], out=work[: len(entries)])
        for row_indices, column_indices, entries in self._scattered:
            target[row_indices] += entries * source[column_indices]
        axes = dict.fromkeys(axis for axis, _, _ in self._across_ranks)
        halos = {axis: halo(self._grid, u, axis, self._width) for axis in axes}
        for axis, offset, entries in self._across_ranks:
            (below, above), count = halos[axis], entries.shape[axis]
            if offset > 0:
                out[along(axis, -count, None)] += (
                    entries * above[along(axis, offset - count, offset)]
                )
            else:
                start = self._width + offset
                out[along(axis, None, count)] += entries * below[along(axis, start, start + count)]


def _nonzero_pieces(diagonals: dict[int, Array], size: int) -> list[tuple[slice, slice, Array]]:
    """Cut the diagonals into (rows, columns, entries), in the order of the rows, without zeros.

    An upwind difference has no entry two nodes downwind, so that many pieces drop out.
    """
    pieces = []
    for first in range(0, size, _ROWS):
        for distance, entries in diagonals.items():
            start, stop = max(first, -distance), min(first + _ROWS, size, size - distance)
            if start < stop and entries[start:stop].any():
                columns = slice(start + distance, stop + distance)
                pieces.append((slice(start, stop), columns, entries[start:stop]))
    return pieces


def _aligned(size: int) -> Array:
    """Return an empty array that starts on a cache line, to which wide vectors write faster."""
    memory = np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size]
