"""The integral fractional Laplacian as users hold it."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.domain import Domain, Region
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.operator.scheme import Scheme


class FractionalLaplacian:
    """Duo and Zhang's (−Δ)^(α/2), for fields that vanish outside the domain. Collective.

    (−Δ)^(α/2) u(x) = c · P.V. ∫ (u(x) − u(y)) / |x − y|^(d+α) dy.

    `domain` is the box by default, or a `Ball`, an `Ellipsoid`, or anything that `Grid.field`
    takes and that is true inside. `planning="repeatable"` gives the same bits in every run.

    At α = 2 it is the five-point Laplacian, which is exact for this product of parabolas:

    >>> grid = Grid([(-1, 1), (-1, 1)], n=4)
    >>> u = grid.field(lambda x, y: (1 - x**2) * (1 - y**2))
    >>> (FractionalLaplacian(grid, alpha=2) @ u).gather().round(12)[1].tolist()
    [3.5, 4.0, 3.5]
    """

    def __init__(
        self,
        grid: Grid,
        alpha: float,
        gamma: float = 2.0,
        *,
        domain: Region = None,
        boundary_correction: bool = False,
        planning: str = "measure",
    ) -> None:
        self._scheme = Scheme(Domain(grid, domain), alpha, gamma, boundary_correction, planning)
        self._scheme.build()
        self.grid, self.alpha, self.gamma = grid, self._scheme.alpha, self._scheme.gamma

    @property
    def applications(self) -> int:
        """How many products have been made with this operator."""
        return self._scheme.applications

    def apply(self, u: Field, out: Field | None = None) -> Field:
        """The product with u, which allocates no field if `out` is given. `out` may be u."""
        out = out or Field(self.grid, np.empty(self.grid.local_shape))
        for field in (u, out):
            if not isinstance(field, Field) or not self.grid.same_layout(field.grid):
                raise InputError("The operator needs a Field on its own grid. Use grid.field(...).")
        self._scheme.multiply(u.local, out.local)
        out.inside = self._scheme.domain.inside
        return out

    def __matmul__(self, u: Field) -> Field:
        return self.apply(u)

    def __repr__(self) -> str:
        return f"FractionalLaplacian({self.grid}, alpha={self.alpha}, gamma={self.gamma})"


def scheme_of(operator: FractionalLaplacian) -> Scheme:
    if not isinstance(operator, FractionalLaplacian):
        raise InputError(f"The first argument must be a FractionalLaplacian, not {operator!r}.")
    return operator._scheme
