"""The operator of a variable order α(x): its row at x is that of the constant order α(x).

It is interpolated in α between the operators A_q of a few constant orders α_q:

    A = Σ_q w_q(x)·A_q.

The α_q are Chebyshev points in α's range. If α takes only a few values, those are the α_q, and the
sum is exact.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, Mesh, cache_blocks, grow_block
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.boundary import interfaces
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners import by_order
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.shift_blend import ShiftBlend, hat_functions
from fraclap_mpi.operator.transposed_order import TransposedBank, TransposedBlend, TransposedSweep
from fraclap_mpi.operator.uniform import UniformOperator
from fraclap_mpi.parallel.collective import global_max

# The error of the interpolation in α, relative to the symbol |k|^α, at every frequency of the grid.
_INTERPOLATION_ERROR = 1e-10
# α counts as discontinuous if |Δα|·ln n exceeds this between neighbouring grid nodes.
_JUMP = 1.5
# The boundary correction still gains beside a jump of this size in α.
_HARMLESS_JUMP = 0.1


def node_count(mesh: Mesh, least: float, most: float) -> int:
    """Count the constant orders (Chebyshev points in α) that interpolate α in [least, most].

    With k₀ the geometric mean of the extreme frequencies, (k/k₀)^α is a multiple of exp(b·s) for s
    in [−1, 1]. Its interpolant in Q nodes is off by at most 2·Σ_(j≥Q) 2·I_j(b), and the Bessel
    functions satisfy I_j(b) ≤ (b/2)^j/j!·exp(b²/4(j + 1)).
    """
    low, high = by_order.frequency_range(mesh)
    b = (most - least) / 4 * math.log(high / low)

    def bound(count: int) -> float:
        """Bound the relative error of the interpolant in `count` nodes."""
        first = (b / 2) ** count / math.factorial(count) * math.exp(b**2 / (4 * count + 4))
        return 4 * first / (1 - b / (2 * count + 2)) * math.exp(b)

    counts = itertools.count(max(math.ceil(b), 2))
    return next(count for count in counts if bound(count) <= _INTERPOLATION_ERROR)


class VaryingOrderOperator(DiscreteOperator):
    """The operator for an order α(x): a non-symmetric weighted sum of constant-order operators.

    `order` is this rank's block of α's values.

    Outside the domain too, they must lie within the range that α has inside.
    """

    is_symmetric, has_order_field = False, True
    # The preconditioners for a smooth order, and for one that jumps.
    _combinations: tuple[type[by_order.OrderBlend], ...] = by_order.OrderBlend, by_order.RegionSweep

    def __init__(self, domain: Domain, definition: OperatorDefinition, order: Array) -> None:
        super().__init__(domain, definition)
        self.orders = orders = domain.extremes(order)
        self.order, self.coefficient = order, definition.coefficient
        count = node_count(self.grid, *orders)
        local_values = set(np.unique(order)[: count + 1].tolist())
        values = sorted(self.grid.comm.allreduce(local_values, _bounded_union))
        # The values that α takes, if they are few enough to be the interpolation nodes themselves.
        self._values: list[float] | None = values if len(values) <= count else None
        angles = np.pi * (np.arange(count) + 0.5) / count
        chebyshev_nodes = np.mean(orders) - np.ptp(orders) / 2 * np.cos(angles)
        self._nodes = self._values or chebyshev_nodes.tolist()
        self.stencil_count = len(self._nodes)

    def _of_order(self, alpha: float) -> UniformOperator:
        """Make the same operator with a constant order, without building it."""
        return UniformOperator(self.domain, replace(self.definition, alpha=alpha))

    def _with_halo(self, width: int) -> Array:
        """Return α on this rank's block and `width` nodes around it, NaN outside the domain."""
        order = np.where(self.domain.mask, self.order, 0)
        with_halo = fetch_block(self.grid, order, grow_block(self.grid.local_slices, width))
        with_halo[with_halo == 0] = np.nan
        return with_halo

    def has_jumps(self) -> bool:
        """Tell whether α changes so much between neighbouring nodes that it counts as a jump."""
        order = self._with_halo(1)
        differences = (np.abs(np.diff(order, axis=axis)) for axis in range(order.ndim))
        steps = (np.nan_to_num(difference).max() for difference in differences)
        return bool(global_max(self.grid.comm, max(steps)) * math.log(self.grid.n) > _JUMP)

    def is_partly_faded(self) -> bool:
        """Tell whether a jump in α fades the boundary correction out only partly.

        The correction then depends on the size of that jump.
        """
        if not self.is_corrected:
            return False
        order = self._with_halo(interfaces.HALO)
        first, second = (interfaces.jump_strengths(order, _HARMLESS_JUMP * f) for f in (1, 1.001))
        return bool(self.grid.comm.allreduce(int((first != second).any())))

    def adjoint(self) -> DiscreteOperator:
        transposed = copy.copy(self)
        transposed._bank = TransposedBank(self)
        transposed._combinations = TransposedBlend, TransposedSweep
        return transposed

    def constant_orders(self) -> list[tuple[Any, Array | float]]:
        return list(zip(self._terms, self._weights, strict=True))

    @cached_property
    def diagonal_entry(self) -> float:
        return float(global_max(self.grid.comm, self._diagonal_entries.max()))

    @property
    def local_diagonal_entry(self) -> Array:
        return self._diagonal_entries

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        total = self._total
        total[...] = 0
        self._bank.add(u, weight, self._weights, total)
        if weight is not None:
            total *= weight
        np.multiply(u, 0.0 if diagonal is None else diagonal, out=out)
        out += total

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        orders = by_order.preconditioning_orders(self.grid, *self.orders, self._values)
        has_jumps = self.has_jumps()
        regions = dict.fromkeys(orders, self.domain)
        if has_jumps:
            hats = hat_functions(np.asarray(self.order), orders)
            masks = [Field(self.grid, (hat > 0) & self.domain.mask) for hat in hats]
            pairs = zip(orders, masks, strict=True)
            regions = {alpha: Domain(self.grid, mask) for alpha, mask in pairs if mask.any()}
            # The sine preconditioner overshoots at a region's edge, and a sweep would pass that on.
            request = replace(request, kind=request.kind.replace("auto", "multigrid"))
        inverses: dict[float, Preconditioner] = {
            alpha: ShiftBlend(request, self._of_order(alpha).matrix, region, self.correction)
            for alpha, region in regions.items()
        }
        return self._combinations[has_jumps](self, inverses)

    def far_field_product(self, name: str) -> FarFieldProduct:
        quadratures = [term.far_field_quadrature(name) for term in self._terms]
        # One warning is enough, and far data matters most at the least order.
        for quadrature in quadratures[1:]:
            quadrature.warns = False

        def product(data: ExteriorFunction) -> Array:
            """Sum the terms' far-field products, with one padded operator in memory at a time."""
            total = np.zeros(self.grid.local_shape)
            for quadrature, weight in zip(quadratures, self._weights, strict=True):
                total += weight * quadrature.product(data)
                quadrature.release()
            return total

        return product

    def _build(self) -> None:
        self._terms = [self._of_order(alpha) for alpha in self._nodes]
        self._weights = [self._lagrange_weight(alpha) for alpha in self._nodes]
        self._bank = self.engine.bank(self.grid, (term.matrix.column() for term in self._terms))
        self._total = np.empty(self.grid.local_shape)
        pairs = list(zip(self._terms, self._weights, strict=True))
        entries = (term.diagonal_entry * weight for term, weight in pairs)
        self._diagonal_entries = sum(entries, np.zeros(()))
        if self.is_corrected:
            distance = self._signed_distance()
            corrections = (weight * term.compute_correction(distance) for term, weight in pairs)
            correction = sum(corrections, np.zeros(()))
            strengths = interfaces.jump_strengths(self._with_halo(interfaces.HALO), _HARMLESS_JUMP)
            correction *= interfaces.correction_factor(self, strengths, "alpha")
            self.diagonal = self.correction = correction

    def _lagrange_weight(self, node: float) -> Array:
        """Return, at each grid node, the interpolation weight of the constant order `node`.

        For α_q = `node` it is k₀^(α − α_q)·Π_(j≠q) (α − α_j)/(α_q − α_j), where k₀ is the geometric
        mean of the grid's extreme wavenumbers.
        """
        order = np.asarray(self.order)
        if self._values:
            return np.asarray(order == node, float)
        low, high = by_order.frequency_range(self.grid)
        weight = np.exp((order - node) * math.log(low * high) / 2)
        others = [other for other in self._nodes if other != node]
        for piece in cache_blocks(weight.shape, 2**14):  # cache blocking
            for other in others:
                weight[piece] *= (order[piece] - other) / (node - other)
        return weight


def _bounded_union(values: set[float], others: set[float]) -> set[float]:
    """Unite two sets but keep at most 200 values, which is more than any `node_count`."""
    return set(sorted(values | others)[:200])
