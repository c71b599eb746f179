"""The memory that each solver needs on the fullest rank, in terms of field-sized arrays."""

from __future__ import annotations

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator import footprint
from fraclap_mpi.solvers.settings import STEPPED, Settings, block_size


def solver_bytes(
    split: Decomposition,
    equation: str,
    alpha: float,
    settings: Settings,
    *,
    eigenvalues: int = 0,
    masked: bool = False,
    corrected: bool = False,
    exterior_data: bool = False,
) -> float:
    """Beyond the operator's own. The counts are calibrated on `scripts/benchmark plan`."""
    ndim, stepping = len(split.shape), equation in STEPPED
    preconditioner = settings.choose_preconditioner(alpha, min(split.shape), masked, stepping)
    # Poisson: f, u, three vectors of CG and the true residual.
    fields = {"poisson": 6.0, "eigen": 4 + 11.5 * block_size(eigenvalues)}.get(equation, 19.5)
    fields += masked / 8 + corrected * (2 + 2 * stepping) + exterior_data * (1 + stepping)
    if corrected and exterior_data:
        fields += {1: 17, 2: 26, 3: 36}[ndim]  # the continuation's sparse matrix, as it is built
    total = fields * footprint.field_bytes(split)
    if preconditioner == "multigrid":  # a single-precision operator, work arrays, interpolation
        level = footprint.operator_bytes(split) / 2 + (7 + 3 * 1.5**ndim) * footprint.field_bytes(
            split
        )
        return total + level / (1 - 0.5**ndim)
    return total + (footprint.sine_bytes(split) if preconditioner == "sine" else 0)
