"""The source term that the values outside the domain add to the equations inside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from fraclap_mpi.domain.boundary_condition import BoundaryCondition
from fraclap_mpi.domain.padded_grid import ExteriorFunction, PaddedGrid
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array, Block, cache_blocks
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.drift.source_term import flow_source
from fraclap_mpi.operator.exterior.extension import (
    ExtendedData,
    Extension,
    NormalExtension,
    RadialExtension,
)
from fraclap_mpi.operator.exterior.variation import Variation, measure_variation
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc.objects import PetscObjects

# The extension samples a far-field formula up to this many cells beyond the box.
_SAMPLED_CELLS = 10


class ExteriorSource:
    """The source term s = −χ·A·g + D·G of exterior data g that is not uniform. Collective.

    χ is the domain's mask and A the matrix on the box. The boundary correction D must act on u − G,
    which has the boundary layer, and not on u. Here G extends g smoothly into the domain.

    K has no positive entry off its diagonal, and its row sums K·1 are not negative. So for f = 0,
    m·K·1 ≤ s ≤ M·K·1 implies m ≤ u ≤ M. The corrected s is clipped to that, with the data's range
    [m, M]. Clipping G would not do, since D is negative at some nodes.

    All this concerns the diffusion. A drift or a velocity adds its own part, `flow_source`.
    """

    def __init__(
        self, objects: PetscObjects, operator: DiscreteOperator, boundary: BoundaryCondition
    ) -> None:
        self._with_flow = operator if isinstance(operator, DriftOperator) else None
        self._operator = operator = operator.diffusion
        self._boundary = boundary
        self.extension: Extension | None = None
        if boundary.is_uniform:
            return
        has_formula = boundary.has_far_formula
        self._far_field_product = operator.far_field_product("far_field") if has_formula else None
        if not operator.is_corrected:
            return
        self.padding = PaddedGrid(operator.grid, _SAMPLED_CELLS if has_formula else 0)
        if operator.domain.ellipsoid and not has_formula:
            self.extension = RadialExtension(objects, operator.domain)
        else:
            self.extension = NormalExtension(objects, operator, self.padding)
        self.is_outside = ~self.padding.to_padded(operator.domain.mask)
        self.correction = SourceCorrection(operator, self.extension.is_extrapolated)

    def total(self, time: float) -> Array:
        """Return what the exterior data adds to the right-hand side, on this rank's block."""
        source, extension = self.parts(time)
        if extension is not None and self.extension is not None:
            source += self._operator.correction * extension
        return source

    def parts(self, time: float) -> tuple[Array, Array | None]:
        """Return s − D·G and G at this time, where None stands for G = 0."""
        if self._with_flow is None:
            return self._parts_of_diffusion(time)
        carried = flow_source(self._with_flow, self._boundary, time)
        if self._boundary.is_uniform:
            return carried, None
        source, extension = self._parts_of_diffusion(time)
        return source + carried, extension

    def far_product(self, level: float, time: float) -> tuple[Array | float, tuple[float, float]]:
        """Return A·(g − level) for the data g beyond the box, and the extremes of g − level there.

        The extremes are found only with the boundary correction, and are otherwise (0, 0).
        """
        if self._far_field_product is None:
            return 0.0, (0.0, 0.0)  # the data is counted from a constant far field
        far_field = partial(self._boundary.far_field_at, time=time, level=level)
        if self.extension is None:
            return self._far_field_product(far_field), (0.0, 0.0)
        recorder = _RangeRecorder(far_field, self._operator.grid)
        return self._far_field_product(recorder), recorder.extremes()

    def measured(self, offset: Array | None, level: float, time: float) -> tuple[Array, Variation]:
        """Return the data on the extension's grid and its variation, given the data in the box."""
        data = np.zeros(self._operator.grid.local_shape) if offset is None else offset
        if self._far_field_product is not None:
            far_field = partial(self._boundary.far_field_at, time=time, level=level)
            data = self.padding.to_padded(data) + self.padding.evaluate_in_margin(
                far_field, "far_field"
            )
        return data, measure_variation(self.padding.grid, data, self.is_outside)

    def _parts_of_diffusion(self, time: float) -> tuple[Array, Array | None]:
        """Return `parts` without the flow's share.

        A maps a constant to zero only up to its truncation error. So s and G are computed for the
        data g − c, where c is the far-field formula's level (see `domain.level`). To return to the
        equation for u, K·c is then added to s, and c to G.
        """
        operator, level = self._operator, self._boundary.far_field_level(time)
        source, extension = self._parts_above(level, time)
        if not level:
            return source, extension
        constant = level * operator.domain.mask
        source += operator.domain.apply_mask(operator.box_product(constant))
        return source, constant if extension is None else extension + constant

    def _parts_above(self, level: float, time: float) -> tuple[Array, Array | None]:
        """Return s − D·G, and the exterior data's extension G into the domain, at this time.

        The first is −χ·A·g, unless s is clipped. G is None without the boundary correction.
        """
        operator, offset = self._operator, self._boundary.offset(time, level)
        product = (
            np.zeros(operator.grid.local_shape) if offset is None else operator.box_product(offset)
        )
        far_product, far_range = self.far_product(level, time)
        product += far_product
        del far_product
        source = operator.domain.apply_mask(np.negative(product, out=product))
        if self.extension is None:
            return source, None
        extended = self.extension(*self.measured(offset, level, time)).covering(*far_range)
        extension = self.correction.fill(extended.values)
        self.correction.clip(source, extension, extended.least, extended.most)
        return source, extension


class SourceCorrection:
    """The steps of the corrected source term that depend on the operator. Collective.

    `weights` holds, for each node, the kernel's total weight on the exterior. `is_extrapolated`
    marks the nodes at which G is extrapolated from the data, and is None if all are. If it is
    given, `kernel_sums` is A times that mask. At the other nodes this is minus the kernel's weight
    on the marked ones, and `has_mean` tells where that is not 0.
    """

    def __init__(self, operator: DiscreteOperator, is_extrapolated: Array | None) -> None:
        assert operator.correction is not None
        self._operator, self._diagonal, self._is_extrapolated = (
            operator,
            operator.correction,
            is_extrapolated,
        )
        if is_extrapolated is not None:
            self.kernel_sums = operator.box_product(is_extrapolated.astype(float))
            self.has_mean = self.kernel_sums < -1e-12 * operator.diagonal_entry
        self.weights = operator.exterior_weights()
        self._is_in_range = self.weights > 1e-10 * operator.local_diagonal_entry

    def total(self, source: Array, extended: ExtendedData) -> Array:
        """Turn the plain source term −χ·A·g into the corrected s, in place, and return that."""
        extension = self.fill(extended.values)
        self.clip(source, extension, extended.least, extended.most)
        source += self._diagonal * extension
        return source

    def fill(self, extrapolated: Array) -> Array:
        """Return G in all the domain, given its values at the extrapolated nodes.

        At the other nodes, which lie further in where D is small, G is the kernel-weighted mean of
        those values.
        """
        if self._is_extrapolated is None:
            return extrapolated
        operator, mean = self._operator, np.zeros_like(extrapolated)
        np.divide(
            operator.box_product(extrapolated), self.kernel_sums, out=mean, where=self.has_mean
        )
        return operator.domain.apply_mask(np.where(self._is_extrapolated, extrapolated, mean))

    def means(self, source: Array, default: float, piece: Block = ()) -> tuple[Array, Array]:
        """Return the data's kernel-weighted mean, and K·1, at all or some of this rank's nodes."""
        weights = self.weights[piece]
        mean = np.full(weights.shape, default)
        np.divide(source[piece], weights, out=mean, where=self._is_in_range[piece])
        return mean, np.maximum(weights + self._diagonal[piece], 0)

    def clip(self, source: Array, extension: Array, least: float, most: float) -> None:
        """Change `source` in place, so that source + D·G lies between least·K·1 and most·K·1."""
        for piece in cache_blocks(source.shape, 2**15):
            # The data's kernel-weighted mean is in its range too, and covers what samples miss.
            mean, row_sums = self.means(source, least, piece)
            lower, upper = np.minimum(mean, least) * row_sums, np.maximum(mean, most) * row_sums
            total = source[piece] + self._diagonal[piece] * extension[piece]
            source[piece] += np.clip(total, lower, upper) - total


class _RangeRecorder:
    """A far-field formula that remembers the range of the finite values it gave beyond the box."""

    def __init__(self, function: ExteriorFunction, grid: Grid) -> None:
        self._function, self._grid = function, grid
        self._least, self._most = math.inf, -math.inf

    def __call__(self, points: Sequence[Array]) -> Array:
        values = self._function(points)
        sides = zip(points, self._grid.box, strict=True)
        is_beyond = reduce(np.logical_or, ((x <= a) | (x >= b) for x, (a, b) in sides))
        seen, counts = np.broadcast_arrays(values, is_beyond & np.isfinite(values))
        self._least = seen.min(where=counts, initial=self._least)
        self._most = seen.max(where=counts, initial=self._most)
        return values

    def extremes(self) -> tuple[float, float]:
        """Return the least and the largest value over all ranks. Collective."""
        minus_least, most = global_max(self._grid.comm, [-self._least, self._most])
        return -minus_least, most
