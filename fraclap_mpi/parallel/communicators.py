"""The communicators that a grid needs: one for each node, and one along each axis."""

from __future__ import annotations

import functools
from typing import Any

from fraclap_mpi.parallel.mpi import MPI


class Communicators:
    """Those derived from a user's communicator: shared by its grids, and freed with it.

    MPI has only some thousands, so a loop that makes grids must not make new ones.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._by_parts: dict[tuple[int, ...], Any] = {}
        self._by_count: dict[int, MPI.Intracomm] = {}

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Communicators:
        known: Any = comm.Get_attr(_attribute_key())
        if known is None:
            known = cls(comm)
            comm.Set_attr(_attribute_key(), known)
        return known

    def along_axes(self, comm: MPI.Intracomm, parts: tuple[int, ...]) -> tuple[MPI.Comm, ...]:
        from mpi4py_fft.pencil import Subcomm

        if parts not in self._by_parts:
            cartesian = comm.Create_cart(parts, reorder=False)
            self._by_parts[parts] = Subcomm(cartesian)
            cartesian.Free()
        return tuple(self._by_parts[parts])

    def first_ranks(self, comm: MPI.Intracomm, count: int) -> MPI.Intracomm | None:
        """A communicator of the lowest ranks, and None on the others. Collective."""
        if count == comm.size:
            return comm
        if count not in self._by_count:
            self._by_count[count] = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
        return self._by_count[count] or None

    def free(self) -> None:
        for comm in filter(None, [self.node, *self._by_count.values()]):
            comm.Free()
        for subcomms in self._by_parts.values():
            subcomms.destroy()


@functools.cache
def _attribute_key() -> int:
    def on_free(comm: MPI.Comm, _key: int, derived: Communicators) -> None:
        if comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):  # MPI_Finalize cleans up after these
            derived.free()

    return MPI.Comm.Create_keyval(delete_fn=on_free)
