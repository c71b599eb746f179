"""The preconditioner for time steps on a masked domain: sine for short steps, multigrid for long.

The inverse of shift + A reaches over about m = (diag A/shift)^(1/α) cells. The sine preconditioner
ignores the domain's boundary within that reach, so its condition number grows like m^(α − 1). That
of multigrid is bounded, but an iteration with it costs two to three times as much.
"""

from __future__ import annotations

import math
from functools import cached_property

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.multigrid import multigrid
from fraclap_mpi.operator.preconditioners.sine import SinePreconditioner
from fraclap_mpi.operator.preconditioners.v_cycle import require_multigrid_memory
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix

# The value of m^(α − 1) at which sine and multigrid were measured to take the same time, on a disc.
_BREAK_EVEN = 36
# _BREAK_EVEN is divided by this with the boundary correction, and again without a Krylov method.
_THRESHOLD_DIVISOR = 3
# On a grid with fewer nodes, the fixed cost of multigrid's levels outweighs its gain.
_LEAST_NODES, _LEAST_NODES_WITHOUT_KRYLOV = 200_000, 20_000


def multigrid_is_faster(
    alpha: float, shape: tuple[int, ...], stiffness: float, is_corrected: bool, without_krylov: bool
) -> bool:
    """Tell whether multigrid suits a time step on a mask, where `stiffness` is diag A/shift.

    >>> [multigrid_is_faster(1.9, (511, 511), ratio, False, False) for ratio in (1e2, 1e4)]
    [False, True]
    """
    least_nodes = _LEAST_NODES_WITHOUT_KRYLOV if without_krylov else _LEAST_NODES
    if alpha <= 1 or math.prod(shape) < least_nodes:
        return False
    reach = min(stiffness ** (1 / alpha), min(shape) / 2)
    return bool(
        reach ** (alpha - 1) > _BREAK_EVEN / _THRESHOLD_DIVISOR ** (is_corrected + without_krylov)
    )


class SineOrMultigrid:
    """The sine preconditioner or multigrid, whichever is faster for the shift. Collective.

    The choice ignores earlier shifts, so a resumed run chooses as an uninterrupted one does.
    Multigrid is set up when a shift first needs it.
    """

    def __init__(
        self,
        request: PreconditionerRequest,
        matrix: ToeplitzMatrix,
        domain: Domain,
        correction: Array | None,
    ) -> None:
        self._request, self._matrix = request, matrix
        self._domain, self._correction = domain, correction
        self._sine = SinePreconditioner(matrix, domain, correction)
        self._chosen: Preconditioner = self._sine

    def set_shift(self, shift: float) -> None:
        """Choose the preconditioner for this shift, and pass the shift on to it."""
        matrix = self._matrix
        is_long = multigrid_is_faster(
            matrix.effective_order,
            matrix.grid.shape,
            matrix.diagonal_entry / shift if shift > 0 else math.inf,
            self._correction is not None,
            self._request.without_krylov,
        )
        self._chosen = self._multigrid if is_long else self._sine
        self._chosen.set_shift(shift)

    def apply(self, source: Array, target: Array) -> None:
        """Set target ≈ (shift + K)⁻¹·source."""
        self._chosen.apply(source, target)

    @cached_property
    def _multigrid(self) -> Preconditioner:
        """The V-cycle."""
        require_multigrid_memory(self._matrix, "long time steps")
        return multigrid(self._request.objects, self._matrix, self._domain, self._correction)
