"""A multigrid V-cycle, for domains whose boundary the sine transform cannot see."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.decomposition import on_most_ranks
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
)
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
# With fewer, messages cost more than the work that they share out.
_LEAST_NODES_A_RANK = 2048


class _Coarsening:
    """Every other node of a domain, on as many of its ranks as that is worth. Collective.

    `domain` is None on the other ranks, where `work` is empty.
    """

    def __init__(self, objects: PetscObjects, fine: Domain, shape: tuple[int, ...]) -> None:
        grid = fine.grid
        worthwhile = max(1, math.prod(shape) // _LEAST_NODES_A_RANK)
        self.split = on_most_ranks(shape, min(grid.comm.size, worthwhile))
        self.work = np.zeros(self.split.local_shape(grid.comm.rank))
        self.vector = objects.vector(self.work, grid.comm)

        def coinciding(nodes: Sequence[Array]) -> list[Entry]:
            halves = [np.minimum(i // 2, n - 1) for i, n in zip(nodes, shape, strict=True)]
            return [(halves, np.asarray(math.prod(index % 2 for index in nodes)))]

        with PetscObjects(grid) as scratch:
            mask = scratch.vector(fine.apply_mask(np.ones(grid.local_shape)))
            sparse_matrix(scratch, grid, self.split, coinciding).multTranspose(mask, self.vector)
        self.is_empty = not grid.comm.allreduce(bool(self.work.any()), MPI.LOR)
        self.inside, self.domain = self.work != 0, None
        comm = Communicators.of(grid.comm).first_ranks(grid.comm, self.split.ranks)
        with collective_errors(grid.comm):  # an error among the few must reach all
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
    coarse = _Coarsening(objects, domain, shape) if min(shape) >= _COARSEST else None
    if coarse is None or coarse.is_empty:
        return SinePreconditioner(matrix, domain, diagonal)
    return Level(objects, matrix, domain, diagonal, coarse)


class Level:
    """Damped Jacobi before and after a correction from the next coarser grid."""

    def __init__(
        self,
        objects: PetscObjects,
        matrix: ToeplitzMatrix,
        domain: Domain,
        diagonal: Array | None,
        coarse: _Coarsening,
    ) -> None:
        grid = matrix.grid
        self._matrix, self._domain, self._own_diagonal, self._coarse = (
            matrix,
            domain,
            diagonal,
            coarse,
        )
        self._convolution = matrix.single_precision_convolution
        self._work = np.zeros(grid.local_shape)
        self._vector = objects.vector(self._work, grid.comm)
        self._interpolation = self._interpolation_from(objects, coarse)
        row_sums = self._fine_row_sums()
        self.below: Preconditioner | None = None
        with collective_errors(grid.comm):
            if coarse.domain is not None:
                below = ToeplitzMatrix(
                    coarse.domain.grid, matrix.definition, matrix.double_precision
                )
                diagonal = _matching_diagonal(below, coarse.domain, row_sums)
                self.below = multigrid(objects, below, coarse.domain, diagonal)
        self._set_own_shift(0.0)

    def set_shift(self, shift: float) -> None:
        self._set_own_shift(shift)
        if self.below is not None:
            self.below.set_shift(shift)

    def apply(self, source: Array, target: Array) -> None:
        np.multiply(self._jacobi, source, out=target)
        self._residual(source, target)
        restricted = self._restricted()
        if self.below is not None:
            self.below.apply(restricted, self._coarse.work)
        self._interpolation.mult(self._coarse.vector, self._vector)
        target += self._work
        self._residual(source, target)
        self._work *= self._jacobi
        target += self._work

    def _residual(self, source: Array, guess: Array) -> None:
        # No mask is needed: the guess vanishes outside, and what follows ignores those rows.
        self._convolution.apply(guess, self._work, None, self._diagonal)
        np.subtract(source, self._work, out=self._work)

    def _restricted(self) -> Array:
        self._interpolation.multTranspose(self._vector, self._coarse.vector)
        return self._coarse.work / 2**self._matrix.grid.ndim

    def _stiffening(self) -> Array:
        """D₊."""
        if self._own_diagonal is None:
            return np.zeros(self._matrix.grid.local_shape)
        return np.maximum(self._own_diagonal, 0)

    def _set_own_shift(self, shift: float) -> None:
        self._diagonal = self._own_diagonal
        if shift:
            own = np.zeros_like(self._work) if self._diagonal is None else self._diagonal
            self._diagonal = own + shift
        stencil = self._matrix.stencil  # damped more if its spectrum reaches higher
        damping = _JACOBI_DAMPING * min(1, 2 * stencil.diagonal / stencil.largest)
        damped = self._matrix.diagonal_entry / damping + shift + self._stiffening()
        self._jacobi = self._domain.apply_mask(1 / damped)

    def _interpolation_from(self, objects: PetscObjects, coarse: _Coarsening) -> Any:
        """Multilinear, and fading at nodes that a large D pins to the boundary."""

        def entries(nodes: Sequence[Array]) -> list[Entry]:
            return multilinear(coarse.split.shape, [(index - 1) / 2 for index in nodes])

        matrix = sparse_matrix(objects, self._domain.grid, coarse.split, entries)
        self._work[...] = self._domain.apply_mask(
            1 / (1 + self._stiffening() / self._matrix.diagonal_entry)
        )
        coarse.work[...] = coarse.inside
        matrix.diagonalScale(self._vector, coarse.vector)
        return matrix

    def _fine_row_sums(self) -> Array:
        """Those of R·K·P, on the coarse grid."""
        self._coarse.work[...] = self._coarse.inside
        self._interpolation.mult(self._coarse.vector, self._vector)
        self._convolution.apply(self._work, self._work, None, self._own_diagonal)
        return self._restricted()


def _matching_diagonal(matrix: ToeplitzMatrix, domain: Domain, row_sums: Array) -> Array:
    """D that gives a coarse matrix the fine one's row sums, and so its boundary."""
    ones = domain.apply_mask(np.ones(matrix.grid.local_shape))
    matrix.engine.convolution(matrix.grid, matrix.entries(), once=True).apply(ones, ones)
    return domain.apply_mask(np.maximum(row_sums - ones, 0))
