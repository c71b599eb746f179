"""A geometric multigrid V(1,1)-cycle, for domains on which the sine preconditioner is slow.

The smoother is damped Jacobi, the prolongation P is multilinear, and the restriction is full
weighting, R = Pᵀ/2^d. A coarse operator is the same stencil at twice the spacing, so that FFTs
apply it. Its coarser mask would move the boundary, so it gets a diagonal term that restores the row
sums of the Galerkin operator R·K·P.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.decomposition import decompose_on_most_ranks
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner
from fraclap_mpi.operator.preconditioners.sine import SinePreconditioner
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, multilinear, sparse_matrix

_JACOBI_DAMPING = 0.85
# Coarsening stops at this many nodes on the shortest side.
_COARSEST = 7
# With fewer coarse nodes on a rank, its messages would cost more than its work.
_LEAST_NODES_PER_RANK = 2048


class _CoarseGrid:
    """The grid of every other node of a domain, on as many ranks as it keeps busy. Collective.

    `work` is a block on it, which the PETSc `vector` shares. On the other ranks, `work` is empty
    and `domain` is None.
    """

    def __init__(self, objects: PetscObjects, fine: Domain, shape: tuple[int, ...]) -> None:
        self.objects, grid = objects, fine.grid
        useful_ranks = max(1, math.prod(shape) // _LEAST_NODES_PER_RANK)
        self.split = decompose_on_most_ranks(shape, min(grid.comm.size, useful_ranks))
        self.work = np.zeros(self.split.local_shape(grid.comm.rank))
        self.vector = objects.vector(self.work, grid.comm)

        def injection(nodes: Sequence[Array]) -> list[Entry]:
            """Return the entries that join each coarse node to the fine node at the same place."""
            halves = [np.minimum(i // 2, n - 1) for i, n in zip(nodes, shape, strict=True)]
            return [(halves, np.asarray(math.prod(index % 2 for index in nodes)))]

        with PetscObjects(grid) as scratch:
            mask = scratch.vector(fine.apply_mask(np.ones(grid.local_shape)))
            sparse_matrix(scratch, grid, self.split, injection).multTranspose(mask, self.vector)
        self.is_empty = not grid.comm.allreduce(bool(self.work.any()), MPI.LOR)
        self.inside = self.work != 0
        self.domain: Domain | None = None
        comm = Communicators.of(grid.comm).first_ranks(grid.comm, self.split.ranks)
        with collective_errors(grid.comm):  # an error on the coarse ranks must reach the others
            if comm is not None and not self.is_empty:
                # Only the spacing matters, and a box from 0 keeps it clear of round-off.
                box = [(0, 2 * grid.h * (count + 1)) for count in shape]
                coarse = Grid(box, max(shape) + 1, comm=comm)
                coarse.timers = grid.timers
                self.domain = Domain(coarse, Field(coarse, self.inside))


def multigrid(
    objects: PetscObjects, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None
) -> Preconditioner:
    """Make a V-cycle for A + diagonal, with the sine preconditioner on its coarsest grid."""
    shape = tuple(count // 2 for count in matrix.grid.shape)
    coarse = _CoarseGrid(objects, domain, shape) if min(shape) >= _COARSEST else None
    if coarse is None or coarse.is_empty:
        return SinePreconditioner(matrix, domain, diagonal)
    return MultigridLevel(matrix, domain, diagonal, coarse)


class MultigridLevel:
    """One level of the V-cycle: a Jacobi sweep, the coarse-grid correction, and another sweep.

    It approximates the inverse of shift + A + D, where D is `diagonal`. `coarse_cycle` is the cycle
    on the coarse grid, or None on a rank that holds no part of that grid.
    """

    def __init__(
        self, matrix: ToeplitzMatrix, domain: Domain, diagonal: Array | None, coarse: _CoarseGrid
    ) -> None:
        grid, objects = matrix.grid, coarse.objects
        self._matrix, self._domain, self._coarse = matrix, domain, coarse
        self._correction = diagonal
        self._convolution = matrix.single_precision_convolution
        self._work = np.zeros(grid.local_shape)
        self._vector = objects.vector(self._work, grid.comm)
        self._interpolation = self._build_interpolation(coarse)
        row_sums = self._galerkin_row_sums()
        self.coarse_cycle: Preconditioner | None = None
        with collective_errors(grid.comm):
            if coarse.domain is not None:
                coarse_grid = coarse.domain.grid
                coarser = ToeplitzMatrix(coarse_grid, matrix.definition, matrix.double_precision)
                diagonal = _matching_diagonal(coarser, coarse.domain, row_sums)
                self.coarse_cycle = multigrid(objects, coarser, coarse.domain, diagonal)
        self._set_smoother(0.0)

    def set_shift(self, shift: float) -> None:
        self._set_smoother(shift)
        if self.coarse_cycle is not None:
            self.coarse_cycle.set_shift(shift)

    def apply(self, source: Array, target: Array) -> None:
        np.multiply(self._jacobi, source, out=target)
        self._compute_residual(source, target)
        restricted = self._restrict_work()
        if self.coarse_cycle is not None:
            self.coarse_cycle.apply(restricted, self._coarse.work)
        self._interpolation.mult(self._coarse.vector, self._vector)
        target += self._work
        self._compute_residual(source, target)
        self._work *= self._jacobi
        target += self._work

    def _compute_residual(self, source: Array, guess: Array) -> None:
        """Put this level's residual, source − (shifted operator)·guess, into the work array."""
        # No mask is needed: the guess vanishes outside, and what follows ignores those rows.
        self._convolution.apply(guess, self._work, None, self._diagonal)
        np.subtract(source, self._work, out=self._work)

    def _restrict_work(self) -> Array:
        """Return the restriction of the work array to the coarse grid."""
        self._interpolation.multTranspose(self._vector, self._coarse.vector)
        return self._coarse.work / 2**self._matrix.grid.ndim

    def _positive_correction(self) -> Array:
        """Return the positive part of the operator's added diagonal term, on this rank's block."""
        if self._correction is None:
            return np.zeros(self._matrix.grid.local_shape)
        return np.maximum(self._correction, 0)

    def _set_smoother(self, shift: float) -> None:
        """Set this level's shifted diagonal and its damped Jacobi weights."""
        self._diagonal = self._correction
        if shift:
            unshifted = np.zeros_like(self._work) if self._diagonal is None else self._diagonal
            self._diagonal = unshifted + shift
        stencil = self._matrix.stencil
        # A stencil whose spectrum reaches beyond twice its diagonal entry needs more damping.
        damping = _JACOBI_DAMPING * min(1, 2 * stencil.diagonal / stencil.eigenvalue_bound)
        damped = self._matrix.diagonal_entry / damping + shift + self._positive_correction()
        self._jacobi = self._domain.apply_mask(1 / damped)

    def _build_interpolation(self, coarse: _CoarseGrid) -> Any:
        """Assemble the prolongation, damped where a large boundary correction holds u near 0."""

        def entries(nodes: Sequence[Array]) -> list[Entry]:
            return multilinear(coarse.split.shape, [(index - 1) / 2 for index in nodes])

        matrix = sparse_matrix(coarse.objects, self._domain.grid, coarse.split, entries)
        row_weights = 1 / (1 + self._positive_correction() / self._matrix.diagonal_entry)
        self._work[...] = self._domain.apply_mask(row_weights)
        coarse.work[...] = coarse.inside
        matrix.diagonalScale(self._vector, coarse.vector)
        return matrix

    def _galerkin_row_sums(self) -> Array:
        """Return the row sums of the Galerkin coarse matrix, restriction·operator·prolongation."""
        self._coarse.work[...] = self._coarse.inside
        self._interpolation.mult(self._coarse.vector, self._vector)
        self._convolution.apply(self._work, self._work, None, self._correction)
        return self._restrict_work()


def _matching_diagonal(matrix: ToeplitzMatrix, domain: Domain, row_sums: Array) -> Array:
    """Return the diagonal term D ≥ 0 that raises a coarse matrix's row sums to `row_sums`."""
    ones = domain.apply_mask(np.ones(matrix.grid.local_shape))
    matrix.engine.convolution(matrix.grid, matrix.entries(), once=True).apply(ones, ones)
    return domain.apply_mask(np.maximum(row_sums - ones, 0))
