"""What the values outside the domain add to the equations inside."""

from __future__ import annotations

from functools import partial

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.exterior.extension import Extension
from fraclap_mpi.operator.exterior.radial_extension import Continuation
from fraclap_mpi.petsc.objects import PetscObjects

# The continuation looks this far beyond the box.
_SAMPLED_CELLS = 10


class ExteriorSource:
    """For exterior data g that is not uniform. Collective.

    The boundary correction must act on u − G, which has the boundary layer, and not on u. Here G
    continues g smoothly into the domain.
    """

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, boundary: BoundaryCondition
    ) -> None:
        self._operator, self._boundary = operator, boundary
        self._beyond = operator.far_field_product("far_field") if boundary.has_far_formula else None
        is_sampled = operator.is_corrected and boundary.has_far_formula
        self._padding = PaddedGrid(operator.grid, _SAMPLED_CELLS * is_sampled)
        self._continued: Continuation | Extension | None = None
        if operator.is_corrected and operator.domain.ellipsoid and not self._beyond:
            self._continued = Continuation(objects, operator.domain)
        elif operator.is_corrected:
            self._continued = Extension(operator, self._padding)

    def total(self, time: float) -> Array:
        """s = −χ·A·g + D·G, the whole term beside K·v."""
        pull, continued = self.at(time)
        if continued is not None:
            pull += self._operator.correction * continued
        return pull

    def at(self, time: float) -> tuple[Array, Array | None]:
        """−χ·A·g, and with the correction G."""
        operator, offset = self._operator, self._boundary.offset(time)
        known = np.zeros(operator.grid.local_shape) if offset is None else offset
        image = known.copy() if offset is None else operator.box_product(known)
        if self._beyond is not None:
            data = partial(self._boundary.far_values, time=time)
            image += self._beyond(data)
            if self._continued is not None:
                known = self._padding.spread(known) + self._padding.in_margin(data, "far_field")
        continued = None if self._continued is None else self._continued(known)
        return operator.domain.apply_mask(np.negative(image, out=image)), continued
