"""The operator of one order and one coefficient, whose matrix on the box is Toeplitz."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.boundary import any_domain, closed_form
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.exterior.far_field import FarFieldQuadrature
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.shift_blend import ShiftBlend
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.tempered import TemperedStencil
from fraclap_mpi.operator.toeplitz import Product, ToeplitzMatrix
from fraclap_mpi.transforms.engines import StructuredMatrix


class UniformOperator(DiscreteOperator):
    """The operator for constant α and κ, where A is one convolution.

    Only products need `build`. So the operator of a varying order can take the stencil, the
    correction and the far-field quadrature from one that is never built.
    """

    def __init__(self, domain: Domain, definition: OperatorDefinition) -> None:
        super().__init__(domain, definition)
        self.matrix = ToeplitzMatrix(self.grid, definition)
        self.engine = self.matrix.engine  # so that products and preconditioners share its buffers
        self.coefficient: float = definition.coefficient
        self.order, self.orders = definition.alpha, (definition.alpha, definition.alpha)
        self._convolution: StructuredMatrix | None = None

    @property
    def diagonal_entry(self) -> float:
        return self.matrix.diagonal_entry

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return ShiftBlend(request, self.matrix, self.domain, self.correction)

    def build_single_precision(self) -> bool:
        # With FFTW, single precision gains too little for its memory.
        if self.engine.name != "compiled" or self.matrix.preconditioner_dtype != np.float32:
            return False
        return self.matrix.single_precision_convolution is not None  # reading it builds it

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        convolution = self._convolution
        if use_float32:
            convolution = self.matrix.single_precision_convolution
        assert convolution is not None, "build() comes first"
        convolution.apply(u, out, weight, diagonal)

    def far_field_product(self, name: str) -> FarFieldProduct:
        return self.far_field_quadrature(name).product

    def far_field_quadrature(self, name: str) -> FarFieldQuadrature:
        """Make the quadrature for the part of the integral beyond the box, for data `name`."""
        return FarFieldQuadrature(self.matrix, self._product_on, name)

    def compute_correction(self, distance: any_domain.SignedDistance | None) -> Array:
        """Compute the boundary correction D, in closed form if no signed distance is given.

        The closed form is the plain kernel's. For a short-ranged one, it is multiplied by a factor
        that decays with the distance from the boundary.
        """
        source = self
        has_own_layer = distance is not None and self.definition.changes_boundary_layer(self.grid)
        if self.definition.is_short_ranged and not has_own_layer:
            definition = replace(self.definition, tempering=0.0, horizon=None)
            source = UniformOperator(self.domain, definition)
        stencil = source.matrix.stencil
        assert isinstance(stencil, DuoZhangStencil)
        product = source._product_on(self.grid if distance is None else distance.padding.grid)

        def unscaled_product(values: Array) -> Array:
            result = product(values)
            return np.divide(result, self.coefficient, out=result)

        if distance is None:
            own = self.matrix.stencil
            decay = own.plane_integral_ratio if isinstance(own, TemperedStencil) else None
            diagonal = closed_form.correction(self.domain, stencil, unscaled_product, decay)
        else:
            diagonal = any_domain.correction(self.domain, distance, stencil, unscaled_product)
        return np.multiply(diagonal, self.coefficient, out=diagonal)

    def _build(self) -> None:
        self._convolution = self.engine.convolution(self.grid, self.matrix.column())
        if self.is_corrected:
            self.diagonal = self.correction = self.compute_correction(self._signed_distance())

    def _product_on(self, grid: Grid) -> Product:
        """Return a function that applies A on this grid, or on a padded one of the same spacing."""
        if grid is self.grid and self._convolution is not None:
            return self.box_product
        needed = footprint.operator_bytes(grid.decomposition, self.engine.asked)
        grid.require_memory(needed, "The widened operator")
        convolution = self.engine.convolution(grid, self.matrix.column(grid), once=True)

        def product(source: Array) -> Array:
            target = np.empty(grid.local_shape)
            convolution.apply(source, target)
            return target

        return product
