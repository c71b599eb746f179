"""The integral fractional Laplacian as users hold it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain, Region
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.factory import make_operator


class FractionalLaplacian:
    """(−Δ)^(α/2), for fields that vanish outside the domain. Collective.

    (−Δ)^(α/2) u(x) = c · P.V. ∫ (u(x) − u(y)) / |x − y|^(d+α) dy.

    `domain` is the box by default, or a `Ball`, an `Ellipsoid`, a `Polygon`, an STL file, or
    anything that `Grid.field` takes and that is true inside. `stencil="spectral"` suits smooth
    solutions. `planning="repeatable"` gives the same bits in every run.
    `engine` is "auto", "compiled" or "fftw".

    `tempering` = λ multiplies the kernel by exp(−λ|x − y|), `horizon` cuts it off at that distance,
    and `coefficient` = κ multiplies it by √(κ(x)·κ(y)). κ and `alpha` may be fields.

    At α = 2 it is the five-point Laplacian, which is exact for this product of parabolas:

    >>> grid = Grid([(-1, 1), (-1, 1)], n=4)
    >>> u = grid.field(lambda x, y: (1 - x**2) * (1 - y**2))
    >>> (FractionalLaplacian(grid, alpha=2) @ u).gather().round(12)[1].tolist()
    [3.5, 4.0, 3.5]
    """

    def __init__(
        self,
        grid: Grid,
        alpha: FieldSource,
        gamma: float = 2.0,
        *,
        domain: Region = None,
        boundary_correction: bool = False,
        planning: str = "measure",
        stencil: str = "duo-zhang",
        engine: str = "auto",
        tempering: float = 0.0,
        horizon: float | None = None,
        coefficient: FieldSource = 1.0,
    ) -> None:
        definition = OperatorDefinition(
            alpha,
            gamma,
            stencil,
            tempering,
            horizon,
            coefficient,
            boundary_correction,
            planning,
            engine,
        ).checked(grid)
        region = Domain(grid, domain, smooth=definition.boundary_correction)
        self._operator = operator = make_operator(region, definition)
        operator.build()
        self.grid, self.gamma, order = grid, definition.gamma, operator.order
        self.alpha: Any = order if isinstance(order, float) else Field(grid, order.copy())

    @property
    def applications(self) -> int:
        """How many products have been made with this operator."""
        return self._operator.applications

    def apply(self, u: Field | Array, out: Field | None = None) -> Field:
        """The product with a field or a whole array. With `out`, which may be u, none is made."""
        if not isinstance(u, Field) or u.dtype == bool:
            u = self.grid.field(u, name="The operator's argument")
        if out is None:
            out = Field(self.grid, np.empty(self.grid.local_shape, u.dtype))
        for field in (u, out):
            if not isinstance(field, Field) or not self.grid.same_layout(field.grid):
                raise InputError("The operator needs a Field on its own grid. Use grid.field(...).")
        if out.dtype != u.dtype:
            raise InputError(f"out must be a Field of {u.dtype}, as u is. Use u.copy().")
        if u.dtype == complex:
            out.local = self._operator.product(u.local.real) + 1j * self._operator.product(
                u.local.imag
            )
        else:
            self._operator.multiply(u.local, out.local)
        domain = self._operator.domain
        out.inside, out.boundary, out.far_field = domain.inside, domain.shape, None
        return out

    def __matmul__(self, u: Field | Array) -> Any:
        """A field, but a flat array for a flat one in 2D and 3D."""
        if not isinstance(u, Field | np.ndarray | list | tuple):
            raise InputError(f"A @ u needs a field or an array, not {u!r}. Use grid.field(...).")
        is_flat = self.grid.ndim > 1 and np.shape(u) == (self.grid.size,)
        return self._flat_product(u) if is_flat else self.apply(u)

    def as_linear_operator(self) -> Any:
        """SciPy's `LinearOperator`, on flat arrays over the box's nodes that every rank holds.

        Its rows and columns outside the domain are zero. Each product is collective.
        """
        from scipy.sparse.linalg import LinearOperator

        transposed = self._flat_product if self._operator.is_symmetric else None
        return LinearOperator((self.grid.size,) * 2, self._flat_product, transposed, dtype=float)

    def _flat_product(self, vector: Any) -> Array:
        return self.apply(np.asarray(vector).reshape(self.grid.shape)).gather().ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        """Plans and communicators cannot travel, so another process builds the operator anew."""
        operator, domain = self._operator, self._operator.domain
        mask = None if domain.inside is None else Field(self.grid, domain.inside)
        region = domain.shape or (domain.region if operator.is_corrected else mask)
        keys = {**vars(operator.definition), "alpha": self.alpha}
        return partial(type(self), domain=region, **keys), (self.grid,)

    def __repr__(self) -> str:
        alpha = " to ".join(map(str, dict.fromkeys(self._operator.orders)))
        return f"FractionalLaplacian({self.grid}, alpha={alpha}, gamma={self.gamma})"


def discrete_operator(operator: FractionalLaplacian) -> DiscreteOperator:
    if not isinstance(operator, FractionalLaplacian):
        raise InputError(f"The first argument must be a FractionalLaplacian, not {operator!r}.")
    return operator._operator
