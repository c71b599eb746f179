"""The operator of one order and one coefficient, whose matrix on the box is Toeplitz."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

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
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.tempered import TemperedStencil
from fraclap_mpi.transforms.engines import Filter, Inverse

# Single precision halves the preconditioner's cost. Its round-off, magnified by the condition
# number, costs iterations beyond this.
_SINGLE_PRECISION_CONDITION = 2e6


class UniformOperator(DiscreteOperator):
    """Its stencil and its preconditioners' parts serve without `build`."""

    def __init__(
        self, domain: Domain, definition: OperatorDefinition, precise: bool = False
    ) -> None:
        """With `precise`, no part works in single precision."""
        super().__init__(domain, definition)
        self._is_precise = precise
        self.alpha: float = definition.alpha
        self.order, self.orders = self.alpha, (self.alpha, self.alpha)
        self.coefficient = definition.coefficient
        self.effective_order = definition.effective_order(self.grid, self.alpha)
        self._unit: float = definition.coefficient * self.grid.h**-self.alpha
        self._convolution: Filter | None = None

    def on(self, domain: Domain) -> UniformOperator:
        """The same operator for another domain or grid, without the correction."""
        return UniformOperator(
            domain, replace(self.definition, boundary_correction=False), self._is_precise
        )

    @cached_property
    def stencil(self) -> stencils.Stencil:
        grid, ours = self.grid, self.definition
        if ours.is_short_ranged and self.alpha < 2:  # at 2, the kernel is all at the origin
            return TemperedStencil(grid, self.alpha, ours.gamma, ours.tempering, ours.horizon)
        return stencils.STENCILS[ours.stencil](grid.ndim, self.alpha, ours.gamma, grid.n)

    def entries(self, grid: Grid | None = None) -> Array:
        """This rank's block of the stencil."""
        entries = self.stencil.block((grid or self.grid).local_slices)
        entries *= self._unit
        return entries

    @property
    def diagonal_entry(self) -> float:
        return float(self.stencil.diagonal * self._unit)

    @property
    def lowest(self) -> float:
        """Roughly, A's smallest eigenvalue."""
        return float(self.diagonal_entry * (2 / (min(self.grid.shape) + 1)) ** self.effective_order)

    @property
    def preconditioner_dtype(self) -> type:
        condition = min(self.grid.shape) ** self.effective_order
        is_safe = condition < _SINGLE_PRECISION_CONDITION and 1e-8 < self.diagonal_entry < 1e12
        is_safe &= not self._is_precise
        return np.float32 if is_safe and self.engine.has_single_precision else np.float64

    @cached_property
    def sine_inverse(self) -> Inverse:
        with self.grid.timers.phase("setup"):
            return self.engine.sine_inverse(self.grid, self.entries(), self.preconditioner_dtype)

    @cached_property
    def single_precision_convolution(self) -> Filter:
        """A in the preconditioner's precision."""
        with self.grid.timers.phase("setup"):
            return self.engine.convolution(self.grid, self.entries(), self.preconditioner_dtype)

    def build_single_precision(self) -> bool:
        # With FFTW, single precision gains too little for its memory.
        pays = self.engine.name == "compiled" and self.preconditioner_dtype == np.float32
        return pays and self.single_precision_convolution is not None

    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        convolution = self.single_precision_convolution if single_precision else self._convolution
        assert convolution is not None, "build() comes first"
        convolution.apply(source, target, weight, diagonal)

    def far_field_product(self, name: str) -> FarFieldProduct:
        return self.beyond(name).image

    def beyond(self, name: str) -> FarFieldQuadrature:
        return FarFieldQuadrature(
            self.grid, self.stencil, self.definition.coefficient, self._product_on, name
        )

    def boundary_diagonal(self, around: any_domain.SignedDistance | None) -> Array:
        """D. A short range leaves the boundary layer as it is, and fades its pull further in."""
        plain = self
        if self.definition.is_short_ranged:
            plain = UniformOperator(
                self.domain, replace(self.definition, tempering=0.0, horizon=None)
            )
        stencil, scale = plain.stencil, self.definition.coefficient
        assert isinstance(stencil, DuoZhangStencil)
        product = plain._product_on(self.grid if around is None else around.padding.grid)

        def unscaled(source: Array) -> Array:
            image = product(source)
            return np.divide(image, scale, out=image)

        fading = (
            self.stencil.share_of_a_plane if isinstance(self.stencil, TemperedStencil) else None
        )
        if around is None:
            diagonal = boundary_diagonal(self.domain, stencil, unscaled, fading)
        else:
            diagonal = any_domain.diagonal(self.domain, around, stencil, unscaled)
            diagonal *= fading(around.padding.narrow(around.distances)) if fading else 1
        return np.multiply(diagonal, scale, out=diagonal)

    def _build(self) -> None:
        self._convolution = self.engine.convolution(self.grid, self.entries())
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
        convolution = self.engine.convolution(grid, self.entries(grid), once=True)

        def product(source: Array) -> Array:
            target = np.empty(grid.local_shape)
            convolution.apply(source, target)
            return target

        return product
