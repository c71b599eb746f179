"""A mesh spread over the ranks of a communicator."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Subcomm

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Mesh, format_shape, shape_of
from fraclap_mpi.grid.sources import FieldSource, evaluate
from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.collective import agreed, check_launcher
from fraclap_mpi.parallel.timers import Timers


class Grid(Mesh):
    """The interior nodes of `box`, with `n` intervals on its longest side. Collective.

    `decomposition` is "auto", "slab" (x is cut) or "pencil" (x and y are cut, in 3D).

    >>> grid = Grid([(-1, 1), (0, 1)], n=8)
    >>> grid.h, grid.shape
    (0.25, (7, 3))
    """

    def __init__(
        self,
        box: Sequence[Sequence[float]],
        n: int,
        *,
        comm: MPI.Intracomm | None = None,
        decomposition: str = "auto",
    ) -> None:
        check_launcher()
        super().__init__(box, n)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.decomposition = decompose(self.shape, self.comm.size, decomposition)
        self.local_slices = self.decomposition.block(self.comm.rank)
        self.local_shape = shape_of(self.local_slices)
        self.timers = Timers()
        self._communicators = _Communicators.of(self.comm)
        self.axis_comms = self._communicators.along_axes(self.comm, self.decomposition.parts)
        self.require_memory(8 * self.size / self.comm.size, "One field")
        self.coordinates = self.coordinates_of(self.local_slices)

    def field(self, source: FieldSource = 0.0, *, name: str = "The field") -> Field:
        """A new field from a number, a function of x, y, z, an expression, an array or a file.

        `name` stands in error messages. Collective.
        """
        with agreed(self.comm):
            values = evaluate(source, self, name)
        local = np.empty(self.local_shape)
        local[...] = values
        return Field(self, local)

    def same_layout(self, other: Grid) -> bool:
        """Whether blocks of the two grids can be combined node by node."""
        mine = (self.box, self.n, self.decomposition, self.local_slices)
        return mine == (other.box, other.n, other.decomposition, other.local_slices)

    def nodes_and_cores(self) -> tuple[int, int]:
        """How many machines the ranks are on, and how many cores they may use. Collective."""
        node = self._communicators.node
        cores = set().union(*node.allgather(machine.usable_cores()))
        first = int(node.rank == 0)
        return self.comm.allreduce(first), self.comm.allreduce(first * len(cores))

    def require_memory(self, bytes_per_rank: float, what: str) -> None:
        """Refuse work that the kernel would end by killing a rank. Collective."""
        node = self._communicators.node
        limits = {
            "a node": (node.allreduce(bytes_per_rank), machine.available_memory()),
            "a rank": (bytes_per_rank, machine.address_space_limit()),
        }
        with agreed(self.comm):
            for place, (needed, available) in limits.items():
                if needed > available:
                    raise InputError(
                        f"{what} on {format_shape(self.shape)} nodes needs about "
                        f"{machine.format_bytes(needed)} of memory on {place}, and "
                        f"{machine.format_bytes(available)} is available. Lower n or use more "
                        "nodes; `fraclap plan` sizes a run."
                    )


class _Communicators:
    """Those derived from a user's communicator: shared by its grids, and freed with it.

    MPI has only some thousands, so a loop that makes grids must not make new ones.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._by_parts: dict[tuple[int, ...], Any] = {}

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> _Communicators:
        known: Any = comm.Get_attr(_attribute_key())
        if known is None:
            known = cls(comm)
            comm.Set_attr(_attribute_key(), known)
        return known

    def along_axes(self, comm: MPI.Intracomm, parts: tuple[int, ...]) -> tuple[MPI.Comm, ...]:
        if parts not in self._by_parts:
            cartesian = comm.Create_cart(parts, reorder=False)
            self._by_parts[parts] = Subcomm(cartesian)
            cartesian.Free()
        return tuple(self._by_parts[parts])

    def free(self) -> None:
        self.node.Free()
        for subcomms in self._by_parts.values():
            subcomms.destroy()


@functools.cache
def _attribute_key() -> int:
    def on_free(comm: MPI.Comm, _key: int, derived: _Communicators) -> None:
        if comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):  # MPI_Finalize cleans up after these
            derived.free()

    return MPI.Comm.Create_keyval(delete_fn=on_free)
