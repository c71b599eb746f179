"""The buffers that the compiled engine's matrices on one grid use in turn."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.shared_memory import SharedBuffers, share_within_machines
from fraclap_mpi.transforms.compiled.tiling import TransposeLayout
from fraclap_mpi.transforms.compiled.transpose import MessageTranspose, Transpose
from fraclap_mpi.transforms.planning import aligned


class Workspace:
    """Memory that holds data only while a matrix is applied, and so can serve several matrices.

    Each buffer has a `role`. It is allocated at first use, and again if a matrix needs a larger
    one. So the preconditioner works in the tiles of the operator, which is built first.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._private: dict[str, Array] = {}
        self._shared: dict[str, tuple[int, SharedBuffers]] = {}  # with this rank's size in bytes

    def array(self, role: str, shape: Sequence[int], dtype: DTypeLike) -> Array:
        """Return an aligned array, which no other rank sees."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if role not in self._private or len(self._private[role]) < size:
            self._private[role] = aligned((size,), np.uint8)
        return _view(self._private[role], shape, dtype)

    def transpose(self, role: str, layout: TransposeLayout, pair: Array) -> Transpose:
        """Set up a transpose between ranks, which shares memory wherever it can. Collective.

        `pair` is a sample of the unit of data, two SIMD vectors, and gives its shape and type.
        """
        shape = (layout.count, layout.pairs[layout.peer], *pair.shape)
        if layout.gathered is None:
            return Transpose(layout, self.grid, {0: self.array(role, shape, pair.dtype)}, None)
        comm, size = self.grid.axis_comms[layout.gathered], math.prod(shape) * pair.itemsize
        if role not in self._shared or comm.allreduce(self._shared[role][0] < size, MPI.LOR):
            self._shared[role] = size, share_within_machines(comm, size)
        _, shared = self._shared[role]
        arrays = {
            peer: _view(buffer, (layout.count, layout.pairs[peer], *pair.shape), pair.dtype)
            for peer, buffer in shared.buffers.items()
        } or {layout.peer: self.array(role, shape, pair.dtype)}
        if len(arrays) == comm.size:
            return Transpose(layout, self.grid, arrays, shared.barrier)
        private_comm = Communicators.of(comm).private(comm)
        return MessageTranspose(layout, self.grid, arrays, shared, private_comm)


def _view(buffer: Array, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """View the start of a buffer as an array."""
    return np.frombuffer(buffer, dtype, count=math.prod(shape)).reshape(shape)
