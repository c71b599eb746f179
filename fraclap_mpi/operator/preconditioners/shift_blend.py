"""The preconditioner for a constant order and coefficient, and a shift that may vary in space.

The sine and multigrid preconditioners take only a constant shift. A shift s(x) with a wide range,
such as a confining potential, is frozen at a few values s_j, and the results are joined by a
partition of unity, as in an additive Schwarz method:

    (s + K)⁻¹ ≈ Σ_j w_j·(s_j + K)⁻¹·w_j,   w_j² = φ_j·(s_j + diag A)/(s + diag A).

The φ_j are hat functions of log(s + λ), where λ is A's smallest eigenvalue. The second factor makes
the sum right at high frequencies. It is symmetric and positive definite, as CG needs.

A *barrier* is a region where s is far above diag A. The entries of the true inverse that couple a
node in it to nodes outside it are O(1/s), but those of the sum above are O(1/√s). Multiplication by
s + K would amplify that error by s. So in a barrier the sum is blended into the Jacobi
preconditioner 1/(s + diag A).
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
    Shift,
    choose_kind,
)
from fraclap_mpi.operator.preconditioners.by_shift import SineOrMultigrid
from fraclap_mpi.operator.preconditioners.multigrid import multigrid
from fraclap_mpi.operator.preconditioners.sine import SinePreconditioner
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix

# The largest ratio between neighbouring constant shifts s_j + λ.
_SHIFT_RATIO = 30
# A barrier begins where the shift is this many times the diagonal of the smallest row.
_BARRIER = 100


class ShiftBlend:
    """A sine or multigrid preconditioner, applied at a few constant shifts and blended."""

    def __init__(
        self,
        request: PreconditionerRequest,
        matrix: ToeplitzMatrix,
        domain: Domain,
        correction: Array | None,
    ) -> None:
        if request.needs_double_precision:
            matrix = ToeplitzMatrix(matrix.grid, matrix.definition, double_precision=True)
        self._matrix, self._domain, self._correction = matrix, domain, correction
        n, is_masked = min(matrix.grid.shape), domain.inside is not None
        order, engine = matrix.effective_order, matrix.engine.name
        kind = choose_kind(request.kind, order, n, is_masked, request.large_shift, engine)
        self._inverse: Preconditioner
        if kind == "multigrid":
            self._inverse = multigrid(request.objects, matrix, domain, correction)
        elif request.kind == "auto" and request.large_shift and is_masked:
            self._inverse = SineOrMultigrid(request, matrix, domain, correction)
        else:
            self._inverse = SinePreconditioner(matrix, domain, correction)
        self._weights: dict[float, Array] = {}  # w_j by s_j, and empty if one shift serves
        self._jacobi: Array | None = None  # the diagonal term, if there is a barrier

    def set_shift(self, shift: Shift) -> None:
        """Choose the constant shifts that stand for a varying one, and their blending weights.

        One serves if shift + λ varies by less than a factor of 2, with λ the operator's smallest
        eigenvalue.
        """
        self._weights, self._jacobi = {}, None
        if not isinstance(shift, np.ndarray):
            self._inverse.set_shift(shift)
            return
        lowest, diagonal = self._matrix.smallest_eigenvalue, self._matrix.diagonal_entry
        least, most = self._domain.extremes(shift)
        if most + lowest < 2 * (least + lowest):
            self._inverse.set_shift(least)
            return
        # A shift above A's diagonal entry dominates its row, so the weights alone deal with it.
        low, high = math.log(least + lowest), math.log(min(most, max(diagonal, least)) + lowest)
        count = math.ceil((high - low) / math.log(_SHIFT_RATIO)) or 1
        levels = (low + (high - low) * (np.arange(count) + 0.5) / count).tolist()
        for level, hat in zip(levels, hat_functions(np.log(shift + lowest), levels), strict=True):
            constant = max(math.exp(level) - lowest, 0)
            self._weights[constant] = np.sqrt(hat * (constant + diagonal) / (shift + diagonal))
        barrier = _BARRIER * (least + diagonal)
        if most > barrier:
            fraction = barrier / np.maximum(shift, barrier)  # of the inverse that the sum provides
            self._jacobi = self._domain.apply_mask((1 - fraction) / (shift + self._row_diagonal()))
            for weight in self._weights.values():
                weight *= np.sqrt(fraction)

    def apply(self, source: Array, target: Array) -> None:
        if not self._weights:
            self._inverse.apply(source, target)
            return
        part = np.empty_like(target)
        target[...] = 0 if self._jacobi is None else self._jacobi * source
        for shift, weight in self._weights.items():
            self._inverse.set_shift(shift)
            self._inverse.apply(weight * source, part)
            target += np.multiply(part, weight, out=part)

    def _row_diagonal(self) -> Array | float:
        """Return K's diagonal, without the negative part of the boundary correction."""
        added = 0.0 if self._correction is None else np.maximum(self._correction, 0)
        return self._matrix.diagonal_entry + added


def hat_functions(values: Array, nodes: list[float]) -> list[Array]:
    """Evaluate at `values` the piecewise linear hat function of each knot in `nodes`."""
    return [np.interp(values, nodes, unit) for unit in np.eye(len(nodes))]
