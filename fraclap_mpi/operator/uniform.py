"""The operator of one order and one coefficient, whose matrix on the box is Toeplitz."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.boundary import any_domain
from fraclap_mpi.operator.boundary.closed_form import boundary_diagonal
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.exterior.far_field import FarFieldQuadrature
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
)
from fraclap_mpi.operator.preconditioners.shift_blend import ShiftBlend
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.tempered import TemperedStencil
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.transforms.engines import Filter


class UniformOperator(DiscreteOperator):
    """Its stencil and its preconditioners' parts serve without `build`."""

    def __init__(self, domain: Domain, definition: OperatorDefinition) -> None:
        super().__init__(domain, definition)
        self.matrix, self.coefficient = (
            ToeplitzMatrix(self.grid, definition),
            definition.coefficient,
        )
        self.order, self.orders = definition.alpha, (definition.alpha, definition.alpha)
        self._convolution: Filter | None = None

    @property
    def diagonal_entry(self) -> float:
        return self.matrix.diagonal_entry

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return ShiftBlend(request, self.matrix, self.domain, self.correction)

    def build_single_precision(self) -> bool:
        # With FFTW, single precision gains too little for its memory.
        pays = self.engine.name == "compiled" and self.matrix.preconditioner_dtype == np.float32
        return pays and self.matrix.single_precision_convolution is not None

    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        convolution = (
            self.matrix.single_precision_convolution if single_precision else self._convolution
        )
        assert convolution is not None, "build() comes first"
        convolution.apply(source, target, weight, diagonal)

    def far_field_product(self, name: str) -> FarFieldProduct:
        return self.beyond(name).image

    def beyond(self, name: str) -> FarFieldQuadrature:
        return FarFieldQuadrature(
            self.grid, self.matrix.stencil, self.definition.coefficient, self._product_on, name
        )

    def boundary_diagonal(self, around: any_domain.SignedDistance | None) -> Array:
        """D. A short range leaves the boundary layer as it is, and fades its pull further in."""
        plain = self
        if self.definition.is_short_ranged:
            plain = UniformOperator(
                self.domain, replace(self.definition, tempering=0.0, horizon=None)
            )
        stencil, scale = plain.matrix.stencil, self.definition.coefficient
        assert isinstance(stencil, DuoZhangStencil)
        product = plain._product_on(self.grid if around is None else around.padding.grid)

        def unscaled(source: Array) -> Array:
            image = product(source)
            return np.divide(image, scale, out=image)

        fading = (
            self.matrix.stencil.share_of_a_plane
            if isinstance(self.matrix.stencil, TemperedStencil)
            else None
        )
        if around is None:
            diagonal = boundary_diagonal(self.domain, stencil, unscaled, fading)
        else:
            diagonal = any_domain.diagonal(self.domain, around, stencil, unscaled)
            diagonal *= fading(around.padding.narrow(around.distances)) if fading else 1
        return np.multiply(diagonal, scale, out=diagonal)

    def _build(self) -> None:
        self._convolution = self.engine.convolution(self.grid, self.matrix.entries())
        if self.is_corrected:
            around = (
                None if self.has_closed_form_correction else any_domain.SignedDistance(self.domain)
            )
            self.diagonal = self.correction = self.boundary_diagonal(around)

    def _product_on(self, grid: Grid) -> Callable[[Array], Array]:
        """A on any grid of the same spacing."""
        if grid is self.grid and self._convolution is not None:
            return self.box_product
        grid.require_memory(
            footprint.operator_bytes(grid.decomposition, self.engine.asked), "The widened operator"
        )
        convolution = self.engine.convolution(grid, self.matrix.entries(grid), once=True)

        def product(source: Array) -> Array:
            target = np.empty(grid.local_shape)
            convolution.apply(source, target)
            return target

        return product
