"""The parts that the multigrid preconditioners share: the coarse grid, and a level of the V-cycle.

The smoother is damped Jacobi, the prolongation P is multilinear up to diagonal scalings, and the
restriction is R = Pᵀ/2^d. With one sweep before the coarse-grid correction and one after it, the
cycle is symmetric, and it is positive definite if the sweep converges.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.access import take_nodes
from fraclap_mpi.grid.decomposition import Decomposition, decompose_on_most_ranks
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.preconditioners.base import Preconditioner
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, multilinear, sparse_matrix

JACOBI_DAMPING = 0.85
# Where the shift is this many times the diagonal, the two sweeps need no coarse-grid correction.
DOMINANT_SHIFT = 2
# With fewer coarse nodes on a rank, its messages would cost more than its work.
_LEAST_NODES_PER_RANK = 2048


def multigrid_bytes(split: Decomposition, engine: str) -> float:
    """Estimate a rank's bytes for a V-cycle: each level's FFTs, work arrays and prolongation."""
    ndim = len(split.shape)
    arrays = (7 + 3 * 1.5**ndim) * footprint.field_bytes(split)
    return (footprint.operator_bytes(split, engine) / 2 + arrays) / (1 - 0.5**ndim)


def require_multigrid_memory(matrix: ToeplitzMatrix, purpose: str) -> None:
    """Refuse a V-cycle that does not fit in memory, if a solve turns out to need it. Collective."""
    needed = multigrid_bytes(matrix.grid.decomposition, matrix.engine.asked)
    what = f'Multigrid for {purpose}, which preconditioner = "sine" avoids,'
    matrix.grid.require_memory(needed, what)


class CoarseGrid:
    """The grid of every other node of a domain, on as many ranks as it keeps busy. Collective.

    `work` is a block on it, which the PETSc `vector` shares. On the other ranks, `work` is empty
    and `domain` is None.
    """

    def __init__(self, objects: PetscObjects, fine: Domain, shape: tuple[int, ...]) -> None:
        grid = self._fine_grid = fine.grid
        self.objects = objects
        useful_ranks = max(1, math.prod(shape) // _LEAST_NODES_PER_RANK)
        machines = Communicators.of(grid.comm).machines
        self.split = decompose_on_most_ranks(shape, min(grid.comm.size, useful_ranks), machines)
        self.work = np.zeros(self.split.local_shape(grid.comm.rank))
        self.vector = objects.vector(self.work, grid.comm)
        self.inside = self.inject(fine.mask)
        self.is_empty = not grid.comm.allreduce(bool(self.inside.any()), MPI.LOR)
        self.domain: Domain | None = None
        comm = Communicators.of(grid.comm).first_ranks(grid.comm, self.split.ranks)
        with collective_errors(grid.comm):  # an error on the coarse ranks must reach the others
            if comm is not None and not self.is_empty:
                # Only the spacing matters, and a box from 0 keeps it clear of round-off.
                box = [(0, 2 * grid.h * (count + 1)) for count in shape]
                coarse = Grid(box, max(shape) + 1, comm=comm)
                coarse.timers = grid.timers
                self.domain = Domain(coarse, Field(coarse, self.inside))

    def inject(self, values: Array) -> Array:
        """Return the values that a block on the fine grid has at this rank's coarse nodes."""
        grid = self._fine_grid
        block = self.split.block(grid.comm.rank) if self.work.size else [slice(0, 0)] * grid.ndim
        nodes = np.ix_(*(2 * np.arange(axis.start, axis.stop) + 1 for axis in block))
        return take_nodes(grid, values, np.broadcast_arrays(*nodes)).reshape(self.work.shape)

    def matrix_like(self, fine: ToeplitzMatrix) -> ToeplitzMatrix:
        """Make the fine matrix's counterpart on this grid. Only ranks with a `domain` call this."""
        assert self.domain is not None
        matrix = ToeplitzMatrix(self.domain.grid, fine.definition, fine.double_precision)
        if type(fine.stencil) is DuoZhangStencil:  # its weights hold for any spacing
            matrix.stencil = fine.stencil
        return matrix


class VCycleLevel:
    """One level of a V-cycle: a Jacobi sweep, the coarse-grid correction, and another sweep.

    The level's matrix is a·A·a + D, where A is Toeplitz, and the diagonal matrices a and D are
    `_root` and `_diagonal`. If these are None, a = 1 and D = 0. A subclass sets those two, the
    sweep's weights `_jacobi`, and `coarse_cycle`, which stays None on a rank without coarse nodes.
    """

    _jacobi: Array

    def __init__(self, matrix: ToeplitzMatrix, domain: Domain, coarse: CoarseGrid) -> None:
        grid = matrix.grid
        self._matrix, self._domain, self._coarse = matrix, domain, coarse
        self._root: Array | None = None
        self._diagonal: Array | None = None
        self._needs_coarse_grid = True
        self.coarse_cycle: Preconditioner | None = None
        self._convolution = matrix.single_precision_convolution
        self._work = np.zeros(grid.local_shape)
        self._vector = coarse.objects.vector(self._work, grid.comm)

        def entries(nodes: Sequence[Array]) -> list[Entry]:
            """Return the rows of the multilinear interpolation."""
            return multilinear(coarse.split.shape, [(index - 1) / 2 for index in nodes])

        self._prolongation = sparse_matrix(coarse.objects, grid, coarse.split, entries)

    def apply(self, source: Array, target: Array) -> None:
        """Set target to the result of one cycle from the guess 0. Collective."""
        np.multiply(self._jacobi, source, out=target)
        if self._needs_coarse_grid:
            restricted = self._restrict(self._residual(source, target))
            if self.coarse_cycle is not None:
                self.coarse_cycle.apply(restricted, self._coarse.work)
            target += self._prolong(self._coarse.work)
        residual = self._residual(source, target)
        target += np.multiply(residual, self._jacobi, out=residual)

    def _residual(self, source: Array, guess: Array) -> Array:
        """Return source − (this level's matrix)·guess, in the work array."""
        # No mask is needed: the guess vanishes outside, and what follows ignores those rows.
        self._convolution.apply(guess, self._work, self._root, self._diagonal)
        return np.subtract(source, self._work, out=self._work)

    def _restrict(self, values: Array) -> Array:
        """Return R·values as a new block. The work arrays of both grids are overwritten."""
        self._work[...] = values
        self._prolongation.multTranspose(self._vector, self._coarse.vector)
        return self._coarse.work / 2**self._matrix.grid.ndim

    def _prolong(self, values: Array) -> Array:
        """Return P·values in the work array. That of the coarse grid is overwritten too."""
        self._coarse.work[...] = values
        self._prolongation.mult(self._coarse.vector, self._vector)
        return self._work

    def _scale_prolongation(self, rows: Array, columns: Array) -> None:
        """Multiply the rows and the columns of P by weights, and by the masks of the two grids."""
        self._work[...] = rows
        self._domain.apply_mask(self._work)
        self._coarse.work[...] = columns * self._coarse.inside
        self._prolongation.diagonalScale(self._vector, self._coarse.vector)

    def _galerkin_row_sums(self) -> Array:
        """Return the row sums of the Galerkin coarse matrix, R·(this level's matrix)·P."""
        work = self._prolong(self._coarse.inside)
        self._convolution.apply(work, work, self._root, self._diagonal)
        return self._restrict(work)
