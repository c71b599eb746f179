"""The stencil on one level of the V-cycle, split into its nearest neighbours and the rest."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.by_order import preconditioning_orders
from fraclap_mpi.operator.preconditioners.shift_blend import hat_functions
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.transforms.engines import StructuredMatrix


def nearest_entry(matrix: ToeplitzMatrix) -> float:
    """Return a Toeplitz matrix's entry for two neighbours along an axis, which is negative."""
    offset = (slice(1, 2), *[slice(0, 1)] * (matrix.grid.ndim - 1))
    scale = matrix.definition.coefficient * matrix.grid.h**-matrix.definition.alpha
    return float(scale * matrix.stencil.block(offset).item())


class SplitStencil:
    """The Toeplitz matrix for κ = 1 as a *near* and a *far* part, neither with a main diagonal.

    `nearest` is the modulus of the entry for nearest neighbours. If `order` varies, each row is
    interpolated between the matrices of a few constant `orders`. All methods are collective.
    """

    def __init__(
        self, grid: Grid, definition: OperatorDefinition, order: Array | float, orders: list[float]
    ) -> None:
        self.grid, self.definition, self.order, self.orders = grid, definition, order, orders
        unscaled = (replace(definition, alpha=alpha, coefficient=1.0) for alpha in orders)
        self._matrices = [ToeplitzMatrix(grid, each) for each in unscaled]
        self._row_weights: list[Array | float] = [1.0]
        if isinstance(order, np.ndarray):
            hats = zip(hat_functions(order, orders), orders, strict=True)
            self._row_weights = [hat * grid.h ** (alpha - order) for hat, alpha in hats]
        pairs = zip(self._row_weights, self._matrices, strict=True)
        self.nearest = -sum(weight * nearest_entry(matrix) for weight, matrix in pairs)

    @classmethod
    def of(cls, operator: DiscreteOperator) -> SplitStencil:
        """Split an operator's own stencil."""
        orders = preconditioning_orders(operator.grid, *operator.orders)
        return cls(operator.grid, operator.definition, operator.order, orders)

    def far_product(self, u: Array, weight: Array) -> Array:
        """Return weight·T·(weight·u), where T is the far part."""
        total, part = np.zeros(u.shape), np.empty(u.shape)
        for row_weight, convolution in zip(self._row_weights, self._convolutions, strict=False):
            convolution.apply(u, part, weight)
            total += row_weight * part
        return total

    def dense_far_part(self) -> Array:
        """Return the far part as a dense matrix, on a small grid that one rank holds."""
        nodes = np.indices(self.grid.shape).reshape(self.grid.ndim, -1)
        offsets = tuple(np.abs(nodes[:, :, None] - nodes[:, None, :]))
        pairs = zip(self._row_weights, self._matrices, strict=True)
        parts = (np.reshape(w, (-1, 1)) * self._far_entries(matrix)[offsets] for w, matrix in pairs)
        return np.asarray(sum(parts))

    @cached_property
    def _convolutions(self) -> list[StructuredMatrix]:
        """The far part for each of the `orders` but α = 2, which has none and can only be last."""
        return [
            matrix.engine.convolution(self.grid, self._far_entries(matrix), once=True)
            for matrix in self._matrices
            if matrix.definition.alpha < 2
        ]

    def _far_entries(self, matrix: ToeplitzMatrix) -> Array:
        """Return this rank's block of a stencil, with zeros at the offsets of length 0 and 1."""
        offsets = np.ix_(*(np.arange(nodes.start, nodes.stop) for nodes in self.grid.local_slices))
        return np.where(sum(offsets) > 1, matrix.entries(), 0.0)
