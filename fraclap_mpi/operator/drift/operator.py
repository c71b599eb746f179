"""The operator with a flow: K + B for a drift, and K + Bᵀ for a velocity. See `upwind` for B."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.axial_matrix import AxialMatrix
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.flow import Flow, FlowData
from fraclap_mpi.operator.drift.preconditioner import DriftPreconditioner
from fraclap_mpi.operator.drift.upwind import UpwindAxis
from fraclap_mpi.operator.no_flux.balancing import Balancing
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.near_far.cycle import NearFarCycle
from fraclap_mpi.operator.preconditioners.near_far.kernel import SplitStencil, nearest_entry
from fraclap_mpi.operator.preconditioners.trapping import RefinementIfTrapped
from fraclap_mpi.operator.varying_order import VaryingOrderOperator


def with_flow(operator: DiscreteOperator, given: FlowData, owner: str = "") -> DiscreteOperator:
    """Add a drift or a velocity to an operator, if one is given and is not 0. Collective.

    `owner` is the prefix of the keys in messages, which names a species.
    """
    if not given or (flow := Flow(operator.domain, given, owner)).is_zero:
        return operator
    definition, domain = operator.definition, operator.domain
    if problem := definition.conflict_with_flow(domain.is_box, operator.orders[0]):
        raise InputError(f"{owner}{flow.key} does not go with {problem}")
    return DriftOperator(operator, flow)


def nearest_coupling(diffusion: DiscreteOperator) -> Array | float:
    """Return the modulus of a built operator's entry for nearest neighbours, at each node."""
    unscaled = getattr(diffusion, "unscaled", diffusion)
    if not isinstance(unscaled, VaryingOrderOperator):
        return SplitStencil.of(diffusion).nearest * diffusion.coefficient
    entries = sum(
        weight * nearest_entry(term.matrix) for term, weight in unscaled.constant_orders()
    )
    return -entries * diffusion.coefficient / unscaled.coefficient


class DriftOperator(DiscreteOperator):
    """The operator `diffusion` plus the first derivative along a `flow`, at the current `time`.

    `axes` holds the differences along each axis.
    """

    is_symmetric = False
    # B or Bᵀ, and Bᵀ·1. Each is made when it is first needed for the present flow.
    _matrix: AxialMatrix | None = None
    _divergence: Array | None = None

    def __init__(self, diffusion: DiscreteOperator, flow: Flow) -> None:
        super().__init__(diffusion.domain, diffusion.definition)
        self._diffusion, self.flow, self.time = diffusion, flow, 0.0
        self.order, self.orders = diffusion.order, diffusion.orders
        self.coefficient, self.stencil_count = diffusion.coefficient, diffusion.stencil_count
        self.is_corrected, self.is_conservative = diffusion.is_corrected, flow.is_conservative
        self.time_functions = list(flow.functions.values())

    @property
    def diffusion(self) -> DiscreteOperator:
        return self._diffusion

    @cached_property
    def diagonal_entry(self) -> float:
        return Field(self.grid, self._initial_diagonal).norm("max")

    @property
    def local_diagonal_entry(self) -> Array:
        return self._initial_diagonal

    @property
    def lowest_eigenvalue(self) -> float:
        return self._diffusion.lowest_eigenvalue

    @property
    def row_and_column_sums(self) -> tuple[Array | float, Array | float]:
        if self._divergence is None:
            self._divergence = np.zeros(self.grid.local_shape)
            mask = self.domain.mask.astype(float)
            add_product = (
                self.add_flow_product if self.is_conservative else self._assemble(True).add_product
            )
            add_product(mask, self._divergence)
        return (self._divergence, 0.0) if self.is_conservative else (0.0, self._divergence)

    def adjoint(self) -> DiscreteOperator:
        """Exchange drift and velocity, since their matrices are each other's transpose."""
        adjoint = copy.copy(self)
        adjoint._diffusion, adjoint.is_conservative = (
            self._diffusion.adjoint(),
            not self.is_conservative,
        )
        adjoint._matrix = adjoint._divergence = None
        return adjoint

    def set_time(self, time: float) -> None:
        if self.time_functions and time != self.time:
            self.time, b = time, self.flow.at(time)
            pairs = zip(b, self.flow_field, strict=True)
            # A flow that only switches now and then keeps its matrix in between.
            if self.grid.comm.allreduce(sum(not np.array_equal(*pair) for pair in pairs)):
                self.flow_field, self._matrix, self._divergence = b, None, None

    def build_single_precision(self) -> bool:
        return self._diffusion.build_single_precision()

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        u = u.copy() if np.may_share_memory(u, out) else u
        self._diffusion.applications += 1
        self._diffusion.fft_product(u, out, weight, diagonal, use_float32)
        self.add_flow_product(u, out)

    def box_product(self, source: Array) -> Array:
        """Apply the matrix without the diffusion's added diagonal term D, on the whole box.

        The flow's term uses only the nodes in the domain.
        """
        product = self._diffusion.box_product(source)
        self.add_flow_product(source, product)
        return product

    def add_flow_product(self, u: Array, out: Array) -> None:
        """Add the flow's term alone to `out`: B·u for a drift, and Bᵀ·u for a velocity."""
        self._matrix = self._matrix or self._assemble(self.is_conservative)
        self._matrix.add_product(u, out)

    def flow_term_estimate(self, u: Array, time: float) -> Array:
        """Estimate the flow's term without assembling B, to detect jumps and pulses of b in time.

        The estimate is linear in the components of b that depend on t, and omits the others. Each
        axis has a different weight, so that changes of two components are unlikely to cancel.
        """
        term, h = np.zeros(u.shape), self.grid.h
        for axis in self.flow.functions:
            near = Neighbours(self.grid, u, axis)
            slope = abs(near[1] - near[-1]) / (2 * h) + abs(u) / (self.grid.n * h)
            term += 0.77**axis * self.flow.component(axis, time) * slope
        return term

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        inverse: Preconditioner
        if self.domain.is_closed:
            inverse = Balancing(self, self.lowest_eigenvalue, NearFarCycle(request.objects, self))
        else:
            inverse = DriftPreconditioner(request, self)
        return RefinementIfTrapped(request.objects, self, inverse)

    def build(self) -> None:
        if not self._is_built:
            self._diffusion.build()
            with self.grid.timers.phase("setup"):
                self._build()
            self._is_built = True

    def _build(self) -> None:
        diffusion, grid = self._diffusion, self.grid
        self.diagonal, self.correction = diffusion.diagonal, diffusion.correction
        coupling = nearest_coupling(diffusion)
        self.axes = [UpwindAxis(self.domain, axis, coupling) for axis in range(grid.ndim)]
        self.flow_field = self.flow.at(0.0)
        speed = sum(map(np.abs, self.flow_field), np.zeros(grid.local_shape))
        self._initial_diagonal = diffusion.local_diagonal_entry + speed / (2 * grid.h)

    def _assemble(self, is_transposed: bool) -> AxialMatrix:
        """Return B or Bᵀ between the nodes in the domain."""
        couplings, diagonal = {}, np.zeros(self.grid.local_shape)
        for differences, b in zip(self.axes, self.flow_field, strict=True):
            rows = differences.rows(b, is_transposed)
            diagonal += rows.pop(0)
            for offset, entries in rows.items():
                entries *= differences.inside[offset]
                couplings[differences.axis, offset] = entries
        if self.domain.volumes is not None:
            for entries in (diagonal, *couplings.values()):
                entries /= self.domain.volumes
        return AxialMatrix(self.grid, couplings, diagonal)
