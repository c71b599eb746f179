"""An order α(x) that varies: at x, the operator is that of the order there.

It is interpolated between the operators A_q of some orders α_q, as Σ_q w_q(x)·A_q. A few values
with jumps between them are their own nodes, and then the sum is exact.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import Data
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, Mesh, cache_blocks, grow_block
from fraclap_mpi.operator.base import DiscreteOperator, FarFieldProduct
from fraclap_mpi.operator.boundary import any_domain
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
    hat_functions,
)
from fraclap_mpi.operator.preconditioners.by_order import (
    OrderBlend,
    RegionSweep,
    frequency_range,
    preconditioning_orders,
)
from fraclap_mpi.operator.preconditioners.shift_blend import ShiftBlend
from fraclap_mpi.operator.uniform import UniformOperator
from fraclap_mpi.parallel.collective import global_max

# Relative to the symbol |k|^α, at every frequency of the grid.
INTERPOLATION_ERROR = 1e-10
_JUMP = 1.5


def node_count(mesh: Mesh, least: float, most: float) -> int:
    """The Chebyshev nodes for orders between two bounds.

    With k₀ the middle frequency, (k/k₀)^α is a multiple of exp(b·s) on −1 ≤ s ≤ 1. Its interpolant
    in Q nodes is off by at most 2·Σ_(j≥Q) 2·I_j(b), and I_j(b) ≤ (b/2)^j/j!·exp(b²/4(j + 1)).
    """
    low, high = frequency_range(mesh)
    b = (most - least) / 4 * math.log(high / low)

    def bound(count: int) -> float:
        first = (b / 2) ** count / math.factorial(count) * math.exp(b**2 / (4 * count + 4))
        return 4 * first / (1 - b / (2 * count + 2)) * math.exp(b)

    counts = itertools.count(max(math.ceil(b), 2))
    return next(count for count in counts if bound(count) <= INTERPOLATION_ERROR)


class VaryingOrderOperator(DiscreteOperator):
    is_symmetric = False

    def __init__(
        self,
        domain: Domain,
        definition: OperatorDefinition,
        order: Array,
        orders: tuple[float, float],
    ) -> None:
        """`order` lies within `orders` on the whole block."""
        super().__init__(domain, definition)
        self.order, self.orders, self.coefficient = order, orders, definition.coefficient
        count = node_count(self.grid, *orders)
        own = set(np.unique(order)[: count + 1].tolist())
        self.values: list[float] | None = sorted(self.grid.comm.allreduce(own, _few_of_both))
        if len(self.values) > count:
            self.values = None
        angles = np.pi * (np.arange(count) + 0.5) / count
        self._nodes = (
            self.values or (np.mean(orders) - np.ptp(orders) / 2 * np.cos(angles)).tolist()
        )
        self.stencil_count = len(self._nodes)

    def at(self, alpha: float) -> UniformOperator:
        return UniformOperator(self.domain, replace(self.definition, alpha=alpha))

    def has_jumps(self) -> bool:
        """Whether the highest frequency's symbol changes much from some node to the next."""
        order = np.where(self.domain.mask, self.order, 0)
        around = fetch_block(self.grid, order, grow_block(self.grid.local_slices, 1))
        around[around == 0] = np.nan
        steps = (np.nan_to_num(np.abs(np.diff(around, axis=a))).max() for a in range(order.ndim))
        return bool(global_max(self.grid.comm, max(steps)) * math.log(self.grid.n) > _JUMP)

    @cached_property
    def diagonal_entry(self) -> float:
        return float(global_max(self.grid.comm, self._centres.max()))

    @property
    def local_diagonal_entry(self) -> Array:
        return self._centres

    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        total = self._total
        total[...] = 0
        self._bank.add(source, weight, self._shares, total)
        if weight is not None:
            total *= weight
        np.multiply(source, 0.0 if diagonal is None else diagonal, out=target)
        target += total

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        orders, has_jumps = (
            preconditioning_orders(self.grid, *self.orders, self.values),
            self.has_jumps(),
        )
        regions = dict.fromkeys(orders, self.domain)
        if has_jumps:
            hats = hat_functions(np.asarray(self.order), orders)
            masks = [Field(self.grid, (hat > 0) & self.domain.mask) for hat in hats]
            regions = {
                a: Domain(self.grid, m) for a, m in zip(orders, masks, strict=True) if m.any()
            }
            # In a sweep over regions, the restricted sine transform's overshoot would be passed on.
            request = replace(request, kind=request.kind.replace("auto", "multigrid"))
        inverses: dict[float, Preconditioner] = {
            alpha: ShiftBlend(request, self.at(alpha).matrix, region, self.correction)
            for alpha, region in regions.items()
        }
        return (RegionSweep if has_jumps else OrderBlend)(self, inverses)

    def far_field_product(self, name: str) -> FarFieldProduct:
        parts = [part.beyond(name) for part in self._parts]
        for part in parts[1:]:  # the least order feels the far data most
            part.warns = False

        def image(data: Data) -> Array:
            total = np.zeros(self.grid.local_shape)
            for part, share in zip(parts, self._shares, strict=True):
                total += share * part.image(data)
                part.release()
            return total

        return image

    def _build(self) -> None:
        self._parts = [self.at(alpha) for alpha in self._nodes]
        self._shares = [self._share(alpha) for alpha in self._nodes]
        self._bank = self.engine.bank(self.grid, (part.matrix.entries() for part in self._parts))
        self._total = np.empty(self.grid.local_shape)
        pairs = list(zip(self._parts, self._shares, strict=True))
        self._centres = sum((part.diagonal_entry * share for part, share in pairs), np.zeros(()))
        if self.is_corrected:
            around = (
                None if self.has_closed_form_correction else any_domain.SignedDistance(self.domain)
            )
            terms = (share * part.boundary_diagonal(around) for part, share in pairs)
            self.diagonal = self.correction = sum(terms, np.zeros(()))

    def _share(self, node: float) -> Array:
        """w_q = k₀^(α − α_q)·Π_(j≠q) (α − α_j)/(α_q − α_j)."""
        order = np.asarray(self.order)
        if self.values:
            return np.asarray(order == node, float)
        share = np.exp((order - node) * math.log(math.prod(frequency_range(self.grid))) / 2)
        others = [other for other in self._nodes if other != node]
        for piece in cache_blocks(share.shape, 2**14):  # which stay in cache
            for other in others:
                share[piece] *= (order[piece] - other) / (node - other)
        return share


def _few_of_both(values: set[float], others: set[float]) -> set[float]:
    """More than any count of nodes, and so enough to tell that there are too many."""
    return set(sorted(values | others)[:200])
