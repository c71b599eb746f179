"""The attributes of a field, for the layers that cannot import `Field`."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array


class FieldData:
    """The base class of `Field`, which declares its attributes and has no methods.

    The code that saves, plots or evaluates fields needs no more. It takes this class, so that
    `Field` can import that code without a circle. Every instance is a `Field`.
    """

    grid: DistributedMesh
    local: Array  # this rank's block of the values
    inside: Array | None  # this rank's block of the domain's mask, if the field is a solution
    boundary: Any  # the domain's exact `Shape`, if it has one
    far_field: Any  # the value beyond the box, if that is one known number
    volumes: Array | None = None  # the control volumes in units of h^d, for a no-flux boundary
