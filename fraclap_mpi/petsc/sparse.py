"""Sparse matrices that interpolate a distributed field at points anywhere in its box."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.decomposition import Decomposition, balanced_slice
from fraclap_mpi.grid.interpolation import cell_corners
from fraclap_mpi.grid.mesh import Array, cache_blocks, shift_block
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects

# (Column nodes, weights): arrays with one element for each matrix row. The nodes are given as an
# index array for each axis.
Entry = tuple[Sequence[Array], Array]
# Maps the indices of some nodes, an array for each axis, to the entries of their rows.
RowEntries = Callable[[Sequence[Array]], list[Entry]]


def multilinear(shape: Sequence[int], position: Sequence[Array]) -> list[Entry]:
    """Return the interpolation entries at positions counted in nodes, with 0 off the grid."""
    return [(c.nodes, c.weight * c.is_on_grid) for c in cell_corners(shape, position)]


def sparse_matrix(
    objects: PetscObjects, rows: Grid, columns: Decomposition, entries: RowEntries
) -> Any:
    """Assemble a sparse matrix that maps fields on one grid to fields on another. Collective.

    `columns` is the source's decomposition, and `rows` the target's grid.

    The columns may lie on the first few of the rows' ranks alone. `entries` gets a few of this
    rank's row nodes at a time, to bound the memory, as indices along each axis that broadcast
    against each other.
    """
    blocks = (shift_block(b, rows.local_slices) for b in cache_blocks(rows.local_shape, 2**15))
    nodes = (np.ix_(*(np.arange(axis.start, axis.stop) for axis in block)) for block in blocks)
    return matrix_from_rows(objects, rows.comm, columns, map(entries, nodes))


def matrix_from_rows(
    objects: PetscObjects, comm: MPI.Comm, columns: Decomposition, batches: Iterable[list[Entry]]
) -> Any:
    """Assemble an AIJ matrix that acts on fields on `columns`, from this rank's rows. Collective.

    A batch holds consecutive rows. Entries in the same row and column add up. `comm` may have fewer
    ranks than the grid of `objects`, as on a coarse level of multigrid.
    """
    import scipy.sparse

    integer, vector_index = objects.PETSc.IntType, _vector_indexer(columns)
    counts, indices, values = [np.zeros(1, int)], [], []
    for entries in batches:
        weights = np.stack([weight for _, weight in entries], axis=-1, dtype=float)
        places = np.empty(weights.shape, integer)
        for slot, (nodes, _) in enumerate(entries):
            places[..., slot] = vector_index(nodes)
        is_kept = weights != 0
        counts.append(is_kept.reshape(-1, len(entries)) @ np.ones(len(entries), int))
        indices.append(places[is_kept])
        values.append(weights[is_kept])
    row_starts = np.concatenate(counts).cumsum()
    parts = np.concatenate(values), np.concatenate(indices), row_starts
    del indices, values
    csr = scipy.sparse.csr_matrix(parts, shape=(len(row_starts) - 1, math.prod(columns.shape)))
    csr.sum_duplicates()
    local_columns = math.prod(columns.local_shape(comm.rank))
    sizes = (csr.shape[0], objects.PETSc.DECIDE), (local_columns, csr.shape[1])
    arrays = (np.asarray(csr.indptr, integer), np.asarray(csr.indices, integer), csr.data)
    return objects.manage(objects.PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm))


def resample(field: Field, grid: Grid) -> Field:
    """Interpolate a field to another grid on the same box and communicator. Collective."""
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


def _vector_indexer(decomposition: Decomposition) -> Callable[[Sequence[Array]], Array]:
    """Return the map from nodes to their indices in a PETSc vector, which goes rank by rank."""
    lengths, tables = [], []  # a table has each index's part, and that part's start and length
    for count, parts in zip(decomposition.shape, decomposition.parts, strict=True):
        starts = np.array([balanced_slice(count, parts, part).start for part in range(parts)])
        lengths.append(np.diff([*starts, count]))
        part_of = np.repeat(np.arange(parts), lengths[-1])
        tables.append((part_of, starts[part_of], lengths[-1][part_of]))
    owners, sizes = decomposition.owners, np.empty(decomposition.ranks, int)
    sizes[owners] = math.prod(np.ix_(*lengths))
    on_lower_ranks = (sizes.cumsum() - sizes)[owners[..., 0]]  # the last axis is never cut

    def vector_index(nodes: Sequence[Array]) -> Array:
        """Return the nodes on lower ranks plus the C-order offset in the owner's block."""
        place, offset = [], np.zeros((), int)
        for index, (part_of, starts, extents) in zip(nodes[:-1], tables, strict=False):
            place.append(part_of[index])
            offset = offset * extents[index] + index - starts[index]
        block_start = on_lower_ranks[tuple(place)]
        return np.asarray(block_start + offset * decomposition.shape[-1] + nodes[-1])

    return vector_index
