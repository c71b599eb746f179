"""The source term that the values outside the domain add to the equations inside it."""

from __future__ import annotations

from functools import partial

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.exterior.extension import Extension, NormalExtension, RadialExtension
from fraclap_mpi.petsc.objects import PetscObjects

# The extension samples a far-field formula up to so many cells beyond the box.
_SAMPLED_CELLS = 10


class ExteriorSource:
    """The source term s = −χ·A·g + D·G of exterior data g that is not uniform. Collective.

    χ is the domain's mask and A the matrix on the box. The boundary correction D must act on u − G,
    which has the boundary layer, and not on u. Here G extends g smoothly into the domain.
    """

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, boundary: BoundaryCondition
    ) -> None:
        self._operator, self._boundary = operator, boundary
        has_formula = boundary.has_far_formula
        self._far_field_product = operator.far_field_product("far_field") if has_formula else None
        margin = _SAMPLED_CELLS if operator.is_corrected and has_formula else 0
        self._padding = PaddedGrid(operator.grid, margin)
        self._extension: Extension | None = None
        if operator.is_corrected and operator.domain.ellipsoid and not has_formula:
            self._extension = RadialExtension(objects, operator.domain)
        elif operator.is_corrected:
            self._extension = NormalExtension(objects, operator, self._padding)

    def total(self, time: float) -> Array:
        """Return what the exterior data adds to the right-hand side, on this rank's block."""
        source, extension = self.parts(time)
        if extension is not None:
            source += self._operator.correction * extension
        return source

    def parts(self, time: float) -> tuple[Array, Array | None]:
        """Return the exterior data's uncorrected source term, and its extension into the domain.

        They are −χ·A·g and G at this time. G is None without the boundary correction.
        """
        operator, offset = self._operator, self._boundary.offset(time)
        known = np.zeros(operator.grid.local_shape) if offset is None else offset
        product = known.copy() if offset is None else operator.box_product(known)
        if self._far_field_product is not None:
            data = partial(self._boundary.far_field_at, time=time)
            product += self._far_field_product(data)
            if self._extension is not None:
                known = self._padding.to_padded(known)
                known = known + self._padding.evaluate_in_margin(data, "far_field")
        extension = None if self._extension is None else self._extension(known)
        return operator.domain.apply_mask(np.negative(product, out=product)), extension
