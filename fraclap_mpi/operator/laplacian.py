"""`FractionalLaplacian`, the public face of the discrete operators."""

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
    """The integral fractional Laplacian (−Δ)^(α/2), for fields that vanish outside a domain.

    In d dimensions, and with the constant c that makes its Fourier symbol ``|k|^α``, it is::

        (−Δ)^(α/2) u(x) = c · P.V. ∫ (u(x) − u(y)) / |x − y|^(d+α) dy.

    The matrix is never formed: ``A @ u`` takes O(N log N) operations by FFT. Making the operator
    and applying it are collective, so every rank of the grid must do so. It can be pickled, and is
    built anew when it is loaded.

    A *field_like* argument is anything that `Grid.field` takes.

    Parameters
    ----------
    grid : Grid
        The uniform grid on a box that holds the domain.
    alpha : float or field_like
        The order, with 0 < α ≤ 2. If it varies, the operator at x has the order α(x), and the
        matrix is not symmetric.
    gamma : float, default 2
        The splitting parameter of Duo and Zhang's scheme, with α < γ ≤ 2. The default is the
        most accurate.
    domain : Ball, Ellipsoid, Polygon, geometry, path or field_like, optional
        A shape, polygons as a GeoJSON mapping or with ``__geo_interface__`` (such as Shapely's), an
        STL or GeoJSON file, or a field that is true inside. The default is the whole box.
    boundary_correction : bool, default False
        Add a diagonal term that improves the accuracy for solutions that behave like
        ``dist^(α/2)`` at the boundary, as most do.
    planning : {"measure", "patient", "repeatable"}, default "measure"
        How the transforms are planned. "patient" searches longer for a fast plan, and
        "repeatable" gives the same bits in every run.
    stencil : {"duo-zhang", "spectral"}, default "duo-zhang"
        The discretisation. "spectral" suits solutions that are smooth in all of space. It does
        not go with `gamma`, `boundary_correction`, `tempering` or `horizon`.
    engine : {"auto", "compiled", "fftw"}, default "auto"
        Whether the package's compiled kernel or FFTW does the transforms.
    tempering : float, default 0
        A rate λ ≥ 0. The kernel is multiplied by ``exp(−λ·|x − y|)``.
    horizon : float, optional
        The distance at which the kernel is cut off. It must be at least the spacing h.
    coefficient : float or field_like, default 1
        A number κ ≥ 0 or a field κ > 0. The kernel is multiplied by ``√(κ(x)·κ(y))``.
    boundary : {"dirichlet", "no-flux"}, default "dirichlet"
        With "no-flux" the integral runs over the domain alone, so that nothing enters or leaves
        it. This *regional* operator keeps the mass, maps constants to zero and takes no exterior
        data. It does not go with an order that varies, the spectral stencil or the correction.

    Attributes
    ----------
    grid : Grid
        The grid on which the operator acts.
    alpha : float or Field
        The order, which is a field if it varies.
    gamma : float
        The splitting parameter.

    Raises
    ------
    InputError
        If an argument is out of range, or two options do not go together.

    Examples
    --------
    At α = 2 it is the five-point Laplacian, which is exact for this product of parabolas:

    >>> import fraclap_mpi as fl
    >>> grid = fl.Grid([(-1, 1), (-1, 1)], n=4)
    >>> u = grid.field(lambda x, y: (1 - x**2) * (1 - y**2))
    >>> (fl.FractionalLaplacian(grid, alpha=2) @ u).gather().round(12)[1].tolist()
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
        boundary: str = "dirichlet",
    ) -> None:
        kernel = alpha, gamma, stencil, tempering, horizon, coefficient
        given = OperatorDefinition(*kernel, boundary_correction, planning, engine, boundary)
        definition = given.checked(grid)
        region = Domain(grid, domain, smooth=definition.boundary_correction)
        self._operator = operator = make_operator(region, definition)
        operator.build()
        self.grid, self.gamma, order = grid, definition.gamma, operator.order
        self.alpha: Any = order if isinstance(order, float) else Field(grid, order.copy())

    @property
    def applications(self) -> int:
        """The number of matrix-vector products so far, those of solvers and set-up included."""
        return self._operator.applications

    def apply(self, u: Field | Array, out: Field | None = None) -> Field:
        """Apply the operator to a field. Collective.

        Parameters
        ----------
        u : Field or array_like
            A real or complex field on the operator's grid, or an array over all its nodes.
            Values outside the domain count as zero.
        out : Field, optional
            A field of the same grid and dtype to hold the result. It may be `u` itself.

        Returns
        -------
        Field
            The product, which is zero outside the domain. It is `out` if that is given.

        Raises
        ------
        InputError
            If `u` or `out` lies on another grid, or their dtypes differ.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> grid = fl.Grid([(-1, 1)], n=4)
        >>> u = grid.field("1 - x^2")
        >>> fl.FractionalLaplacian(grid, alpha=2).apply(u, out=u).gather().round(12).tolist()
        [2.0, 2.0, 2.0]
        """
        if not isinstance(u, Field) or u.dtype == bool:
            u = self.grid.field(u, name="The operator's argument")
        if out is None:
            out = Field(self.grid, np.empty(self.grid.local_shape, u.dtype))
        for field in (u, out):
            if not isinstance(field, Field) or not self.grid.same_layout(field.grid):
                raise InputError("The operator needs a Field on its own grid. Use grid.field(...).")
        if out.dtype != u.dtype:
            raise InputError(f"out must be a Field of {u.dtype}, as u is. Use u.copy().")
        with self._operator.lock:
            if u.dtype == complex:
                product = self._operator.product
                out.local = product(u.local.real) + 1j * product(u.local.imag)
            else:
                self._operator.multiply(u.local, out.local)
        domain = self._operator.domain
        out.inside, out.boundary, out.far_field = domain.inside, domain.shape, None
        out.volumes = domain.volumes
        return out

    def __matmul__(self, u: Field | Array) -> Any:
        """Apply the operator, as ``A @ u``. Collective.

        Parameters
        ----------
        u : Field or array_like
            A field, or an array over all nodes, which may be flat.

        Returns
        -------
        Field or numpy.ndarray
            The product as a field. In 2D and 3D, a flat array gives a flat array.

        Raises
        ------
        InputError
            If `u` is neither a field nor an array on the operator's grid.
        """
        if not isinstance(u, Field | np.ndarray | list | tuple):
            raise InputError(f"A @ u needs a field or an array, not {u!r}. Use grid.field(...).")
        is_flat = self.grid.ndim > 1 and np.shape(u) == (self.grid.size,)
        return self._flat_product(u) if is_flat else self.apply(u)

    def as_linear_operator(self) -> Any:
        """Wrap the operator for SciPy's iterative solvers.

        Every rank holds the whole of each vector, and each product is collective. `petsc_matrix`
        gives a matrix for distributed vectors.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It acts on flat arrays over the box's nodes, in C order. Its rows and columns outside
            the domain are zero. It has a transpose unless the order varies.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> A = fl.FractionalLaplacian(fl.Grid([(0, 4)], n=4), alpha=2)
        >>> A.as_linear_operator().matvec([0, 1, 0]).round(12).tolist()
        [-1.0, 2.0, -1.0]
        """
        from scipy.sparse.linalg import LinearOperator

        transposed = self._transposed_product if self._operator.is_self_adjoint else None
        return LinearOperator((self.grid.size,) * 2, self._flat_product, transposed, dtype=float)

    def _flat_product(self, vector: Any) -> Array:
        """Apply the operator to a flat array over all nodes, and gather the result likewise."""
        return self.apply(np.asarray(vector).reshape(self.grid.shape)).gather().ravel()

    def _transposed_product(self, vector: Any) -> Array:
        """Apply the transpose w·K/w to a flat array, where w holds the nodes' volumes."""
        volumes = self._operator.domain.volumes
        if volumes is None:
            return self._flat_product(vector)
        weights = Field(self.grid, np.where(volumes > 0, volumes, 1)).gather().ravel()
        return np.asarray(weights * self._flat_product(np.ravel(vector) / weights))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments alone, since FFT plans and communicators cannot be pickled."""
        operator, domain = self._operator, self._operator.domain
        mask = None if domain.inside is None else Field(self.grid, domain.inside)
        region = domain.shape or (domain.region if operator.is_corrected else mask)
        keywords = vars(operator.detached_definition())
        return partial(type(self), domain=region, **keywords), (self.grid,)

    def __repr__(self) -> str:
        alpha = " to ".join(map(str, dict.fromkeys(self._operator.orders)))
        return f"FractionalLaplacian({self.grid}, alpha={alpha}, gamma={self.gamma})"


def discrete_operator(operator: FractionalLaplacian) -> DiscreteOperator:
    """Return the discrete operator behind a user's `FractionalLaplacian`. Refuse all else."""
    if not isinstance(operator, FractionalLaplacian):
        raise InputError(f"The first argument must be a FractionalLaplacian, not {operator!r}.")
    return operator._operator
