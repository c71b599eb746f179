"""Shares out a chunk's frequencies among some ranks, and gives each a cut axis whole."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py_fft.pencil import Pencil, Transfer

from fraclap_mpi.grid.decomposition import even_share
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI


class Exchange(Transfer):
    """mpi4py-fft's transfer, but a rank copies its own share itself: MPI would copy it twice."""

    def __init__(self, comm: MPI.Comm, shape: Sequence[int], cut: int, dtype: np.dtype) -> None:
        """`shape` is that of the whole chunk, whose axis `cut` is cut over `comm`."""
        spread = Pencil(
            [comm if axis == cut else MPI.COMM_SELF for axis in range(len(shape))], shape, axis=0
        )
        gathered = spread.pencil(cut)
        super().__init__(comm, spread.shape, dtype, spread.subshape, 0, gathered.subshape, cut)
        self._sizes = [int(peer != comm.rank) for peer in range(comm.size)], [0] * comm.size
        self._own_frequencies = even_share(spread.shape[0], comm.size, comm.rank)
        self._own_nodes = (slice(None),) * cut + (
            even_share(spread.shape[cut], comm.size, comm.rank),
        )

    def forward(self, mine: Array, whole: Array) -> None:
        whole[self._own_nodes] = mine[self._own_frequencies]
        self.comm.Alltoallw(
            [mine, self._sizes, self._subtypesA], [whole, self._sizes, self._subtypesB]
        )

    def backward(self, whole: Array, mine: Array) -> None:
        self.comm.Alltoallw(
            [whole, self._sizes, self._subtypesB], [mine, self._sizes, self._subtypesA]
        )
        mine[self._own_frequencies] = whole[self._own_nodes]
