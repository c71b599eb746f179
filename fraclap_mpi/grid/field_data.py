"""The data of a field, without its methods."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array


class FieldData:
    """What a `Field` holds. The code that saves, draws or evaluates fields needs no more.

    That code takes this base class, so that `Field` can import it without a circle.
    """

    grid: DistributedMesh
    _local: Array
    inside: Array | None  # this rank's block of the domain's mask, if the field is a solution
    boundary: Any  # the domain's exact `Shape`, if it has one
    far_field: Any  # the value beyond the box, if that is one known number

    @property
    def local(self) -> Array:
        """This rank's block of the values."""
        return self._local
