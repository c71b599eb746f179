"""Chooses a preconditioner for an operator with a flow, by how strong that flow is."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest, Shift
from fraclap_mpi.operator.preconditioners.near_far.cycle import NearFarCycle

# A flow is weak if its symbol is at most this fraction of the rest of the matrix's.
_WEAK = 0.5


class DriftPreconditioner:
    """The diffusion's own preconditioner while the flow is weak, and else a V-cycle. Collective.

    The first is several times cheaper, and serves most short time steps. Each is made on first use.
    """

    def __init__(self, request: PreconditionerRequest, operator: DiscreteOperator) -> None:
        self._request, self._operator = request, operator
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        self._shift = shift
        self._fitted_flow: object = None

    def apply(self, source: Array, target: Array) -> None:
        if self._fitted_flow is not self._operator.flow_field:
            kind = self._request.kind
            ignores_flow = kind == "sine" or (kind == "auto" and self._is_weak())
            self._inverse = self._without_flow if ignores_flow else self._cycle
            self._inverse.set_shift(self._shift)
            self._fitted_flow = self._operator.flow_field
        self._inverse.apply(source, target)

    @cached_property
    def _without_flow(self) -> Preconditioner:
        """The preconditioner of the diffusion alone."""
        return self._operator.diffusion.preconditioner(self._request)

    @cached_property
    def _cycle(self) -> Preconditioner:
        """The V-cycle, which takes the flow into account."""
        return NearFarCycle(self._request.objects, self._operator)

    def _is_weak(self) -> bool:
        """Tell whether |b|·k is small against shift + κ·k^α, for all the grid's wavenumbers k."""
        operator, grid, domain = self._operator, self._operator.grid, self._operator.domain

        def extremes(values: Array | float) -> tuple[float, float]:
            return domain.extremes(np.broadcast_to(values, grid.local_shape))

        speed = extremes(sum(map(np.abs, operator.flow_field)))[1]
        diagonal = extremes(operator.diffusion.local_diagonal_entry)[0]
        phases = np.geomspace(2 / grid.n, 1.5, 30)  # k·h
        order = operator.definition.effective_order(grid, operator.orders[1])
        rest = extremes(self._shift)[0] + diagonal * (phases / 1.5) ** order
        return bool((speed * phases / grid.h <= _WEAK * rest).all())
