"""A real value at every node of a grid."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid import hooks
from fraclap_mpi.grid.mesh import Array, Block, shape_of
from fraclap_mpi.grid.split import SplitMesh
from fraclap_mpi.parallel.mpi import MPI


def _arithmetic(operation: np.ufunc, reflected: bool = False) -> Callable[[Field, Any], Field]:
    def method(self: Field, other: Any) -> Field:
        values = self.block_of(other) if isinstance(other, Field) else float(other)
        operands = (values, self.local) if reflected else (self.local, values)
        return Field(self.grid, operation(*operands), self.inside)

    return method


class Field:
    """This rank's block, `local`, of an array indexed [ix, iy, iz]. Made by `Grid.field`.

    Fields add, subtract, multiply and divide with each other and with numbers. Every other
    method is collective, and returns the same on all ranks.
    """

    __array_ufunc__ = None  # a NumPy scalar on the left defers to the methods below

    def __init__(self, grid: SplitMesh, local: Array, inside: Array | None = None) -> None:
        self.grid: Any = grid  # a Grid, which is defined in terms of fields
        self._local = local
        self.inside = inside  # the mask of a solution's domain, which pictures outline

    @property
    def local(self) -> Array:
        return self._local

    @local.setter
    def local(self, values: Array) -> None:
        self._local[...] = values  # solvers rely on the block's type and layout

    __add__ = __radd__ = _arithmetic(np.add)
    __mul__ = __rmul__ = _arithmetic(np.multiply)
    __sub__, __rsub__ = _arithmetic(np.subtract), _arithmetic(np.subtract, reflected=True)
    __truediv__, __rtruediv__ = _arithmetic(np.divide), _arithmetic(np.divide, reflected=True)

    def __neg__(self) -> Field:
        return Field(self.grid, -self.local, self.inside)

    def copy(self) -> Field:
        return Field(self.grid, self.local.copy(), self.inside)

    def block_of(self, other: Field) -> Array:
        """The block of another field, which must match this one's node by node."""
        if not self.grid.same_layout(other.grid):
            raise InputError(f"The fields are on different grids: {self.grid} and {other.grid}.")
        return other.local

    def min(self) -> float:
        return -self._largest(-self.local.min())

    def max(self) -> float:
        return self._largest(self.local.max())

    def integral(self) -> float:
        """h^d Σ u."""
        return self._cell_sum(self.local.sum())

    def dot(self, other: Field) -> float:
        """h^d Σ u·v."""
        return self._cell_sum(float(np.vdot(self.local, self.block_of(other))))

    def norm(self, order: float | str = 2) -> float:
        """sqrt(h^d Σ u²), or the largest |u| for order "max" or infinity."""
        if order == 2:
            return math.sqrt(self.dot(self))
        if order in ("max", math.inf):
            return self._largest(abs(np.maximum(self.local.max(), -self.local.min())))
        raise InputError(f'The order of a norm is 2 or "max", not {order!r}.')

    def gather(self) -> Array:
        """The whole array, on every rank."""
        whole = tuple(slice(0, count, 1) for count in self.grid.shape)
        return gather_block(self.grid, self.local, whole)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the field as `u` in an HDF5 file with the format of `solution.h5`."""
        hooks.call("save", self, path)

    def plot(self, path: str | os.PathLike[str], title: str = "") -> None:
        """Draw a curve, a map or three slices. Only the nodes drawn are gathered."""
        hooks.call("plot", self, path, title)

    def _largest(self, local_value: float) -> float:
        values = np.empty(self.grid.comm.size)
        self.grid.comm.Allgather(np.array(local_value, float), values)
        return float(values.max())  # unlike MPI's maximum, it carries a NaN through

    def _cell_sum(self, local_sum: float) -> float:
        return float(self.grid.h**self.grid.ndim * self.grid.comm.allreduce(local_sum, MPI.SUM))


def gather_block(grid: SplitMesh, local: Array, wanted: Block) -> Array:
    """The nodes that `wanted` selects from the whole array, on every rank."""
    source, target = [], []
    for nodes, mine in zip(wanted, grid.local_slices, strict=True):
        indices = np.arange(nodes.start, nodes.stop, nodes.step)
        first, last = np.searchsorted(indices, [mine.start, mine.stop])
        source.append(indices[first:last] - mine.start)
        target.append(slice(first, last))
    whole = np.zeros(shape_of(wanted))
    whole[tuple(target)] = local[np.ix_(*source)]
    # Each node has one owner, so OR-ing the bits assembles the array exactly.
    for piece in np.array_split(whole.reshape(-1).view(np.int64), 1 + whole.size // 2**26):
        grid.comm.Allreduce(MPI.IN_PLACE, piece, op=MPI.BOR)
    return whole
