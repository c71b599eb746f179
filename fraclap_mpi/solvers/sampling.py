"""Sparse matrices that interpolate a distributed field at points anywhere in its box."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.grid.decomposition import share
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.petsc import Objects

# For each of a row's entries, the node's index along every axis, and its weight.
Entry = tuple[Sequence[Array], Array]


def multilinear(grid: Grid, position: Sequence[Array]) -> list[Entry]:
    """The 2^d nodes around each position, which counts in nodes. Those off the grid weigh 0."""
    sides = []
    for x, count in zip(position, grid.shape, strict=True):
        left = np.floor(x).astype(np.int64)
        pairs = ((left, 1 - (x - left)), (left + 1, x - left))
        sides.append([(i.clip(0, count - 1), w * ((i >= 0) & (i < count))) for i, w in pairs])
    return [
        ([index for index, _ in corner], np.asarray(math.prod(weight for _, weight in corner)))
        for corner in itertools.product(*sides)
    ]


def sparse_matrix(
    objects: Objects, rows: Grid, columns: Grid, entries: Callable[[Sequence[Array]], list[Entry]]
) -> Any:
    """A matrix from fields on `columns` to fields on `rows`. Collective.

    `entries` gets the indices of a few of this rank's row nodes at a time, to bound the memory.
    """
    import scipy.sparse

    pieces, count = [], math.prod(rows.local_shape)
    for start in range(0, count, 2**15):
        local = np.unravel_index(np.arange(start, min(start + 2**15, count)), rows.local_shape)
        found = entries(
            [i + nodes.start for i, nodes in zip(local, rows.local_slices, strict=True)]
        )
        weights = np.stack([weight for _, weight in found], axis=1)
        row, slot = np.nonzero(weights)
        nodes = [
            np.stack(axis, axis=1)[row, slot] for axis in zip(*(n for n, _ in found), strict=True)
        ]
        triples = (weights[row, slot], (row, _vector_index(columns, nodes)))
        pieces.append(scipy.sparse.csr_matrix(triples, shape=(len(weights), columns.size)))
    csr, integer = scipy.sparse.vstack(pieces, format="csr"), objects.PETSc.IntType
    sizes = [(math.prod(grid.local_shape), grid.size) for grid in (rows, columns)]
    arrays = (np.asarray(csr.indptr, integer), np.asarray(csr.indices, integer), csr.data)
    return objects.own(objects.PETSc.Mat().createAIJ(sizes, csr=arrays, comm=rows.comm))


def resample(field: Field, grid: Grid) -> Field:
    """A field's values at the nodes of another grid on the same box and communicator."""
    ratio = grid.h / field.grid.h

    def entries(nodes: Sequence[Array]) -> list[Entry]:
        return multilinear(field.grid, [((index + 1) * ratio).round(9) - 1 for index in nodes])

    result = grid.field()
    with Objects(grid) as objects:
        matrix = sparse_matrix(objects, grid, field.grid, entries)
        matrix.mult(objects.vector(field.local, field.grid), objects.vector(result.local))
    return result


def _vector_index(grid: Grid, nodes: Sequence[Array]) -> Array:
    """Where nodes stand in a PETSc vector, which holds the ranks' blocks one after another."""
    before, within, block, layer = 0, 0, 1, grid.size
    for index, count, parts in zip(nodes, grid.shape, grid.decomposition.parts, strict=True):
        edges = np.array([*(share(count, parts, part).start for part in range(parts)), count])
        owner = np.searchsorted(edges, index, side="right") - 1
        start, length = edges[owner], np.diff(edges)[owner]
        layer //= count
        before = before + block * start * layer
        within, block = within * length + index - start, block * length
    return np.asarray(before + within)
