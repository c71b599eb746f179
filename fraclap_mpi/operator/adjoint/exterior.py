"""Derivatives of zᵀ·s, where s is the diffusion's exterior source term and z an adjoint solution.

With the boundary correction D, s is the sum of the plain term s₀ = −χ·A·g and of D·G, clipped to
bounds (see `exterior.source_term`). Here g is the exterior data, G its extension into the domain,
and χ the domain's mask. So s depends on the operator through A and D, and on g through s₀, G and
the bounds. Each step is differentiated in reverse mode, with every limiter and clip held on the
branch that the given data takes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.adjoint.variation import (
    VariationDerivatives,
    is_tied,
    pull_back_variation,
)
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.exterior.extension import ExtendedData, Extension
from fraclap_mpi.operator.exterior.source_term import ExteriorSource, SourceCorrection
from fraclap_mpi.operator.exterior.variation import Variation
from fraclap_mpi.petsc.objects import PetscObjects


@dataclass
class OperatorDerivatives:
    """A scalar's derivatives with respect to the matrix A and the boundary correction D.

    The scalar changes by Σ yᵀ·δA·x + `correction`ᵀ·δD + `far`ᵀ·δ(A·g). The sum is over the pairs
    (y, x) in `products`, and g is the data beyond the box.
    """

    products: list[tuple[Array, Array]] = field(default_factory=list)
    correction: Array | float = 0.0
    far: Array | float = 0.0


class SourceDerivatives:
    """The term s for a boundary condition, and the derivatives of zᵀ·s. Collective.

    `source` is s for the data minus the far field's level, and `far_product` is A·g for the data
    beyond the box. `by_operator` holds the derivatives with respect to the operator, and `by_data`
    those with respect to the data at the nodes outside the domain. `is_linear` is true if no
    limiter acts on the data, and `is_flat` if the boundary correction finds the data constant.
    Constant data is differentiated as smooth data, which it becomes after any smooth change.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        transposed: DiscreteOperator,
        boundary: BoundaryCondition,
        z: Array,
    ) -> None:
        self._operator, self._transposed, self._boundary, self._z = (
            operator,
            transposed,
            boundary,
            z,
        )
        self._forward = forward = ExteriorSource(objects, operator, boundary)
        self._level = boundary.far_field_level(0.0)
        self._offset = boundary.offset(0.0, self._level)
        self.far_product, self._far_range = forward.far_product(self._level, 0.0)
        self.source = self._plain_source(operator, self._offset, self.far_product)
        self.by_operator, self.is_linear, self.is_flat = OperatorDerivatives(), True, False
        self._extended: ExtendedData | None = None
        by_plain, by_extension = z, np.zeros(z.shape)
        if forward.extension is not None:
            self._is_extrapolated = forward.extension.is_extrapolated
            by_plain, by_extension = self._differentiate_correction(forward.extension)
        self.by_operator.far = -by_plain
        if self._offset is not None:
            self.by_operator.products.append((-by_plain, self._offset))
        by_data = by_extension - transposed.box_product(by_plain)
        self.by_data = np.where(operator.domain.mask, 0.0, by_data)

    def source_with(self, other: DiscreteOperator) -> Array:
        """Return s for the same data and an operator of another order. It needs no PETSc object."""
        far: Array | float = 0.0
        if self._boundary.has_far_formula:
            far = other.far_field_product("far_field")(self.far_field)
        source = self._plain_source(other, self._offset, far)
        if self._extended is None:
            return source
        return SourceCorrection(other, self._is_extrapolated).total(source, self._extended)

    def functional(self, change: Array) -> float:
        """Return this rank's part of zᵀ·s, with `change` added to the exterior data.

        The constructor's `objects` must still be open, and `release` must not have been called.
        """
        forward, offset = self._forward, change + (0 if self._offset is None else self._offset)
        source = self._plain_source(self._operator, offset, self.far_product)
        if forward.extension is not None:
            data, variation = forward.measured(offset, self._level, 0.0)
            extended = forward.extension(data, variation).covering(*self._far_range)
            source = forward.correction.total(source, extended)
        return float(np.vdot(self._z, source))

    def release(self) -> None:
        """Free what only `functional` needs."""
        del self._forward

    def far_field(self, points: Sequence[Array]) -> Array:
        """Evaluate the far field's formula, less its level."""
        return self._boundary.far_field_at(points, 0.0, self._level)

    @staticmethod
    def _plain_source(
        operator: DiscreteOperator, offset: Array | None, far: Array | float
    ) -> Array:
        """Return s₀ for the data in the box, given the product with that beyond it."""
        product = (
            np.zeros(operator.grid.local_shape) if offset is None else operator.box_product(offset)
        )
        return operator.domain.apply_mask(-product - far)

    def _differentiate_correction(self, extension: Extension) -> tuple[Array, Array]:
        """Add the boundary correction to `source`, and differentiate that step.

        Return the derivatives of zᵀ·s with respect to s₀, and with respect to the data at a fixed
        s₀. Those with respect to the operator go into `by_operator`.
        """
        forward, z, plain = self._forward, self._z, self.source
        data, variation = forward.measured(self._offset, self._level, 0.0)
        if variation.least == variation.most:
            self.is_flat, variation = True, replace(variation, smoothness=1.0)
        own = extension(data, variation)
        self._extended = extended = own.covering(*self._far_range)
        correction, D = forward.correction, np.asarray(self._operator.correction)
        G, (mean, row_sums) = (
            correction.fill(extended.values),
            correction.means(plain, extended.least),
        )
        total, self.source = plain + D * G, correction.total(plain.copy(), extended)
        # A clip by less than round-off does not count.
        noise = 1e-13 * max(abs(extended.least), abs(extended.most)) * (abs(D) + correction.weights)
        is_raised, is_lowered = self.source > total + noise, self.source < total - noise
        is_clipped = is_raised | is_lowered
        is_own_mean = (is_raised & (mean < extended.least)) | (is_lowered & (mean > extended.most))
        by_bound = z * row_sums
        by_mean = np.divide(by_bound, correction.weights, out=np.zeros(z.shape), where=is_own_mean)
        by_row_sums = np.divide(
            z * self.source, row_sums, out=0 * z, where=is_clipped & (row_sums > 0)
        )
        free, comm = z * ~is_clipped, self._operator.grid.comm
        self.by_operator.correction = free * G + by_row_sums
        if any_clipped := bool(comm.allreduce(int(is_clipped.any()))):
            mask = self._operator.domain.mask.astype(float)
            self.by_operator.products.append((by_row_sums - by_mean * mean, mask))
        by_least, by_most = (
            comm.allreduce(by_bound.sum(where=is_at_bound & ~is_own_mean)) * (bound == own_bound)
            for is_at_bound, bound, own_bound in (
                (is_raised, extended.least, own.least),
                (is_lowered, extended.most, own.most),
            )
        )
        by_values = self._pull_back_fill(correction, D * free, G, extended.values)
        self.is_linear = not any_clipped and variation.smoothness == 1 and extension.has_all_samples
        by_data = _pull_back_extension(
            extension, data, forward.is_outside, variation, own, by_values, (by_least, by_most)
        )
        return free + by_mean, forward.padding.from_padded(by_data)

    def _pull_back_fill(
        self, correction: SourceCorrection, by_G: Array, G: Array, band: Array
    ) -> Array:
        """Pull back `SourceCorrection.fill`, from the derivative `by_G` with respect to G.

        Return the derivative with respect to the extrapolated values `band`, and add the terms for
        the operator to `by_operator`.
        """
        if (is_band := self._is_extrapolated) is None:
            return by_G
        is_mean = correction.has_mean & ~is_band
        by_sum = np.divide(by_G, correction.kernel_sums, out=np.zeros(G.shape), where=is_mean)
        self.by_operator.products += [(by_sum, band), (-by_sum * G, is_band.astype(float))]
        return np.asarray((by_G + self._transposed.box_product(by_sum)) * is_band)


def _pull_back_extension(
    extension: Extension,
    data: Array,
    is_outside: Array,
    variation: Variation,
    extended: ExtendedData,
    by_block: Array,
    by_range: tuple[float, float],
) -> Array:
    """Return a scalar's derivative with respect to the exterior data.

    `by_block` is its derivative with respect to the extension's values, and `by_range` holds those
    with respect to `extended.least` and `extended.most`.
    """
    comm, by_values, smoothness = (
        extension.grid.comm,
        extension.from_block(by_block),
        variation.smoothness,
    )
    linear, at_foot, gradient, limited = extension.samples(data, variation)
    by_linear = smoothness * extension.has_samples * by_values
    by_foot = by_values - by_linear
    by_gradient = by_foot * extension.steps
    weights = VariationDerivatives(
        comm.allreduce(np.vdot(extension.has_samples * by_values, linear - limited))
    )
    steepness, size = np.hypot.reduce(gradient, initial=0), max(-extended.least, extended.most)
    ends = zip((-1, 1), (extended.least, extended.most), by_range, strict=True)
    for (sign, end, weight), name in zip(ends, ("least", "most"), strict=True):
        if end == getattr(variation, name):
            setattr(weights, name, weight)
        elif weight:  # this end of the range comes from extrapolating to the boundary
            is_end = extension.has_foot & is_tied(
                at_foot + sign * smoothness * steepness, end, size
            )
            by_end = weight * is_end / max(comm.allreduce(np.count_nonzero(is_end)), 1)
            by_foot = by_foot + by_end
            by_gradient += sign * smoothness * by_end * gradient / np.where(steepness, steepness, 1)
            weights.smoothness += sign * comm.allreduce(np.vdot(by_end, steepness))
    if comm.allreduce(int(by_gradient.any())):
        by_slopes = (extension.apply_transposed(extension.foot, rows) for rows in by_gradient)
        weights.gradient = dict(enumerate(by_slopes))
    by_data = pull_back_variation(extension.grid, data, is_outside, variation, weights)
    by_data += extension.apply_transposed(extension.linear, by_linear)
    return np.asarray(by_data + extension.apply_transposed(extension.foot, by_foot))
