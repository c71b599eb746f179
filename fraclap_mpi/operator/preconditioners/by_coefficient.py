"""The preconditioner for a coefficient κ = a² that varies in space.

With L the operator for κ = 1, the Liouville transformation gives

    shift + K = a·(shift/κ + q + L)·a,   q = −L(a)/a.

If κ is smooth, q is small, so L's preconditioner serves between two scalings by 1/a. Where κ jumps,
q grows like h^(−α) and that fails. A constant multiple of L then stands for K if κ's range is
narrow, since the two are spectrally equivalent within the ratio of κ's extremes. If the range is
wide, the preconditioner is multigrid with a coarsened κ on every level.
"""

from __future__ import annotations

import logging
import math
from functools import cached_property

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest, Shift
from fraclap_mpi.operator.preconditioners.coefficient_multigrid import (
    WeightedMatrix,
    coefficient_multigrid,
)
from fraclap_mpi.operator.preconditioners.v_cycle import require_multigrid_memory
from fraclap_mpi.operator.stencils.registry import DEFAULT
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.operator.uniform import UniformOperator

# The diagonal scaling is exact for wavelengths of about the box's side divided by this number.
_MATCHED_WAVES = 25
# Without multigrid, CG takes more than about 30 iterations if max κ/min κ exceeds _WIDE_RANGE and
# the steepness exceeds 1 + _STEEP/α². The steepness is the largest ratio of |q| to the symbol of
# shift/κ + L at the wavelength above.
_WIDE_RANGE, _STEEP = 12, 2.5
# Beyond this max κ/min κ, a stationary iteration preconditioned by a multiple of L can diverge.
_WIDE_RANGE_WITHOUT_KRYLOV = 4
# Multigrid uses single precision while max κ/min κ times L's condition number is at most this.
_SINGLE_PRECISION_CONDITION = 2e6


class CoefficientPreconditioner:
    """The preconditioner of shift + K, for K = a·(L + q)·a. Collective.

    L is `unscaled`, and κ·q is `coefficient_diagonal`. The choice among the module's three
    methods depends only on the current shift, so a resumed run chooses as an uninterrupted one
    does. Each method is set up on first use.
    """

    def __init__(
        self,
        request: PreconditionerRequest,
        operator: DiscreteOperator,
        unscaled: DiscreteOperator,
        coefficient_diagonal: Array,
    ) -> None:
        self._request, self._operator, self._unscaled = request, operator, unscaled
        self._coefficient_diagonal = coefficient_diagonal
        # Dividing by the size of κ keeps the vectors within the range of single precision.
        self._unit = operator.diagonal_entry / unscaled.diagonal_entry
        least, most = operator.domain.extremes(np.asarray(operator.coefficient))
        self._ratio, self._geometric_mean = most / least, math.sqrt(least * most)
        # The sweeps need a symmetric matrix whose entries off the diagonal are not positive.
        self._may_use_multigrid = (
            request.kind != "sine"
            and isinstance(unscaled, UniformOperator)
            and operator.definition.stencil == DEFAULT
            and self._ratio
            > (_WIDE_RANGE_WITHOUT_KRYLOV if request.without_krylov else _WIDE_RANGE)
        )
        self._weight: Array | None = None  # the scaling, or None for multigrid
        self._has_shift = self._has_warned = False
        if not request.large_shift:  # a time step may never need the method for the shift 0
            self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        """Choose the method for this shift, and fit it."""
        operator, unscaled, self._has_shift = self._operator, self._unscaled, True
        q = self._coefficient_diagonal / operator.coefficient
        has_shift = isinstance(shift, np.ndarray) or shift != 0
        scaled_shift = shift / operator.coefficient if has_shift else 0.0
        frequency = min(_MATCHED_WAVES / operator.grid.n, 1)  # relative to the highest
        symbol = scaled_shift + unscaled.local_diagonal_entry * frequency**unscaled.order
        steepness = Field(operator.grid, q / symbol).norm("max")
        alpha = operator.definition.effective_order(operator.grid, operator.orders[1])
        is_steep = steepness > 1 + _STEEP / alpha**2
        if self._request.without_krylov and not is_steep:
            # A region of large κ within small κ has an almost constant mode, which the scaling
            # misses. A Krylov method removes it, but a stationary iteration does not. So q is also
            # compared with the symbol at the longest wavelengths.
            longest = scaled_shift + unscaled.local_diagonal_entry * (4 / operator.grid.n) ** alpha
            is_steep = Field(operator.grid, q / longest).norm("max") > 1
        if is_steep and self._request.without_krylov and not self._may_use_multigrid:
            self._warn_of_short_steps()
        if self._may_use_multigrid and is_steep:
            self._multigrid.set_shift(shift / self._unit)
            self._weight = None
        # At this threshold, the two other methods were measured to take as many iterations.
        elif steepness > self._ratio**0.7:
            self._unscaled_inverse.set_shift(shift / self._geometric_mean)
            self._weight = np.sqrt(self._unit / self._geometric_mean)
        else:
            # The mean of q joins the shift, and the scaling makes up for the rest at one frequency.
            mean = max(operator.domain.mean(q), 0)
            self._unscaled_inverse.set_shift(scaled_shift + mean)
            ratio = (symbol + mean) / np.maximum(symbol + q, 0.3 * symbol)
            self._weight = np.sqrt(ratio * self._unit / operator.coefficient)

    def apply(self, source: Array, target: Array) -> None:
        """Set target ≈ (shift + K)⁻¹·source."""
        if not self._has_shift:
            self.set_shift(0.0)
        if self._weight is None:
            self._multigrid.apply(source, target)
        else:
            self._unscaled_inverse.apply(source * self._weight, target)
            target *= self._weight
        target /= self._unit

    def _warn_of_short_steps(self) -> None:
        """Say once that a stationary iteration without multigrid converges only in short steps."""
        if self._ratio > 1e3 and not self._has_warned and self._operator.grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"coefficient varies by a factor of {self._ratio:.0e}, so adaptive steps may stay "
                'very short without multigrid. That needs preconditioner = "auto", the default '
                "stencil and a constant alpha. Otherwise take fixed steps."
            )
        self._has_warned = True

    @cached_property
    def _unscaled_inverse(self) -> Preconditioner:
        """The preconditioner of L."""
        return self._unscaled.preconditioner(self._request)

    @cached_property
    def _multigrid(self) -> Preconditioner:
        """The V-cycle for the matrix K/max κ."""
        operator, unit = self._operator, self._unit
        assert isinstance(self._unscaled, UniformOperator) and operator.diagonal is not None
        matrix = self._unscaled.matrix
        condition = self._ratio * min(operator.grid.shape) ** matrix.effective_order
        if self._request.needs_double_precision or condition > _SINGLE_PRECISION_CONDITION:
            matrix = ToeplitzMatrix(matrix.grid, matrix.definition, double_precision=True)
        require_multigrid_memory(matrix, "a coefficient that jumps")
        root = operator.domain.apply_mask(np.sqrt(operator.coefficient / unit))
        weighted = WeightedMatrix(matrix, operator.domain, root, operator.diagonal / unit)
        correction = 0.0 if operator.correction is None else operator.correction / unit
        return coefficient_multigrid(self._request.objects, weighted, correction)
