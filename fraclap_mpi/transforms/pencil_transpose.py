"""The global transpose of a distributed FFT, by mpi4py-fft's pencils. Importing this starts MPI."""

from __future__ import annotations

from mpi4py_fft.pencil import Pencil, Transfer

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.decomposition import balanced_slice
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI


class PencilTranspose(Transfer):
    """An all-to-all that gathers a split axis, and splits the first axis, of frequencies, instead.

    It serves arrays like `local`, whose axis `axis` is this rank's part of the grid's `grid_axis`.
    Unlike mpi4py-fft's `Transfer`, a rank copies the part that it keeps: MPI would copy it twice.
    """

    def __init__(self, grid: Grid, grid_axis: int, local: Array, axis: int) -> None:
        comm, shape = grid.axis_comms[grid_axis], list(local.shape)
        shape[axis] = grid.shape[grid_axis]
        comms = [comm if index == axis else MPI.COMM_SELF for index in range(local.ndim)]
        before = Pencil(comms, shape, axis=0)
        after = before.pencil(axis)
        super().__init__(comm, before.shape, local.dtype, before.subshape, 0, after.subshape, axis)
        self._sizes = [int(peer != comm.rank) for peer in range(comm.size)], [0] * comm.size
        self._kept_frequencies = balanced_slice(shape[0], comm.size, comm.rank)
        nodes = balanced_slice(shape[axis], comm.size, comm.rank)
        self._kept_nodes = (slice(None),) * axis + (nodes,)

    def forward(self, local: Array, gathered: Array) -> None:
        """Send all frequencies at this rank's nodes, and receive its frequencies at all nodes."""
        gathered[self._kept_nodes] = local[self._kept_frequencies]
        self.comm.Alltoallw(*self._buffers(local, gathered))

    def backward(self, gathered: Array, local: Array) -> None:
        """Undo `forward`: send `gathered`, and receive `local`."""
        self.comm.Alltoallw(*reversed(self._buffers(local, gathered)))
        local[self._kept_frequencies] = gathered[self._kept_nodes]

    def _buffers(self, local: Array, gathered: Array) -> tuple[list[object], list[object]]:
        """The two arrays as the buffer arguments of `Alltoallw`."""
        return [local, self._sizes, self._subtypesA], [gathered, self._sizes, self._subtypesB]
