"""The stencils that `stencil` can name, and what the operator needs of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.spectral import SpectralStencil


class Stencil(Protocol):
    """Entries t_m for h = 1 that are even along each axis."""

    alpha: float
    diagonal: float
    # (c, a): far away, t_m acts like Σ c·|m|^(−d−a)·exp(−tempering·|m|), up to the horizon.
    far_terms: list[tuple[float, float]]
    tempering: float
    horizon: float
    least_margin: int  # the cells over which data must fade out for that to hold

    @property
    def largest(self) -> float:
        """A bound on the eigenvalues."""

    def block(self, offsets: Block) -> Array: ...


DEFAULT = "duo-zhang"
# Each is made from the number of axes, α, γ and n.
STENCILS: dict[str, Callable[[int, float, float, int], Stencil]] = {
    DEFAULT: DuoZhangStencil,
    "spectral": SpectralStencil,
}
