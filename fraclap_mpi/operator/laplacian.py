"""The integral fractional Laplacian as users hold it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, require_flag
from fraclap_mpi.grid.domain import Domain, Region
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme


class FractionalLaplacian:
    """(−Δ)^(α/2), for fields that vanish outside the domain. Collective.

    (−Δ)^(α/2) u(x) = c · P.V. ∫ (u(x) − u(y)) / |x − y|^(d+α) dy.

    `domain` is the box by default, or a `Ball`, an `Ellipsoid`, a `Polygon`, an STL file, or
    anything that `Grid.field` takes and that is true inside. `stencil="spectral"` suits smooth
    solutions. `planning="repeatable"` gives the same bits in every run.
    `engine` is "auto", "compiled" or "fftw".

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
        stencil: str = "duo-zhang",
        engine: str = "auto",
    ) -> None:
        region = Domain(
            grid, domain, smooth=require_flag("boundary_correction", boundary_correction)
        )
        self._scheme = Scheme(region, alpha, gamma, boundary_correction, planning, stencil, engine)
        self._scheme.build()
        self.grid, self.alpha, self.gamma = grid, self._scheme.alpha, self._scheme.gamma

    @property
    def applications(self) -> int:
        """How many products have been made with this operator."""
        return self._scheme.applications

    def apply(self, u: Field | Array, out: Field | None = None) -> Field:
        """The product with a field or a whole array. With `out`, which may be u, none is made."""
        if not isinstance(u, Field) or u.dtype != float:
            u = self.grid.field(u, name="The operator's argument")
        if out is None:
            out = Field(self.grid, np.empty(self.grid.local_shape))
        for field in (u, out):
            is_ours = isinstance(field, Field) and self.grid.same_layout(field.grid)
            if not is_ours or field.dtype != float:
                raise InputError("The operator needs a Field on its own grid. Use grid.field(...).")
        self._scheme.multiply(u.local, out.local)
        domain = self._scheme.domain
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

        shape = (self.grid.size, self.grid.size)
        return LinearOperator(shape, self._flat_product, self._flat_product, dtype=float)

    def _flat_product(self, vector: Any) -> Array:
        whole = np.asarray(vector).reshape(self.grid.shape)
        if np.iscomplexobj(whole):
            return self._flat_product(whole.real) + 1j * self._flat_product(whole.imag)
        return self.apply(whole).gather().ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        """Plans and communicators cannot travel, so another process builds the operator anew."""
        scheme, domain = self._scheme, self._scheme.domain
        mask = None if domain.inside is None else Field(self.grid, domain.inside)
        make = partial(
            type(self),
            domain=domain.shape or (domain.region if scheme.is_corrected else mask),
            boundary_correction=scheme.is_corrected,
            planning=scheme.engine.planning,
            engine=scheme.engine.asked,
            stencil=scheme.stencil_name,
        )
        return make, (self.grid, self.alpha, self.gamma)

    def __repr__(self) -> str:
        return f"FractionalLaplacian({self.grid}, alpha={self.alpha}, gamma={self.gamma})"


def scheme_of(operator: FractionalLaplacian) -> Scheme:
    if not isinstance(operator, FractionalLaplacian):
        raise InputError(f"The first argument must be a FractionalLaplacian, not {operator!r}.")
    return operator._scheme
