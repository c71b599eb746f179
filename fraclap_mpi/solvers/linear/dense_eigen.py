"""The eigenvectors of a small problem, from the dense matrix of its domain's nodes on rank 0."""

from __future__ import annotations

import itertools

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.parallel.collective import collective_errors

# The matrix, its factor, the vectors and LAPACK's work space.
_MATRICES_IN_MEMORY = 6
# A diagonal that varies by more than this factor makes the matrix graded.
_GRADED = 100


def node_indices(grid: Grid) -> tuple[Array, ...]:
    """Return the indices of this rank's nodes along each axis. No change of units moves them."""
    return np.ix_(*(np.arange(axis.start, axis.stop) for axis in grid.local_slices))


def dense_eigenvectors(
    operator: DiscreteOperator, potential: Array | None, count: int
) -> list[Array]:
    """Return this rank's blocks of the `count` lowest eigenvectors of K + V, V ≥ 0. Collective."""
    grid, comm, mask = operator.grid, operator.grid.comm, operator.domain.mask
    size = operator.domain.size
    needed = 8 * _MATRICES_IN_MEMORY * size**2 if comm.rank == 0 else 0
    grid.require_memory(needed, "The dense eigensolver", "count or n")
    # The rows go by the nodes' numbers in the box, so they do not depend on the number of ranks.
    numbers = np.ravel_multi_index(node_indices(grid), grid.shape)
    numbers_by_rank = comm.allgather(numbers[mask])
    all_numbers = np.sort(np.concatenate(numbers_by_rank))
    rows_by_rank = [np.searchsorted(all_numbers, part) for part in numbers_by_rank]
    local_rows = np.empty((np.count_nonzero(mask), size))
    for column, number in enumerate(all_numbers):
        local_rows[:, column] = operator.product((numbers == number).astype(float))[mask]
    if potential is not None:
        local_rows[np.arange(len(local_rows)), rows_by_rank[comm.rank]] += potential[mask]
    gathered, parts = comm.gather(local_rows), None
    del local_rows
    with collective_errors(comm):
        if gathered is not None:
            matrix = np.empty((size, size))
            for rows in reversed(rows_by_rank):
                matrix[rows] = gathered.pop()
            vectors = _lowest_eigenvectors(matrix, count)
            parts = [vectors[rows] for rows in rows_by_rank]
    blocks = np.zeros((count, *grid.local_shape))
    blocks[:, mask] = comm.scatter(parts).T
    return list(blocks)


def _lowest_eigenvectors(matrix: Array, count: int) -> Array:
    """Return the lowest eigenvectors of a positive definite matrix, which is scaled in place."""
    import scipy.linalg

    matrix /= np.diag(matrix).min()
    is_graded = np.diag(matrix).max() > _GRADED
    values, vectors = _graded_eigenpairs(matrix) if is_graded else scipy.linalg.eigh(matrix)
    # Round-off would choose the basis for a repeated eigenvalue, so fixed random vectors do.
    starts = np.flatnonzero(np.diff(values) > 1e-13 * values[1:] + 1e-14) + 1
    for start, stop in itertools.pairwise([0, *starts, len(values)]):
        if start < count and stop - start > 1:
            wanted = np.arange(start, min(stop, count))
            probes = noise(*np.ix_(np.arange(len(values)), wanted))
            space = vectors[:, start:stop]
            vectors[:, wanted] = space @ np.linalg.qr(space.T @ probes)[0]
    return vectors[:, :count]


def _graded_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return all eigenpairs in increasing order, by one-sided Jacobi on the Cholesky factor.

    Unlike the QR algorithm, that keeps the small eigenvalues' digits whatever the diagonal's range
    is (Demmel and Veselić, "Jacobi's method is more accurate than QR").
    """
    from scipy.linalg import lapack

    # The shift by the least diagonal entry, 1, keeps the factor well conditioned.
    factor, failure = lapack.dpotrf(matrix + np.eye(len(matrix)))
    if not failure:
        # The jobs: accuracy for any scaling of the columns, and the right singular vectors only.
        singular, _, vectors, work, _, failure = lapack.dgejsv(
            factor, joba=0, jobu=3, jobv=0, jobr=0, jobp=0, overwrite_a=True
        )
    if failure:
        raise ConvergenceError(
            "The eigenvalues are lost in the round-off of the matrix's largest entries. Lower the "
            "contrast of the coefficient."
        )
    return (singular[::-1] * work[0] / work[1]) ** 2 - 1, vectors[:, ::-1]
