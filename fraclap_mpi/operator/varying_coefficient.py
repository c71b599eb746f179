"""A coefficient κ(x) that varies. It multiplies the kernel by √(κ(x)·κ(y)).

With a = √κ the operator is a·L(a·u) − a·u·L(a): one product, and a diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.validation import real_values, require_at, require_at_every_node
from fraclap_mpi.grid.access import take_nodes
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
)
from fraclap_mpi.operator.preconditioners.scaled import ScaledPreconditioner
from fraclap_mpi.parallel.collective import global_max

_BEYOND = "A formula holds beyond the box too: bound it with clip or max, or give an array."


class VaryingCoefficientOperator(DiscreteOperator):
    """Beyond the box, κ comes from its formula. An array has its nearest node's value there."""

    def __init__(
        self, domain: Domain, definition: OperatorDefinition, inner: DiscreteOperator
    ) -> None:
        """`inner` is L."""
        super().__init__(domain, definition)
        grid, source = self.grid, definition.coefficient
        self.inner, self.order, self.orders = inner, inner.order, inner.orders
        self.is_symmetric, self.stencil_count = inner.is_symmetric, inner.stencil_count
        self.formula = NodeFunction(source, grid, "coefficient") if is_function(source) else None
        if self.formula is not None:
            function_checks.check_repeated(self.formula, [0.0], at_any_points=True)
        values = real_values(grid, source, "coefficient")
        is_sound = (values > 0) & np.isfinite(values)
        require_at_every_node(
            grid, is_sound, values, "coefficient must be positive and finite, but is"
        )
        self.coefficient, self.root = values, np.sqrt(values)
        self._root_inside = self.root if domain.inside is None else self.root * domain.inside
        self._largest = float(global_max(grid.comm, values.max()))

    @property
    def diagonal_entry(self) -> float:
        return self._largest * self.inner.diagonal_entry

    @property
    def local_diagonal_entry(self) -> Array:
        return np.asarray(self.coefficient * self.inner.local_diagonal_entry)

    def build_single_precision(self) -> bool:
        return self.inner.build_single_precision() and 1e-8 < self.diagonal_entry < 1e12

    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        root = self.root if weight is None else self._root_inside
        self.inner.transform(source, target, root, diagonal, single_precision)

    def box_product(self, source: Array) -> Array:
        return super().box_product(source) + self.coefficient_diagonal * source

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return ScaledPreconditioner(request, self, self.inner, self.coefficient_diagonal)

    def far_field_product(self, name: str) -> FarFieldProduct:
        image = self.inner.far_field_product(name)
        return lambda data: self.root * image(lambda at: self._root_at(at) * data(at))

    def _build(self) -> None:
        inner, grid = self.inner, self.grid
        inner.build()
        # L ignores a constant, but its sums only up to their errors. So the far value is taken out.
        far_away = np.ix_(*([upper + 1e3 * (upper - lower)] for lower, upper in grid.box))
        level = float(np.fmin(self._root_at(far_away, is_checked=False).item(), self._largest**0.5))
        image = inner.box_product(self.root - level)
        image += inner.far_field_product("The root of coefficient")(
            lambda at: self._root_at(at) - level
        )
        self.diagonal = self.coefficient_diagonal = self.domain.apply_mask(-self.root * image)
        if inner.correction is not None:
            self.correction = self.coefficient * inner.correction
            self.diagonal = self.coefficient_diagonal + self.correction

    def _root_at(self, at: Sequence[Array], is_checked: bool = True) -> Array:
        grid = self.grid
        if self.formula is None:
            nearest = [
                np.rint((x - lower) / grid.h - 1).clip(0, count - 1).astype(int)
                for x, (lower, _), count in zip(at, grid.box, grid.shape, strict=True)
            ]
            # Each rank's points are a product of few distinct indices along the axes.
            distinct, places = zip(
                *(np.unique(i, return_inverse=True) for i in nearest), strict=True
            )
            found = take_nodes(grid, self.root, np.broadcast_arrays(*np.ix_(*distinct)))
            return found[np.ix_(*map(np.ravel, places))]
        values = self.formula.at_points(at)
        try:
            require_at(
                at,
                ~(values < 0) | (not is_checked),
                values,
                "coefficient must not be negative, but is",
            )
        except InputError as error:
            raise InputError(f"{error} {_BEYOND}") from None
        return np.asarray(np.sqrt(np.abs(values)))
