"""Sparse matrices that interpolate a distributed field at points anywhere in its box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.decomposition import Decomposition, even_share
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import Array, cache_blocks, shape_of, shift_block
from fraclap_mpi.petsc.objects import PetscObjects

# For each of a row's entries, the node's index along every axis, and its weight.
Entry = tuple[Sequence[Array], Array]


def multilinear(shape: Sequence[int], position: Sequence[Array]) -> list[Entry]:
    """The 2^d nodes around each position, which counts in nodes. Those off the grid weigh 0."""
    return [(c.nodes, c.weight * c.is_on_grid) for c in cell_corners(shape, position)]


def sparse_matrix(
    objects: PetscObjects,
    rows: Grid,
    columns: Decomposition,
    entries: Callable[[Sequence[Array]], list[Entry]],
) -> Any:
    """A matrix from fields on `columns` to fields on `rows`. Collective.

    The columns may lie on the first few of the rows' ranks alone. `entries` gets a few of this
    rank's row nodes at a time, to bound the memory, as indices along each axis that broadcast
    against each other.
    """
    import scipy.sparse

    integer, vector_index = objects.PETSc.IntType, _vector_indexer(columns)
    counts, indices, values = [np.zeros(1, int)], [], []
    for piece in cache_blocks(rows.local_shape, 2**15):
        found = entries(
            np.ix_(*(np.arange(n.start, n.stop) for n in shift_block(piece, rows.local_slices)))
        )
        weights = np.empty((*shape_of(piece), len(found)))
        places = np.empty(weights.shape, integer)
        for slot, (nodes, weight) in enumerate(found):
            weights[..., slot], places[..., slot] = weight, vector_index(nodes)
        kept = weights != 0
        counts.append(kept.reshape(-1, len(found)) @ np.ones(len(found), int))
        indices.append(places[kept])
        values.append(weights[kept])
    own = math.prod(columns.local_shape(rows.comm.rank))
    sizes = [(math.prod(rows.local_shape), rows.size), (own, math.prod(columns.shape))]
    parts = np.concatenate(values), np.concatenate(indices), np.concatenate(counts).cumsum()
    del indices, values
    csr = scipy.sparse.csr_matrix(parts, shape=(sizes[0][0], sizes[1][1]))
    csr.sum_duplicates()
    arrays = (np.asarray(csr.indptr, integer), np.asarray(csr.indices, integer), csr.data)
    return objects.manage(objects.PETSc.Mat().createAIJ(sizes, csr=arrays, comm=rows.comm))


def resample(field: Field, grid: Grid) -> Field:
    """A field's values at the nodes of another grid on the same box and communicator."""
    if field.dtype == complex:
        return resample(field.real, grid) + 1j * resample(field.imag, grid)
    ratio = grid.h / field.grid.h

    def entries(nodes: Sequence[Array]) -> list[Entry]:
        return multilinear(field.shape, [((index + 1) * ratio).round(9) - 1 for index in nodes])

    result = grid.field()
    with PetscObjects(grid) as objects:
        matrix = sparse_matrix(objects, grid, field.grid.decomposition, entries)
        matrix.mult(objects.vector(field.local), objects.vector(result.local))
    return result


def _vector_indexer(split: Decomposition) -> Callable[[Sequence[Array]], Array]:
    """Where nodes stand in a PETSc vector, which holds the ranks' blocks one after another."""
    tables = []  # for each axis and index, the start and the length of the block that holds it
    for count, parts in zip(split.shape, split.parts, strict=True):
        starts = [even_share(count, parts, part).start for part in range(parts)]
        lengths = np.diff([*starts, count])
        tables.append((np.repeat(starts, lengths), np.repeat(lengths, lengths)))

    def vector_index(nodes: Sequence[Array]) -> Array:
        before = within = np.zeros((), int)
        block, layer = 1, math.prod(split.shape)
        for index, (starts, lengths) in zip(nodes[:-1], tables, strict=False):
            layer //= len(starts)
            before = before + block * starts[index] * layer
            within, block = within * lengths[index] + index - starts[index], block * lengths[index]
        return before + within * layer + nodes[-1]  # the last axis is never cut

    return vector_index
