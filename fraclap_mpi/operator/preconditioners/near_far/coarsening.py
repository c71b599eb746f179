"""The transfer between a level of the V-cycle and the grid of every other node."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.decomposition import decompose_on_most_ranks
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.near_far.kernel import SplitStencil
from fraclap_mpi.operator.preconditioners.near_far.level import CoarseLevel, Level
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.sparse import Entry, multilinear, sparse_matrix

# With fewer coarse nodes on a rank, its messages would cost more than its work.
_LEAST_NODES_PER_RANK = 2048
# With exterior data, a coarse node counts as inside if the domain fills this much of its cell.
_LEAST_FILLING = 0.6


class Coarsening:
    """Multilinear prolongation P, the restriction Pᵀ/2^d, and the coarse `level`. Collective.

    A small coarse grid uses only some of the ranks. On the others, coarse blocks are empty and
    `level` is None. If no coarse node lies in the domain, `level` is None on every rank.

    Between closed walls P keeps the constants, so the coarse domain covers the fine one, with
    fractional volumes. Otherwise P falls to 0 towards the boundary, as the solution does.
    """

    def __init__(self, objects: PetscObjects, fine: Level) -> None:
        self._fine, grid, is_closed = fine, fine.grid, fine.domain.is_closed
        shape = tuple(max(count // 2, 1) for count in grid.shape)
        useful_ranks = max(1, math.prod(shape) // _LEAST_NODES_PER_RANK)
        machines = Communicators.of(grid.comm).machines
        split = decompose_on_most_ranks(shape, min(grid.comm.size, useful_ranks), machines)

        def entries(nodes: Sequence[Array]) -> list[Entry]:
            positions = [(index - 1) / 2 for index in nodes]
            for axis, count in enumerate(shape):
                if is_closed or grid.shape[axis] == 1:
                    positions[axis] = positions[axis].clip(0, count - 1)
            return multilinear(shape, positions)

        self._matrix = sparse_matrix(objects, grid, split, entries)
        self._blocks = np.zeros(grid.local_shape), np.zeros(split.local_shape(grid.comm.rank))
        self._vectors = [objects.vector(block, grid.comm) for block in self._blocks]
        self._covered = self.restrict(fine.volumes)
        thin_axes = grid.shape.count(1)
        inside = self._covered > (0 if is_closed else _LEAST_FILLING / 2**thin_axes)
        self._blocks[0][...], self._blocks[1][...] = fine.domain.mask, inside
        self._matrix.diagonalScale(*self._vectors)
        self.is_empty = not grid.comm.allreduce(int(inside.any()))
        self.level: CoarseLevel | None = None
        if not self.is_empty:
            self._make_level(shape, split.ranks, inside)

    def restrict(self, values: Array) -> Array:
        """Return Pᵀ·values/2^d."""
        self._blocks[0][...] = values
        self._matrix.multTranspose(*self._vectors)
        return np.asarray(self._blocks[1] / 2**self._fine.grid.ndim)

    def prolong(self, values: Array) -> Array:
        """Return P·values, in an array that the next transfer overwrites."""
        self._blocks[1][...] = values
        self._matrix.mult(*self._vectors[::-1])
        return self._blocks[0]

    def average(self, values: Array | float) -> Array:
        """Return the mean of fine values around each coarse node."""
        total = self.restrict(self._fine.volumes * values)
        return np.divide(total, self._covered, out=total, where=self._covered > 0)

    def _make_level(self, shape: tuple[int, ...], ranks: int, inside: Array) -> None:
        """Discretise the diffusion on the coarse grid, with the row sums of Pᵀ·K·P/2^d."""
        fine, grid, kernel = self._fine, self._fine.grid, self._fine.kernel
        is_closed, coefficient = fine.domain.is_closed, self.average(fine.coefficient)
        order = self.average(kernel.order) if isinstance(kernel.order, np.ndarray) else kernel.order
        volumes, loss = self._covered, np.zeros(inside.shape)
        if not is_closed:
            volumes = np.where(inside, self._covered if 1 in grid.shape else 1.0, 0.0)
            loss = np.maximum(self.restrict(fine.diffusion_product(self.prolong(inside))), 0)
        comm = Communicators.of(grid.comm).first_ranks(grid.comm, ranks)
        with collective_errors(grid.comm):  # an error on the coarse ranks must reach the others
            if comm is not None:
                # Only the spacing matters, and a box from 0 keeps it clear of round-off.
                box = [(0, 2 * grid.h * (count + 1)) for count in shape]
                coarse = Grid(box, max(shape) + 1, comm=comm)
                coarse.timers = grid.timers
                domain = Domain(coarse, Field(coarse, inside))
                domain.volumes = volumes if is_closed else None
                kernel = SplitStencil(coarse, kernel.definition, order, kernel.orders)
                self.level = CoarseLevel(domain, kernel, volumes, coefficient, loss)
