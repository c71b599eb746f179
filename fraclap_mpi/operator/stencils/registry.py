"""The stencils that `stencil` can name, and what the operator needs of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.spectral import SpectralStencil


class Stencil(Protocol):
    """The entries t_m of a Toeplitz matrix for h = 1, which are even in m along each axis."""

    alpha: float
    diagonal: float  # t_0
    # The asymptotic form, as pairs (c, a): for large |m| up to the horizon, t_m acts like
    # Σ c·|m|^(−d−a)·exp(−tempering·|m|). Lengths are in cells.
    far_terms: list[tuple[float, float]]
    tempering: float
    horizon: float
    least_margin: int  # the least padding, in cells, beyond which `far_terms` is accurate

    @property
    def eigenvalue_bound(self) -> float:
        """An upper bound on the matrix's eigenvalues."""

    def block(self, offsets: Block) -> Array:
        """Return the stencil's weights for a block of offsets m ≥ 0, as a new array."""


DEFAULT = "duo-zhang"
# Each is made from the number of axes, α, γ and n.
STENCILS: dict[str, Callable[[int, float, float, int], Stencil]] = {
    DEFAULT: DuoZhangStencil,
    "spectral": SpectralStencil,
}
