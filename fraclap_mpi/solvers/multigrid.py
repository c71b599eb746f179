"""A multigrid V-cycle, for domains whose boundary the sine transform cannot see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fraclap_mpi.grid.decomposition import best_decomposition
from fraclap_mpi.grid.domain import Domain
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.operator.sine import SinePreconditioner
from fraclap_mpi.solvers.petsc import Objects
from fraclap_mpi.solvers.sampling import Entry, multilinear, sparse_matrix
from fraclap_mpi.transforms.filters import Convolution

_JACOBI_DAMPING = 0.85
# Coarsening stops at this many nodes on the shortest side.
_COARSEST = 7


class Multigrid:
    """Damped Jacobi before and after a correction from the grid of every other node.

    The coarsest grid gets the sine preconditioner. `diagonal` stands for D on coarse grids.
    """

    def __init__(self, objects: Objects, scheme: Scheme, diagonal: Array | None = None) -> None:
        grid = scheme.grid
        self._scheme = scheme
        self._own_diagonal = scheme.correction if diagonal is None else diagonal
        coarse = _coarse_domain(scheme.domain)
        self._next: Multigrid | SinePreconditioner
        if coarse is None:
            self._next = SinePreconditioner(scheme, self._own_diagonal)
            return
        dtype = scheme.preconditioner_dtype
        self._convolution = Convolution(grid, scheme.entries(), scheme.planner, dtype)
        self._work = np.zeros(grid.local_shape)
        self._coarse_work = np.zeros(coarse.grid.local_shape)
        self._vectors = (
            objects.vector(self._work, grid),
            objects.vector(self._coarse_work, coarse.grid),
        )
        self._interpolation = self._interpolation_from(objects, coarse)
        below = Scheme(coarse, scheme.alpha, scheme.gamma, planning=scheme.planner.mode)
        self._next = Multigrid(objects, below, self._coarse_diagonal(below))
        self._set_own_shift(0.0)

    def set_shift(self, shift: float) -> None:
        if isinstance(self._next, Multigrid):
            self._set_own_shift(shift)
        self._next.set_shift(shift)

    def apply(self, source: Array, target: Array) -> None:
        if isinstance(self._next, SinePreconditioner):
            self._next.apply(source, target)
            return
        np.multiply(self._jacobi, source, out=target)
        self._residual(source, target)
        self._next.apply(self._restricted(), self._coarse_work)
        self._interpolation.mult(self._vectors[1], self._vectors[0])
        target += self._work
        self._residual(source, target)
        self._work *= self._jacobi
        target += self._work

    def _residual(self, source: Array, guess: Array) -> None:
        # No mask is needed: the guess vanishes outside, and what follows ignores those rows.
        self._convolution.apply(guess, self._work, None, self._diagonal)
        np.subtract(source, self._work, out=self._work)

    def _restricted(self) -> Array:
        self._interpolation.multTranspose(*self._vectors)
        return self._coarse_work / 2**self._scheme.grid.ndim

    def _stiffening(self) -> Array:
        """D₊."""
        if self._own_diagonal is None:
            return np.zeros(self._scheme.grid.local_shape)
        return np.maximum(self._own_diagonal, 0)

    def _set_own_shift(self, shift: float) -> None:
        self._diagonal = self._own_diagonal
        if shift:
            own = np.zeros_like(self._work) if self._diagonal is None else self._diagonal
            self._diagonal = own + shift
        damped = self._scheme.centre / _JACOBI_DAMPING + shift + self._stiffening()
        self._jacobi = self._scheme.domain.restrict(1 / damped)

    def _interpolation_from(self, objects: Objects, coarse: Domain) -> Any:
        """Multilinear, and fading at nodes that a large D pins to the boundary."""

        def entries(nodes: Sequence[Array]) -> list[Entry]:
            return multilinear(coarse.grid, [(index - 1) / 2 for index in nodes])

        scheme = self._scheme
        matrix = sparse_matrix(objects, scheme.grid, coarse.grid, entries)
        self._work[...] = scheme.domain.restrict(1 / (1 + self._stiffening() / scheme.centre))
        self._coarse_work[...] = coarse.inside
        matrix.diagonalScale(*self._vectors)
        return matrix

    def _coarse_diagonal(self, below: Scheme) -> Array:
        """D that gives the coarse matrix the row sums of R·K·P, and so the fine boundary."""
        assert below.domain.inside is not None
        ones = below.domain.inside.astype(float)
        self._coarse_work[...] = ones
        self._interpolation.mult(self._vectors[1], self._vectors[0])
        self._convolution.apply(self._work, self._work, None, self._own_diagonal)
        Convolution(below.grid, below.entries(), below.planner).apply(ones, ones)
        return below.domain.restrict(np.maximum(self._restricted() - ones, 0))


def _coarse_domain(domain: Domain) -> Domain | None:
    """Every other node of a domain, or None where that would be too few."""
    grid = domain.grid
    shape = tuple(count // 2 for count in grid.shape)
    if min(shape) < _COARSEST or not best_decomposition(shape, grid.comm.size, "auto"):
        return None
    # Only the spacing matters, and a box from 0 keeps it clear of round-off.
    box = [(0, 2 * grid.h * (count + 1)) for count in shape]
    coarse = Grid(box, max(shape) + 1, comm=grid.comm)
    coarse.timers = grid.timers

    def entries(nodes: Sequence[Array]) -> list[Entry]:
        return [([2 * index + 1 for index in nodes], np.ones(()))]

    fine_mask, coarse_mask = (
        domain.restrict(np.ones(grid.local_shape)),
        np.zeros(coarse.local_shape),
    )
    with Objects(grid) as scratch:
        injection = sparse_matrix(scratch, coarse, grid, entries)
        injection.mult(scratch.vector(fine_mask), scratch.vector(coarse_mask, coarse))
    mask = Field(coarse, coarse_mask)
    return Domain(coarse, mask) if mask.max() > 0 else None
