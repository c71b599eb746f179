"""The preconditioner of one order and one coefficient, for a shift that may vary in space."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import (
    PreconditionerRequest,
    Shift,
    choose_kind,
    hat_functions,
)
from fraclap_mpi.operator.preconditioners.multigrid import multigrid
from fraclap_mpi.operator.preconditioners.sine import SinePreconditioner
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix

# One shift stands for those within this ratio of each other.
_SHIFT_RATIO = 30


class ShiftBlend:
    """Σ_j w_j·(s_j + K)⁻¹·w_j, where w_j² is about 1 at the nodes whose shift is near s_j."""

    def __init__(
        self,
        request: PreconditionerRequest,
        matrix: ToeplitzMatrix,
        domain: Domain,
        correction: Array | None,
    ) -> None:
        if request.double_precision:
            matrix = ToeplitzMatrix(matrix.grid, matrix.definition, double_precision=True)
        self._matrix, self._domain, is_masked = matrix, domain, domain.inside is not None
        n = min(matrix.grid.shape)
        kind = choose_kind(request.kind, matrix.effective_order, n, is_masked, request.large_shift)
        make = partial(multigrid, request.objects) if kind == "multigrid" else SinePreconditioner
        self._inverse = make(matrix, domain, correction)
        self._weights: dict[float, Array] = {}

    def set_shift(self, shift: Shift) -> None:
        self._weights = {}
        if not isinstance(shift, np.ndarray):
            self._inverse.set_shift(shift)
            return
        lowest, centre = self._matrix.lowest, self._matrix.diagonal_entry
        least, most = self._domain.extremes(shift)
        if most + lowest < 2 * (least + lowest):
            self._inverse.set_shift(least)
            return
        # Beyond A's own diagonal, scaling by the shift is enough.
        low, high = (math.log(end + lowest) for end in (least, min(most, max(centre, least))))
        count = math.ceil((high - low) / math.log(_SHIFT_RATIO)) or 1
        levels = (low + (high - low) * (np.arange(count) + 0.5) / count).tolist()
        for level, hat in zip(levels, hat_functions(np.log(shift + lowest), levels), strict=True):
            own = max(math.exp(level) - lowest, 0)
            self._weights[own] = np.sqrt(hat * (own + centre) / (shift + centre))

    def apply(self, source: Array, target: Array) -> None:
        if not self._weights:
            self._inverse.apply(source, target)
            return
        part, target[...] = np.empty_like(target), 0
        for shift, weight in self._weights.items():
            self._inverse.set_shift(shift)
            self._inverse.apply(weight * source, part)
            target += np.multiply(part, weight, out=part)
