"""The interface of a discrete operator, as the solvers use it. Read this first to add one.

On the nodes of the box, the operator is the matrix

    K = χ·(A + D)·χ.

A discretises the integral on the whole box, χ is the domain's mask, and the diagonal matrix D is
the boundary correction. A is dense and is never formed: it is a part T that FFTs apply, plus a
diagonal matrix if the coefficient varies. Methods take and return *blocks*, the NumPy arrays of the
nodes that one rank holds, and not fields.

To add an operator, subclass `DiscreteOperator`, and let `factory.make_operator` choose it:

1. `__init__` checks the input, and sets `order`, `orders` and `coefficient`. It is kept cheap,
   so that all input can be checked before the memory is allocated.
2. `_build` plans the transforms, and sets `correction` and `diagonal` where K has them.
3. `fft_product` applies T, and `diagonal_entry` gives the scale of A.
4. `preconditioner` approximates (shift + K)⁻¹, and `far_field_product` applies the operator to
   data beyond the box.

`zero.ZeroOperator` is the shortest example, and `uniform.UniformOperator` the usual one. For other
weights in the same Toeplitz matrix, a new stencil in `stencils/registry.py` is enough. The folders
`no_flux/` and `drift/` hold operators that add a sparse matrix to such a one.
"""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.boundary.any_domain import SignedDistance
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.transforms.engines import choose_engine

# The map from data g beyond the box to A·g on this rank's block.
FarFieldProduct = Callable[[ExteriorFunction], Array]
# For α at least this, a tempered or truncated kernel can use the fractional Laplacian's correction
# on a box. It removes at least two thirds of the error at the box's faces, for any kernel range.
_LEAST_ORDER_FOR_PLAIN_LAYER = 1.4


class DiscreteOperator(ABC):
    """The matrix-free operator K = χ·(A + D)·χ on a domain. All methods are collective.

    The constructor checks the input, and `build` must be called before the first product.
    """

    is_symmetric = True
    stencil_count = 1  # the Toeplitz matrices that one product applies
    order: Array | float  # α: a number, or this rank's block if it varies
    coefficient: Array | float  # κ, likewise
    orders: tuple[float, float]  # the least and the largest α in the domain
    has_order_field = False  # whether α was given as a field, even a constant one
    flow_field: Sequence[Array] = ()  # the components of a drift or velocity, at the time last set
    is_conservative = True  # False with a drift, and True with a velocity or without a flow
    time_functions: Sequence[NodeFunction] = ()  # the user's functions that make K depend on t

    def __init__(self, domain: Domain, definition: OperatorDefinition) -> None:
        self.domain, self.grid, self.definition = domain, domain.grid, definition
        self.is_corrected = definition.boundary_correction
        self.engine = choose_engine(self.grid, definition.engine, definition.planning)
        self.applications = 0  # the products so far
        self.lock = threading.RLock()  # its buffers serve one thread at a time
        self._is_built = False
        self.correction: Array | None = None  # D
        self.diagonal: Array | None = None  # the diagonal matrix that K adds to χ·T·χ, D included
        if abs(math.log10(self.grid.h)) > 30:
            raise InputError(f"The spacing h = {self.grid.h:g} is extreme. Change the box's unit.")

    @property
    @abstractmethod
    def diagonal_entry(self) -> float:
        """The largest diagonal entry of the unmasked matrix A, the scale of its spectrum."""

    @property
    def local_diagonal_entry(self) -> Array | float:
        """The unmasked matrix's diagonal on this rank's block, or one number if it is constant."""
        return self.diagonal_entry

    @property
    def lowest_eigenvalue(self) -> float:
        """A rough size of K's smallest eigenvalue, apart from the 0 of a no-flux boundary."""
        return float(self.diagonal_entry * (2 / (min(self.grid.shape) + 1)) ** self.orders[1])

    @property
    def is_self_adjoint(self) -> bool:
        """Whether K is symmetric once each row is multiplied by its node's volume."""
        return self.is_symmetric

    @property
    def diffusion(self) -> DiscreteOperator:
        """The operator without its drift or velocity."""
        return self

    @property
    def row_and_column_sums(self) -> tuple[Array | float, Array | float]:
        """K·1 and K*·1 for a no-flux boundary, with the adjoint K*. Without a flow both are 0."""
        return 0.0, 0.0

    @property
    def has_closed_form_correction(self) -> bool:
        """Whether the boundary correction has a closed form, as on the box or an ellipsoid.

        That form is for the fractional Laplacian's boundary layer. A short-ranged kernel has
        another, but at high orders it is close enough on a box whose walls lie on grid lines.
        """
        if self.definition.changes_boundary_layer(self.grid) and self.orders[0] < 2:
            is_close = self.orders[0] >= _LEAST_ORDER_FOR_PLAIN_LAYER
            return self.domain.is_box and self.grid.fills_box and is_close
        return self.domain.is_box or self.domain.ellipsoid is not None

    @property
    def has_shifted_boundary(self) -> bool:
        """Whether the discrete boundary lies at the next grid line outside the box.

        That is so on the whole box without the boundary correction, if a side is no multiple of h.
        """
        is_exact = self.is_corrected or self.domain.is_closed or self.grid.fills_box
        return self.domain.is_box and not is_exact

    def detached_definition(self) -> OperatorDefinition:
        """Return the definition, with α and κ as this operator holds them, and not as given.

        So a later change to the user's arrays does not affect an operator that is made from it.
        """
        alpha, kappa = (
            Field(self.grid, x) if isinstance(x, np.ndarray) else x
            for x in (self.order, self.coefficient)
        )
        return replace(self.definition, alpha=alpha, coefficient=kappa)

    def adjoint(self) -> DiscreteOperator:
        """Return the adjoint of the built K, in the inner product weighted by the nodes' volumes.

        An operator that is not self-adjoint overrides this. The adjoint's `box_product` is valid
        in all rows, for values that are 0 outside the domain.
        """
        assert self.is_self_adjoint
        return self

    def constant_orders(self) -> list[tuple[Any, Array | float]]:
        """Return the `UniformOperator`s of which A is a sum, each with the weights of its rows."""
        return [(self, 1.0)]

    def set_time(self, time: float) -> None:
        """Update K to the given time. Only a drift or a velocity can make K depend on time."""
        return

    def build(self) -> None:
        """Check that the operator fits in memory, and set it up. A second call does nothing."""
        if self._is_built:
            return
        decomposition = self.grid.decomposition
        needed = footprint.operator_bytes(decomposition, self.engine.asked, self.stencil_count)
        self.grid.require_memory(needed, "The operator")
        with self.grid.timers.phase("setup"):
            self._build()
            self._keep_row_sums_nonnegative()
        self._is_built = True

    def build_single_precision(self) -> bool:
        """Set up products in single precision if they are safe and faster, and tell if so."""
        return False

    def multiply(
        self, u: Array, out: Array, diagonal: Array | None = None, single_precision: bool = False
    ) -> None:
        """Apply the operator K to this rank's block: set out = K·u.

        If `diagonal` is given, it replaces K's diagonal term `self.diagonal`. A solver can thus
        include a potential or a shift without a further pass over the data.
        """
        self.applications += 1
        diagonal = self.diagonal if diagonal is None else diagonal
        with self.grid.timers.phase("fft"):
            self.fft_product(u, out, self.domain.inside, diagonal, single_precision)

    def multiply_keeping_mass(self, u: Array, out: Array) -> None:
        """Set out = K·u. With a no-flux boundary and no drift, also subtract its mean.

        That mean is 0 but for round-off, which a long time step would amplify into a mass error.
        """
        self.multiply(u, out)
        if self.domain.is_closed and self.is_conservative:
            out -= self.domain.mean(out)
            self.domain.apply_mask(out)

    def product(self, source: Array) -> Array:
        """Apply the operator to this rank's block of a field, and return a new block."""
        target = np.empty(self.grid.local_shape)
        self.multiply(source, target)
        return target

    def box_product(self, source: Array) -> Array:
        """Apply the unmasked matrix A to values on the whole box. Only domain rows are valid."""
        self.applications += 1
        target = np.empty(self.grid.local_shape)
        with self.grid.timers.phase("fft"):
            self.fft_product(source, target, None, None, False)
        return target

    def weighted_norm(self, values: Array) -> float:
        """Return the 2-norm of values/(1 + max(D, 0)/diag A), with D the boundary correction.

        D is huge at a node that almost touches the boundary, and such a row must not set the scale
        for a tolerance.
        """
        if self.correction is not None:
            values = values / (1 + np.maximum(self.correction, 0) / self.local_diagonal_entry)
        return math.sqrt(self.grid.comm.allreduce(float(np.vdot(values, values))))

    def exterior_weights(self) -> Array:
        """Return the row sums of χ·A·χ: at each node, the kernel's weight on all the exterior."""
        return self.domain.apply_mask(self.box_product(self.domain.mask.astype(float)))

    def _keep_row_sums_nonnegative(self) -> None:
        """Raise D where a row of K has a negative sum, as the maximum principle needs.

        That happens near corners if the kernel has little weight outside, as for α close to 2.
        """
        if self.correction is None or self.diagonal is None:
            return
        deficit = np.maximum(-self.exterior_weights() - self.correction, 0)
        deficit[deficit < 1e-13 * self.local_diagonal_entry] = 0  # the product's round-off
        self.correction += deficit
        if self.diagonal is not self.correction:
            self.diagonal += deficit

    def _signed_distance(self) -> SignedDistance | None:
        """Measure the distance to the boundary, unless the correction has a closed form."""
        if self.has_closed_form_correction:
            return None
        return SignedDistance(self.domain, warn=not (self.domain.is_box or self.domain.ellipsoid))

    @abstractmethod
    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        """Set out = weight·T·(weight·u) + diagonal·u, with T the FFT part of A.

        None stands for the weight 1 and for the diagonal 0. `out` may be `u`.
        `use_float32` is True only after `build_single_precision` has returned True.
        """

    @abstractmethod
    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        """Make an approximate inverse of shift + K, whose shift may be a number or a block."""

    def far_field_product(self, name: str) -> FarFieldProduct:
        """Make the function that applies the operator to data g that is given beyond the box.

        Messages call the data `name`. An operator that takes no such data need not implement it.
        """
        raise NotImplementedError

    @abstractmethod
    def _build(self) -> None:
        """Plan the FFTs, and compute any boundary `correction` and added `diagonal` term."""
