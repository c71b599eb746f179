"""The grid as users hold it: a mesh on the ranks, which makes fields."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.sources import FieldSource, evaluate
from fraclap_mpi.grid.split import SplitMesh
from fraclap_mpi.parallel.mpi import MPI


class Grid(SplitMesh):
    """The interior nodes of `box`, with `n` intervals on its longest side. Collective.

    `decomposition` is "auto", "slab" (x is cut) or "pencil" (x and y are cut, in 3D).

    >>> grid = Grid([(-1, 1), (0, 1)], n=8)
    >>> grid.h, grid.shape
    (0.25, (7, 3))
    """

    def field(self, source: FieldSource = 0.0, *, name: str = "The field") -> Field:
        """A new field from a number, a function of x, y, z, an expression, an array or a file.

        It is complex if the source is. `name` stands in error messages. Collective.
        """
        values = evaluate(source, self, name)
        is_complex = self.comm.allreduce(np.iscomplexobj(values), MPI.LOR)
        local = np.empty(self.local_shape, complex if is_complex else float)
        local[...] = values
        return Field(self, local)
