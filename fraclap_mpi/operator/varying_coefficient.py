"""The operator with a coefficient κ(x), which multiplies the kernel by √(κ(x)·κ(y)).

With a = √κ, and L the operator for κ = 1, it maps u to

    a·L(a·u) − a·L(a)·u.

That is one product with L, and a diagonal term that is computed once.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.validation import real_values, require_at_every_node, require_at_points
from fraclap_mpi.grid.access import fetch_block, nearest_indices, take_nodes
from fraclap_mpi.grid.mesh import Array, grow_block, shape_of
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.boundary import interfaces
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.by_coefficient import CoefficientPreconditioner
from fraclap_mpi.operator.preconditioners.trapping import refined_behind_insulation
from fraclap_mpi.operator.stencils.registry import DEFAULT
from fraclap_mpi.parallel.collective import collective_errors, global_max

# The boundary correction still gains beside a jump of this size in ln √κ.
_HARMLESS_JUMP = 0.02
# With the spectral stencil, a κ that alternates between 1 and 3 makes the matrix indefinite.
_MAX_SAFE_RATIO = 2


class VaryingCoefficientOperator(DiscreteOperator):
    """The fractional Laplacian with a coefficient κ(x) that varies in space.

    It is a·L·a − a·L(a), where a = √κ is `root` and L is `unscaled`, the operator for κ = 1.

    L(a) needs κ beyond the box too. A formula holds there, and an array is extended by the value at
    its nearest node. `is_faded` tells whether jumps in κ have reduced the boundary correction.
    """

    def __init__(
        self, domain: Domain, definition: OperatorDefinition, unscaled: DiscreteOperator
    ) -> None:
        super().__init__(domain, definition)
        grid, source = self.grid, definition.coefficient
        self.unscaled, self.order, self.orders = unscaled, unscaled.order, unscaled.orders
        self.is_symmetric, self.stencil_count = unscaled.is_symmetric, unscaled.stencil_count
        self.has_order_field, self.is_faded = unscaled.has_order_field, False
        self.formula = NodeFunction(source, grid, "coefficient") if is_function(source) else None
        if self.formula is not None:
            function_checks.require_reproducible(self.formula, [0.0], at_any_points=True)
        values = real_values(grid, source, "coefficient")
        complaint = "coefficient must be positive and finite, but is"
        require_at_every_node(grid, (values > 0) & np.isfinite(values), values, complaint)
        self.coefficient, self.root = values, np.sqrt(values)
        self._root_inside = self.root if domain.inside is None else self.root * domain.inside
        self._largest = float(global_max(grid.comm, values.max()))

    @property
    def diagonal_entry(self) -> float:
        return self._largest * self.unscaled.diagonal_entry

    @property
    def local_diagonal_entry(self) -> Array:
        return np.asarray(self.coefficient * self.unscaled.local_diagonal_entry)

    def detached_definition(self) -> OperatorDefinition:
        definition = super().detached_definition()
        if self.formula is None:
            return definition
        return replace(definition, coefficient=self.definition.coefficient)

    def adjoint(self) -> DiscreteOperator:
        if self.is_symmetric:
            return self
        transposed = copy.copy(self)
        transposed.unscaled = self.unscaled.adjoint()
        return transposed

    def build_single_precision(self) -> bool:
        return self.unscaled.build_single_precision() and 1e-8 < self.diagonal_entry < 1e12

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        root = self.root if weight is None else self._root_inside
        self.unscaled.fft_product(u, out, root, diagonal, use_float32)

    def box_product(self, source: Array) -> Array:
        return super().box_product(source) + self.coefficient_diagonal * source

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        inverse = CoefficientPreconditioner(request, self, self.unscaled, self.coefficient_diagonal)
        return refined_behind_insulation(request, self, inverse)

    def far_field_product(self, name: str) -> FarFieldProduct:
        product = self.unscaled.far_field_product(name)
        return lambda data: self.root * product(lambda points: self.root_at(points) * data(points))

    def _build(self) -> None:
        unscaled, grid = self.unscaled, self.grid
        unscaled.build()
        if self.definition.stencil != DEFAULT:
            self._warn_if_rough()
        # L maps a constant to 0, but its quadrature does so only up to its error. So the value of
        # √κ far away is subtracted first.
        far_away = np.ix_(*([upper + 1e3 * (upper - lower)] for lower, upper in grid.box))
        far_root = self.root_at(far_away, is_checked=False).item()
        self.far_root = far_value = float(np.fmin(far_root, self._largest**0.5))
        product = unscaled.box_product(self.root - far_value)
        far_field_product = unscaled.far_field_product("The root of coefficient")
        product += far_field_product(lambda points: self.root_at(points) - far_value)
        self.diagonal = self.coefficient_diagonal = self.domain.apply_mask(-self.root * product)
        if unscaled.correction is not None:
            factor = self._factor_at_jumps()
            self.correction = self.coefficient * unscaled.correction * factor
            self.is_faded = isinstance(factor, np.ndarray)
            self.diagonal = self.coefficient_diagonal + self.correction

    def _warn_if_rough(self) -> None:
        """Warn if κ jumps so far that the spectral stencil's mixed signs may make K indefinite."""
        grid = self.grid
        kappa = fetch_block(grid, self.root**2, grow_block(grid.local_slices, 1))
        logarithms = np.log(np.where(kappa > 0, kappa, np.nan))  # NaN beyond the grid
        steps = (abs(np.diff(logarithms, axis=axis)) for axis in range(grid.ndim))
        largest = max(np.nan_to_num(step).max(initial=0) for step in steps)
        jump = np.exp(global_max(grid.comm, largest))
        if jump > 1.01 * _MAX_SAFE_RATIO and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"coefficient changes by a factor of {jump:.3g} between two nodes. With the "
                "spectral stencil, the operator may then have negative eigenvalues, and give "
                "meaningless results. Use the default stencil, or a finer grid if κ is smooth."
            )

    def _factor_at_jumps(self) -> Array | float:
        """Return the factor that takes the boundary correction away where κ jumps near it."""
        grid, axes = self.grid, []
        halo = grow_block(grid.local_slices, interfaces.HALO)
        for (lower, _), nodes in zip(grid.box, halo, strict=True):
            axes.append(lower + grid.h * (1 + np.arange(nodes.start, nodes.stop)))
        with collective_errors(grid.comm), np.errstate(all="ignore"):
            root = self.root_at(np.ix_(*axes), is_checked=False)
        logarithms = np.log(np.broadcast_to(np.maximum(root, 1e-300), shape_of(halo)))
        if self.formula is None:  # an array's constant extension has a kink, but no jump
            logarithms[~fetch_block(grid, np.ones(grid.local_shape, bool), halo)] = np.nan
        strengths = interfaces.jump_strengths(logarithms, _HARMLESS_JUMP)
        return interfaces.correction_factor(self.unscaled, strengths, "coefficient", self.root)

    def root_at(self, points: Sequence[Array], is_checked: bool = True) -> Array:
        """Evaluate √κ on a tensor grid of points, which may lie beyond the box."""
        grid = self.grid
        if self.formula is None:
            nearest = nearest_indices(grid, points)
            # Each rank's points are a product of few distinct indices along the axes.
            unique = (np.unique(indices, return_inverse=True) for indices in nearest)
            distinct, places = zip(*unique, strict=True)
            found = take_nodes(grid, self.root, np.broadcast_arrays(*np.ix_(*distinct)))
            return found[np.ix_(*map(np.ravel, places))]
        values = self.formula.at_points(points)
        if is_checked:
            complaint = "coefficient must not be negative, but is"
            try:
                require_at_points(points, ~(values < 0), values, complaint)
            except InputError as error:
                raise InputError(
                    f"{error} A formula holds beyond the box too: bound it with clip or max, or "
                    "give an array."
                ) from None
        return np.asarray(np.sqrt(np.abs(values)))
