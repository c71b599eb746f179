"""A mesh whose nodes are divided among the ranks of a communicator."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.errors import InputError, Unsupported
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.grid.mesh import Box, Mesh, format_shape, mesh_of_version_0_1, shape_of
from fraclap_mpi.parallel import machine
from fraclap_mpi.parallel.collective import check_launcher, collective_errors
from fraclap_mpi.parallel.communicators import Communicators
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.parallel.timers import Timers


class DistributedMesh(Mesh):
    """A `Mesh` that knows which block of its nodes each rank holds. Making one is collective.

    This is all of a `Grid` but the method `field`, for the layers that cannot import `Field`.
    The arguments and attributes are described at `Grid`.
    """

    def __init__(
        self, box: Box, n: int, *, comm: MPI.Intracomm | None = None, decomposition: str = "auto"
    ) -> None:
        check_launcher()
        super().__init__(box, n)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self._communicators = Communicators.of(self.comm)
        machines = self._communicators.machines
        self.decomposition = decompose(self.shape, self.comm.size, decomposition, machines)
        self.local_slices = self.decomposition.block(self.comm.rank)
        self.local_shape = shape_of(self.local_slices)
        self.timers = Timers()
        self.axis_comms = self._communicators.along_axes(self.comm, self.decomposition.owners)
        self.require_memory(8 * self.size / self.comm.size, "One field")
        self.coordinates = self.coordinates_of(self.local_slices)

    def same_layout(self, other: DistributedMesh) -> bool:
        """Tell whether fields on this grid and on another can be combined node by node.

        Parameters
        ----------
        other : Grid
            The other grid.

        Returns
        -------
        bool
            True if both have the same box, `n` and decomposition, and this rank holds the same
            block of both.
        """
        layout = (self.box, self.n, self.decomposition, self.local_slices)
        return layout == (other.box, other.n, other.decomposition, other.local_slices)

    def __deepcopy__(self, _memo: object) -> DistributedMesh:
        return self  # a grid never changes, so copies of a field can share it

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a grid on one rank, and refuse any other: a communicator cannot be pickled."""
        if self.comm.size > 1:
            raise Unsupported(
                f"A grid or a field on {self.comm.size} ranks cannot be pickled, since each holds "
                "only its local block. Use the field's gather() or save()."
            )
        return _unpickle, (type(self), self.box, self.n)

    def nodes_and_cores(self) -> tuple[int, int]:
        """Count the machines that the ranks run on, and the cores that they may use. Collective.

        Returns
        -------
        nodes : int
            The number of machines.
        cores : int
            The number of physical cores on all of them that some rank may use.
        """
        node = self._communicators.node
        cores = set().union(*node.allgather(machine.usable_cores()))
        is_first = node.rank == 0  # one rank counts for each machine
        machines = self.comm.allreduce(int(is_first))
        return machines, self.comm.allreduce(len(cores) if is_first else 0)

    def require_memory(self, bytes_per_rank: float, what: str, sized_by: str = "n") -> None:
        """Refuse work that would not fit in memory, before the system kills a rank. Collective.

        Parameters
        ----------
        bytes_per_rank : float
            The further memory that this rank is about to need.
        what : str
            What needs it, as the subject of the error message.
        sized_by : str, default "n"
            The setting that the message advises to lower.

        Raises
        ------
        InputError
            If the ranks on some machine need more than it has free, or a rank needs more than
            ``ulimit -v`` allows.
        """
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


def _on_one_rank(kind: type[DistributedMesh], box: Box, n: int) -> DistributedMesh:
    """Rebuild a grid that version 0.1.0 has pickled. Those pickles refer to this name."""
    return _unpickle(kind, mesh_of_version_0_1(Mesh(box, n)).box, n)


def _unpickle(kind: type[DistributedMesh], box: Box, n: int) -> DistributedMesh:
    """Rebuild a pickled grid on this process alone. Pickles refer to this function by name."""
    return kind(box, n, comm=MPI.COMM_SELF)
