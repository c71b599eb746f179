"""A mesh spread over the ranks of a communicator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fraclap_mpi.errors import InputError, Unsupported
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.grid.mesh import Mesh, format_shape, shape_of
from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.collective import check_launcher, collective_errors
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.timers import Timers


class DistributedMesh(Mesh):
    """What fields need of a `Grid`: which nodes this rank holds, and who holds the others."""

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
        self._communicators = Communicators.of(self.comm)
        self.axis_comms = self._communicators.along_axes(self.comm, self.decomposition.parts)
        self.require_memory(8 * self.size / self.comm.size, "One field")
        self.coordinates = self.coordinates_of(self.local_slices)

    def same_layout(self, other: DistributedMesh) -> bool:
        """Whether blocks of the two grids can be combined node by node."""
        mine = (self.box, self.n, self.decomposition, self.local_slices)
        return mine == (other.box, other.n, other.decomposition, other.local_slices)

    def __deepcopy__(self, _memo: object) -> DistributedMesh:
        return self  # it never changes

    def __reduce__(self) -> tuple[Any, ...]:
        """A communicator means nothing in another process, so a pickled grid is one rank's."""
        if self.comm.size > 1:
            raise Unsupported(
                f"A grid or a field on {self.comm.size} ranks cannot be pickled, since each holds "
                "only its local block. Use the field's gather() or save()."
            )
        return _on_one_rank, (type(self), self.box, self.n)

    def nodes_and_cores(self) -> tuple[int, int]:
        """How many machines the ranks are on, and how many cores they may use. Collective."""
        node = self._communicators.node
        cores = set().union(*node.allgather(machine.usable_cores()))
        first = int(node.rank == 0)
        return self.comm.allreduce(first), self.comm.allreduce(first * len(cores))

    def require_memory(self, bytes_per_rank: float, what: str, sized_by: str = "n") -> None:
        """Refuse work that the kernel would end by killing a rank. Collective."""
        node = self._communicators.node
        limits = {
            "a node": (node.allreduce(bytes_per_rank), machine.available_memory()),
            "a rank": (bytes_per_rank, machine.address_space_limit()),
        }
        with collective_errors(self.comm):
            for place, (needed, available) in limits.items():
                if needed > available:
                    raise InputError(
                        f"{what} on {format_shape(self.shape)} nodes needs about "
                        f"{machine.format_bytes(needed)} of memory on {place}, and "
                        f"{machine.format_bytes(available)} is available. Lower {sized_by}, or "
                        "use more nodes; `fraclap plan` sizes a run."
                    )


def _on_one_rank(
    kind: type[DistributedMesh], box: Sequence[Sequence[float]], n: int
) -> DistributedMesh:
    return kind(box, n, comm=MPI.COMM_SELF)
