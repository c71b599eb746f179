"""The smoother of the V-cycle: symmetric Gauss–Seidel on each rank's part of a near matrix."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.near_far.level import Level
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.objects import PetscObjects, readonly_view, writable_view


class Smoother:
    """A forward and backward sweep over this rank's nodes. It needs no communication.

    Unlike a Jacobi sweep, it carries a correction all the way along a flow that runs in the order
    of the nodes or against it. With `is_mirrored`, the order along x is reversed, which suits
    flows whose components along x and y have opposite signs.
    """

    def __init__(self, objects: PetscObjects, level: Level, is_mirrored: bool = False) -> None:
        PETSc, shape = objects.PETSc, level.grid.local_shape
        self._level, size = level, math.prod(shape)
        self._order = slice(None, None, -1 if is_mirrored else 1)
        # Each row's (axis, side), in the order of the columns. The main diagonal has the side 0.
        axes = range(len(shape))
        keys = [*((axis, -1) for axis in axes), (0, 0), *((axis, 1) for axis in axes[::-1])]
        self._keys = [(axis, -side if is_mirrored and axis == 0 else side) for axis, side in keys]
        distances = [side * math.prod(shape[axis + 1 :]) for axis, side in keys]
        columns = (np.arange(size).reshape(*shape, 1) + distances).astype(PETSc.IntType)
        self._is_stored = np.ones(columns.shape, bool)
        for slot, (axis, side) in enumerate(keys):
            if side:
                self._is_stored[..., slot].swapaxes(0, axis)[-1 if side > 0 else 0] = False
        starts = np.r_[0, self._is_stored.sum(axis=-1).cumsum()].astype(PETSc.IntType)
        self._pattern = starts, columns[self._is_stored]
        matrix = PETSc.Mat().createAIJ((size, size), csr=self._pattern, comm=MPI.COMM_SELF)
        self._matrix = objects.manage(matrix)
        self._vectors = [objects.manage(vector) for vector in matrix.createVecs()]
        self._sweeps = objects.manage(PETSc.PC().create(MPI.COMM_SELF))
        self._sweeps.setType("sor")
        self._sweeps.setOperators(matrix)
        self._fitted_couplings: object = None

    def fit(self, shift: Array) -> None:
        """Take the level's present near matrix, with this added to its diagonal."""
        couplings, diagonal = self._level.couplings, self._level.diagonal + shift
        self._is_active = diagonal > 0  # not outside the domain, nor at a node without neighbours
        diagonal = np.where(self._is_active, diagonal, 1.0)
        if self._fitted_couplings is couplings:
            writable_view(self._vectors[0], diagonal.shape)[self._order] = diagonal
            self._matrix.setDiagonal(self._vectors[0])
            return
        entries = np.stack([couplings.get(key, diagonal) for key in self._keys], axis=-1)
        self._matrix.setValuesCSR(*self._pattern, entries[self._order][self._is_stored])
        self._matrix.assemble()
        self._fitted_couplings = couplings

    def apply(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        (source, target), shape = self._vectors, residual.shape
        np.multiply(residual, self._is_active, out=writable_view(source, shape)[self._order])
        self._sweeps.apply(source, target)
        return readonly_view(target, shape)[self._order].copy()
