"""The sub-communicators that grids need: one for each machine, and one along each axis."""

from __future__ import annotations

import functools
from typing import Any

from fraclap_mpi.parallel.mpi import MPI


class Communicators:
    """A cache of the communicators derived from a user's one, which are freed when that is.

    All grids on the communicator use it. MPI has only some thousands of communicators, so a loop
    that makes grids must not make new ones. `node` joins the ranks on this rank's machine.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._axis_comms: dict[tuple[int, ...], Any] = {}
        self._first_rank_comms: dict[int, MPI.Intracomm] = {}

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Communicators:
        """Return the cache attached to `comm`. The first call makes it, and is collective."""
        derived: Any = comm.Get_attr(_attribute_key())
        if derived is None:
            derived = cls(comm)
            comm.Set_attr(_attribute_key(), derived)
        return derived

    def along_axes(self, comm: MPI.Intracomm, parts: tuple[int, ...]) -> tuple[MPI.Comm, ...]:
        """Return a communicator along each axis of a process grid of shape `parts`. Collective."""
        from mpi4py_fft.pencil import Subcomm

        if parts not in self._axis_comms:
            cartesian = comm.Create_cart(parts, reorder=False)
            self._axis_comms[parts] = Subcomm(cartesian)
            cartesian.Free()
        return tuple(self._axis_comms[parts])

    def first_ranks(self, comm: MPI.Intracomm, count: int) -> MPI.Intracomm | None:
        """Return a communicator of the lowest `count` ranks, and None on the others. Collective."""
        if count == comm.size:
            return comm
        if count not in self._first_rank_comms:
            self._first_rank_comms[count] = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
        return self._first_rank_comms[count] or None

    def free(self) -> None:
        """Free all the cached communicators. Collective."""
        for comm in filter(None, [self.node, *self._first_rank_comms.values()]):
            comm.Free()
        for subcomms in self._axis_comms.values():
            subcomms.destroy()


@functools.cache
def _attribute_key() -> int:
    """Return the MPI attribute key under which a communicator holds its `Communicators`."""

    def on_free(comm: MPI.Comm, _key: int, derived: Communicators) -> None:
        """Free the derived communicators when the user frees `comm`."""
        if comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):  # MPI_Finalize cleans up after these
            derived.free()

    return MPI.Comm.Create_keyval(delete_fn=on_free)
