"""The sizes of a linear system's rows, and the scalings that free a solver from their units."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator


def power_of_two(size: float) -> float:
    """Return the power of two in (size/2, size]. Scaling by it causes no round-off."""
    return math.ldexp(0.5, math.frexp(size)[1])


def euclidean_norm(grid: Grid, values: Array) -> float:
    """Return the 2-norm over all ranks' blocks, also if squares leave the range. Collective."""
    squares = grid.comm.allreduce(float(np.vdot(values, values)))
    if 1e-250 < squares < 1e250:
        return math.sqrt(squares)
    unit = power_of_two(Field(grid, values).norm("max"))
    values = values / unit
    return unit * math.sqrt(grid.comm.allreduce(float(np.vdot(values, values))))


class RowSizes:
    """The size of each row of K, with `diagonal` in place of K's own diagonal term. Collective.

    It is the sum of the moduli of the terms on the diagonal. `least` and `most` are its extremes in
    the domain. To save memory, the sizes are computed anew whenever they are needed.
    """

    def __init__(self, operator: DiscreteOperator, diagonal: Array | None) -> None:
        self._operator, self._diagonal = operator, diagonal
        self.least = self.most = operator.diagonal_entry
        if diagonal is not None or isinstance(operator.local_diagonal_entry, np.ndarray):
            self.least, self.most = operator.domain.extremes(self._sizes())

    def differ_by(self, ratio: float) -> bool:
        """Tell whether the largest row exceeds the smallest by more than this ratio."""
        return self.most > ratio * self.least

    def weights(self) -> Array:
        """Return the factors, at most 1 in the domain, that give all rows the smallest's size."""
        sizes = self._sizes()
        return np.divide(self.least, sizes, out=sizes)

    def scaled_norm(self, values: Array) -> float:
        """Return the 2-norm of a residual or a right-hand side, with the rows scaled alike."""
        weights = self.weights()
        return euclidean_norm(self._operator.grid, np.multiply(weights, values, out=weights))

    def _sizes(self) -> Array:
        """Return the sizes of this rank's rows as a new block."""
        sizes = np.zeros(self._operator.grid.local_shape)
        if self._diagonal is not None:
            np.abs(self._diagonal, out=sizes)
        return np.add(sizes, self._operator.local_diagonal_entry, out=sizes)
