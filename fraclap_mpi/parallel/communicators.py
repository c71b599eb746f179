"""The sub-communicators that grids need: one for each machine, and one along each axis."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from fraclap_mpi.parallel.mpi import MPI

if TYPE_CHECKING:
    import numpy as np


class Communicators:
    """A cache of the communicators derived from a user's one, which are freed when that is.

    All grids on the communicator use it. MPI has only some thousands of communicators, so a loop
    that makes grids must not make new ones. `node` joins the ranks on this rank's machine, and
    `machines` names each rank's machine by the lowest rank on it.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.node = split_by_machine(comm)
        self.machines: tuple[int, ...] = tuple(comm.allgather(self.node.bcast(comm.rank)))
        self._duplicate: MPI.Intracomm | None = None
        self._axis_comms: dict[object, Any] = {}
        self._first_rank_comms: dict[int, MPI.Intracomm] = {}

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Communicators:
        """Return the cache attached to `comm`. The first call makes it, and is collective."""
        derived: Any = comm.Get_attr(_attribute_key())
        if derived is None:
            derived = cls(comm)
            comm.Set_attr(_attribute_key(), derived)
        return derived

    def along_axes(self, comm: MPI.Intracomm, owners: np.ndarray) -> tuple[MPI.Intracomm, ...]:
        """Return a communicator along each axis of a process grid. Collective.

        `owners` holds the rank at each place of the process grid.
        """
        from mpi4py_fft.pencil import Subcomm

        key = owners.shape, owners.tobytes()
        if key not in self._axis_comms:
            in_c_order = comm.Split(0, key=owners.ravel().tolist().index(comm.rank))
            cartesian = in_c_order.Create_cart(owners.shape, reorder=False)
            self._axis_comms[key] = Subcomm(cartesian)
            cartesian.Free()
            in_c_order.Free()
        return tuple(self._axis_comms[key])

    def private(self, comm: MPI.Intracomm) -> MPI.Intracomm:
        """Return a duplicate of `comm`, whose messages cannot match the user's. Collective."""
        if self._duplicate is None:
            self._duplicate = comm.Dup()
        return self._duplicate

    def first_ranks(self, comm: MPI.Intracomm, count: int) -> MPI.Intracomm | None:
        """Return a communicator of the lowest `count` ranks, and None on the others. Collective."""
        if count == comm.size:
            return comm
        if count not in self._first_rank_comms:
            self._first_rank_comms[count] = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
        return self._first_rank_comms[count] or None

    def free(self) -> None:
        """Free all the cached communicators. Collective."""
        for comm in filter(None, [self.node, self._duplicate, *self._first_rank_comms.values()]):
            comm.Free()
        for subcomms in self._axis_comms.values():
            subcomms.destroy()


def split_by_machine(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return a new communicator of the ranks on this rank's machine, in their order. Collective."""
    return MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))


@functools.cache
def _attribute_key() -> int:
    """Return the MPI attribute key under which a communicator holds its `Communicators`."""

    def on_free(comm: MPI.Comm, _key: int, derived: Communicators) -> None:
        """Free the derived communicators when the user frees `comm`."""
        if comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):  # MPI_Finalize cleans up after these
            derived.free()

    return MPI.Comm.Create_keyval(delete_fn=on_free)
