"""The public classes `Field` and `Grid`, which refer to each other and so share a file.

Their data is held by base classes in a lower layer, as the docstring of `fraclap_mpi.grid` shows.
"""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import differences, reductions
from fraclap_mpi.fields.numpy_functions import as_gradient, dispatch, unsupported
from fraclap_mpi.fields.reductions import Axis
from fraclap_mpi.fields.sources import FieldSource, evaluate
from fraclap_mpi.geometry.cut_cells import interpolate_in_domain
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid import access
from fraclap_mpi.grid.arrays import block_for_arithmetic, float_or_complex, number_array, real_array
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.parallel.mpi import MPI

BinaryMethod = Callable[["Field", Any], "Field"]
FilePath = str | os.PathLike[str]


def _binary_method(ufunc: np.ufunc) -> BinaryMethod:
    """Make the method of a binary operator, such as `__add__`, from its ufunc."""

    def method(self: Field, other: Any) -> Any:
        """Apply the operator node by node, with a field, a number or an array."""
        if not isinstance(other, Field | numbers.Number | np.ndarray | np.bool_ | list | tuple):
            return NotImplemented
        return ufunc(self, other)

    return method


def _with_reflection(ufunc: np.ufunc) -> tuple[BinaryMethod, BinaryMethod]:
    """Make a binary operator's method and its reflected one, such as `__add__` and `__radd__`."""
    return _binary_method(ufunc), lambda self, other: ufunc(other, self)


class Field(FieldData):
    """A value at every node of a grid, which acts like a NumPy array indexed [ix, iy, iz].

    Fields come from `Grid.field` and from the solvers. Each rank holds one block, `local`.

    Operators, comparisons, ufuncs and functions such as ``numpy.where`` work node by node, on
    fields, numbers and arrays that broadcast. They give new fields, and need no communication.
    Reductions such as `sum`, indexing ``u[...]``, and interpolation ``u(x, y)`` give numbers or
    arrays. They are collective: every rank must make the call. Anything else that needs the whole
    array, such as ``numpy.sort``, raises an `InputError` that points to `gather`.

    Three things differ from NumPy: ``u += 1`` makes a new field, `dot` carries the factor h^d,
    and a field of numbers is always true in an ``if``.

    Parameters
    ----------
    grid : Grid
        The grid whose nodes carry the values.
    local : ndarray
        This rank's block, of shape ``grid.local_shape``. It is neither copied nor checked.
    inside, boundary, far_field, volumes : optional
        The attributes of these names.

    Attributes
    ----------
    grid : Grid
        The grid whose nodes carry the values.
    inside : ndarray of bool or None
        For a solution, this rank's block of the domain's mask.
    boundary : Ball, Ellipsoid, Polygon, another shape, or None
        For a solution, the exact shape of the domain, if it has one.
    far_field : float, complex or None
        The value beyond the box, if that is one known number.
    volumes : ndarray or None
        For a solution with a no-flux boundary, this rank's block of the nodes' control volumes w,
        in units of h^d. They are 1 except at the box's walls, and 0 outside the domain.
        `integral`, `dot` and `norm` weight each node by its volume.

    Examples
    --------
    >>> import numpy as np
    >>> import fraclap_mpi as fl
    >>> u = fl.Grid([(0, 1), (0, 1)], n=4).field("x + 2*y")
    >>> np.mean(u), (u > 1.5).sum(), u(0.375, 0.5)
    (1.5, 4, 1.375)
    >>> (u**2)[0].tolist()
    [0.5625, 1.5625, 3.0625]
    """

    def __init__(
        self,
        grid: Grid,
        local: Array,
        inside: Array | None = None,
        *,
        boundary: Shape | None = None,
        far_field: Any = None,
        volumes: Array | None = None,
    ) -> None:
        self.grid: Grid = grid
        self._local = local
        self.inside, self.boundary, self.far_field = inside, boundary, far_field
        self.volumes = volumes

    @property
    def local(self) -> Array:
        """This rank's block of the values, as a NumPy array of shape ``grid.local_shape``.

        It is no copy, so writing to it changes the field. Assigning to ``local`` overwrites the
        values in place, and keeps their type.
        """
        return self._local

    @local.setter
    def local(self, values: Array) -> None:
        """Overwrite this rank's block with a number, an array or a field."""
        # The block is overwritten and not replaced, since solvers rely on its type and layout.
        self._local[...] = self._assignable(self._local_part(values))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis of the whole grid."""
        return self.grid.shape

    @property
    def ndim(self) -> int:
        """The number of space dimensions: 1, 2 or 3."""
        return self.grid.ndim

    @property
    def size(self) -> int:
        """The number of nodes of the whole grid."""
        return self.grid.size

    @property
    def dtype(self) -> np.dtype:
        """The type of the values: float64, complex128 or bool."""
        return self._local.dtype

    @property
    def real(self) -> Field:
        """The real part, as a new field."""
        return self.node_by_node(np.real, self)

    @property
    def imag(self) -> Field:
        """The imaginary part, as a new field."""
        return self.node_by_node(np.imag, self)

    # Operations node by node. There is no __iadd__ or the like, so `u += 1` makes a new field.

    __add__, __radd__ = _with_reflection(np.add)
    __sub__, __rsub__ = _with_reflection(np.subtract)
    __mul__, __rmul__ = _with_reflection(np.multiply)
    __truediv__, __rtruediv__ = _with_reflection(np.divide)
    __floordiv__, __rfloordiv__ = _with_reflection(np.floor_divide)
    __mod__, __rmod__ = _with_reflection(np.remainder)
    __pow__, __rpow__ = _with_reflection(np.power)
    __and__, __rand__ = _with_reflection(np.bitwise_and)
    __or__, __ror__ = _with_reflection(np.bitwise_or)
    __xor__, __rxor__ = _with_reflection(np.bitwise_xor)
    __matmul__ = _binary_method(np.matmul)  # __array_ufunc__ refuses it, with advice
    __lt__, __le__ = _binary_method(np.less), _binary_method(np.less_equal)
    __gt__, __ge__ = _binary_method(np.greater), _binary_method(np.greater_equal)
    __eq__, __ne__ = _binary_method(np.equal), _binary_method(np.not_equal)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> Field:
        return self.node_by_node(np.negative, self)

    def __pos__(self) -> Field:
        return self.copy()

    def __abs__(self) -> Field:
        return self.node_by_node(np.absolute, self)

    def __invert__(self) -> Field:
        return self.node_by_node(np.invert, self)

    def conj(self) -> Field:
        """Return the complex conjugate.

        Returns
        -------
        Field
            A new field, also if this one is real.
        """
        return self.node_by_node(np.conjugate, self)

    def copy(self) -> Field:
        """Return a copy whose values can be changed without changing this field.

        Returns
        -------
        Field
            A new field on the same grid, with the same domain and far field.
        """
        return self._with_values(self.local.copy(), self.far_field)

    def astype(self, dtype: Any) -> Field:
        """Return a copy with values of another type.

        Parameters
        ----------
        dtype : {float, complex, bool}
            The new type, in any of NumPy's spellings.

        Returns
        -------
        Field
            A new field, also if the type is the same.

        Raises
        ------
        InputError
            For any other type, or if a complex field is to become real. Use `real` for that.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> (u > 1).astype(float).gather().tolist()
        [0.0, 1.0, 1.0]
        """
        if np.dtype(dtype) not in (float, complex, bool):
            raise unsupported(f"the type {np.dtype(dtype)}")
        if np.dtype(dtype) == np.float64:
            real_array(self.local, "The field")  # raises if the field is complex
        return self.node_by_node(lambda values: np.array(values, dtype), self)

    def node_by_node(self, function: Callable[..., Any], *operands: Any, **named: Any) -> Any:
        """Apply an elementwise function of arrays to fields, on each rank's block.

        If every operand has a known value beyond the box, the function is also applied to those,
        to give the result's `far_field`.

        Parameters
        ----------
        function : callable
            It takes NumPy arrays, and returns an array of the block's shape or a tuple of them.
        *operands, **named : Field, scalar or array_like
            Its arguments. This field only sets the grid, so pass it too if it is one of them.

        Returns
        -------
        Field or tuple of Field
            A new field for each array that the function returns.

        Raises
        ------
        InputError
            If a field is on another grid, or an array does not broadcast to the field's shape.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.node_by_node(lambda a, b: a * a + b, u, 1).gather().tolist()
        [2.0, 5.0, 10.0]
        """

        def apply(value_of: Callable[[Any], Any]) -> tuple[Any, ...]:
            """Call the function on `value_of` each operand, and return its results as a tuple."""
            keywords = {key: value_of(operand) for key, operand in named.items()}
            result = function(*map(value_of, operands), **keywords)
            return result if isinstance(result, tuple) else (result,)

        inputs = [*operands, *named.values()]
        reductions.refuse_complex_ordering(function, *inputs)
        results = apply(self._local_part)
        # NumPy computes sin(True) in half precision, so such a call is repeated in double.
        if results[0].dtype.kind == "f" and results[0].dtype != float:
            results = apply(lambda operand: _in_double_precision(self._local_part(operand)))
        far_fields: Any = [None] * len(results)
        if all(x.far_field is not None if isinstance(x, Field) else not np.ndim(x) for x in inputs):
            with np.errstate(all="ignore"):
                far_fields = [float_or_complex(np.result_type(x))(x) for x in apply(_far_value)]
        # The results take their domain from the first operand that has one.
        solutions = (x for x in inputs if isinstance(x, Field) and x._knows_its_domain)
        model = next(solutions, self)
        blocks = [_as_field_block(block, inputs) for block in results]
        fields = tuple(map(model._with_values, blocks, far_fields))
        return fields if len(fields) > 1 else fields[0]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Let NumPy's ufuncs work node by node, and those such as ``add.reduce`` over all ranks."""
        is_reduction = method == "reduce" and ufunc in reductions.OPERATIONS
        if is_reduction and options.keys() <= {"axis", "keepdims"}:
            return reductions.reduce(self, ufunc, **{"axis": 0, **options})
        target = options.pop("out", [None])[0]
        is_elementwise = method == "__call__" and not ufunc.signature
        if not is_elementwise or options or not isinstance(target, Field | None):
            raise unsupported(f"numpy.{ufunc.__name__} used in this way")
        result = self.node_by_node(ufunc, *inputs)
        if target is None:
            return result
        np.copyto(target.local, target._assignable(target._local_part(result)))
        target.far_field = result.far_field
        return target

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        """Let NumPy's other functions take fields, where they need no whole array on one rank."""
        return dispatch(self, function, args, options)

    # Collective operations

    def sum(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Return the sum of the values at the nodes. Collective.

        Unlike `integral`, it has no factor h^d.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.sum``. By default the result is taken over all axes.

        Returns
        -------
        scalar or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.sum(), (u > 1).sum()
        (6.0, 2)
        """
        return reductions.reduce(self, np.add, axis, keepdims)

    def min(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Return the smallest value of a real field, or NaN if it has one. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.min``. By default the result is taken over all axes.

        Returns
        -------
        scalar or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.min()
        1.0
        """
        return reductions.reduce(self, np.minimum, axis, keepdims)

    def max(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Return the largest value of a real field, or NaN if it has one. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.max``. By default the result is taken over all axes.

        Returns
        -------
        scalar or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.max()
        3.0
        """
        return reductions.reduce(self, np.maximum, axis, keepdims)

    def any(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Tell whether the value at any node is true, or not zero. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.any``. By default the result is taken over all axes.

        Returns
        -------
        bool or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> (u > 2).any()
        True
        """
        return reductions.reduce(self, np.logical_or, axis, keepdims)

    def all(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Tell whether the value at every node is true, or not zero. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.all``. By default the result is taken over all axes.

        Returns
        -------
        bool or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> (u > 2).all()
        False
        """
        return reductions.reduce(self, np.logical_and, axis, keepdims)

    def mean(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Return the mean of the values at the nodes. Collective.

        All the box's nodes count, also those outside a solution's domain.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.mean``. By default the result is taken over all axes.

        Returns
        -------
        scalar or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.mean()
        2.0
        """
        return self.sum(axis, keepdims=keepdims) / self._node_count(axis)

    def var(self, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        """Return the variance over the box's nodes, ``Σ |u − mean|² / (N − ddof)``. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.var``. By default the result is taken over all axes.
        ddof : int, default 0
            The divisor is N − ddof, for N nodes.

        Returns
        -------
        float or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.var(ddof=1)
        1.0
        """
        squares = abs(self - self.mean(axis, keepdims=True)) ** 2
        return squares.sum(axis, keepdims=keepdims) / (self._node_count(axis) - ddof)

    def std(self, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        """Return the standard deviation over the box's nodes, the root of `var`. Collective.

        Parameters
        ----------
        axis, keepdims : optional
            As in ``numpy.std``. By default the result is taken over all axes.
        ddof : int, default 0
            The divisor is N − ddof, for N nodes.

        Returns
        -------
        float or ndarray
            The same on every rank. It is an array if any axes remain.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4)], n=4).field("x")
        >>> u.std(ddof=1)
        1.0
        """
        return self.var(axis, ddof=ddof, keepdims=keepdims) ** 0.5

    def argmin(self) -> int:
        """Return the index of the first node with the smallest value. Collective.

        Returns
        -------
        int
            An index into the flattened whole array, as from ``numpy.argmin``.
            ``numpy.unravel_index(index, u.shape)`` converts it to [ix, iy, iz].

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> fl.Grid([(0, 4)], n=4).field("x").argmin()
        0
        """
        return reductions.first_flat_index(self.grid, self.local, self.min())

    def argmax(self) -> int:
        """Return the index of the first node with the largest value. Collective.

        Returns
        -------
        int
            An index into the flattened whole array, as from ``numpy.argmax``.
            ``numpy.unravel_index(index, u.shape)`` converts it to [ix, iy, iz].

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> fl.Grid([(0, 4)], n=4).field("x").argmax()
        2
        """
        return reductions.first_flat_index(self.grid, self.local, self.max())

    def integral(self) -> Any:
        """Return the integral over the box, approximated by ``h^d Σ u``. Collective.

        This is the trapezoidal rule for a field that vanishes on the box's edge. For a solution
        with a no-flux boundary it is ``h^d Σ w·u``, with the nodes' `volumes` w.

        Returns
        -------
        float or complex
            The same on every rank.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> round(fl.Grid([(0, 1)], n=100).field("6*x*(1 - x)").integral(), 3)
        1.0
        """
        weighted = self if self.volumes is None else Field(self.grid, self.volumes * self.local)
        return self.grid.h**self.ndim * weighted.sum()

    def dot(self, other: Field) -> Any:
        """Return the discrete L² inner product, ``h^d Σ conj(u)·v``. Collective.

        ``numpy.vdot`` gives the same sum without the factor h^d. If either field has
        `volumes`, each term is weighted by them.

        Parameters
        ----------
        other : Field, scalar or array_like
            The second factor v: a field on the same grid, or anything that broadcasts to one.

        Returns
        -------
        float or complex
            The same on every rank.

        Raises
        ------
        InputError
            If `other` is on another grid, or does not broadcast to this field's shape.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 1)], n=8).field("sin(pi*x)")
        >>> round(u.dot(u), 12)
        0.5
        """
        block = np.broadcast_to(self._local_part(other), self.local.shape)
        volumes = getattr(other, "volumes", None) if self.volumes is None else self.volumes
        block = block if volumes is None else volumes * block
        products = np.vdot(_in_double_precision(self.local), block).item()
        return self.grid.h**self.ndim * self.grid.comm.allreduce(products)

    def norm(self, order: float | str = 2) -> float:
        """Return the discrete L² norm or the maximum norm. Collective.

        Parameters
        ----------
        order : {2, "max", math.inf}, default 2
            2 gives ``sqrt(h^d Σ |u|²)``, and the others give ``max |u|``.

        Returns
        -------
        float
            The same on every rank.

        Raises
        ------
        InputError
            For any other order.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 1)], n=8).field("sin(pi*x)")
        >>> round(u.norm(), 4), u.norm("max")
        (0.7071, 1.0)
        """
        if order == 2:
            return math.sqrt(self.dot(self).real)
        if order in ("max", math.inf):
            block = np.abs(self.local) if self.dtype == complex else self.local
            ends = np.abs(np.array([block.min(), block.max()], float))
            return float(global_max(self.grid.comm, ends.max()))
        raise InputError(f'The order of a norm is 2 or "max", not {order!r}.')

    def gradient(self, *, edge_order: int = 1) -> Any:
        """Return the derivatives along the axes, per unit of length. Collective.

        They are central differences, and one-sided ones at the outermost nodes. A solution has a
        kink or a layer at the boundary of its domain, so no difference reaches across that: the
        nodes on either side of it get one-sided differences. Outside a no-flux boundary the result
        is 0. Without a domain, this is ``numpy.gradient(u, grid.h)``.

        Parameters
        ----------
        edge_order : {1, 2}, default 1
            The order of the one-sided differences, as in NumPy.

        Returns
        -------
        tuple of Field, or Field
            One field for each axis, or as in NumPy the field itself in 1D.

        Raises
        ------
        InputError
            For any other `edge_order`.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> along_x, along_y = fl.Grid([(0, 1), (0, 1)], n=4).field("x^2 + 3*y").gradient()
        >>> along_x(0.5, 0.5), along_y.max()
        (1.0, 3.0)
        """
        return as_gradient(self, differences.gradient_in_domain(self, edge_order))

    def gather(self) -> Array:
        """Return a copy of the whole array on every rank. Collective.

        Every rank needs the memory for it. `save`, `plot` and indexing avoid that.

        Returns
        -------
        ndarray
            The values at all nodes, indexed [ix, iy, iz].

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> fl.Grid([(0, 1)], n=4).field("x").gather().tolist()
        [0.25, 0.5, 0.75]
        """
        whole = access.gather_block(self.grid, self.local, tuple(slice(0, n) for n in self.shape))
        return whole.astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Let ``numpy.asarray(u)`` return the whole array, as `gather` does. Collective."""
        if copy is False:
            raise unsupported("a view as one array")
        return np.asarray(self.gather(), dtype)

    def __getitem__(self, key: Any) -> Any:
        """Return the values at some nodes, as from the whole array. Collective.

        Parameters
        ----------
        key : index or Field
            Any of NumPy's indices into the whole array, or a field of truth values.

        Returns
        -------
        scalar or ndarray
            Always a copy, and never a view. For NumPy's indices it is read-only.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 4), (0, 3)], n=4).field("10*x + y")
        >>> u[0, 1], u[:, 0].tolist(), u[u > 30].tolist()
        (12.0, [11.0, 21.0, 31.0], [31.0, 32.0])
        """
        if isinstance(key, Field):
            return access.gather_where(self.grid, self.local, self._local_mask(key))
        values = access.take_nodes(self.grid, self.local, access.selected_nodes(self.grid, key))
        values.flags.writeable = False  # so that u[i][j] = 1 fails, and does not just change a copy
        return values[()] if values.ndim else values.item()

    def __setitem__(self, key: Any, values: Any) -> None:
        """Set the values at some nodes, as in the whole array. Collective.

        Parameters
        ----------
        key : index or Field
            Any of NumPy's indices into the whole array, or a field of truth values.
        values : scalar or array_like
            The new values, which broadcast to the selection, and are the same on every rank.

        Raises
        ------
        InputError
            If the values are no numbers, or are complex while the field is not.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(-2, 2)], n=4).field("x")
        >>> u[u < 0] = 0
        >>> u.gather().tolist()
        [0.0, 0.0, 1.0]
        """
        values = self._assignable(number_array(values, "The value"))
        if isinstance(key, Field) and not np.ndim(values):
            self.local[self._local_mask(key)] = values
        else:
            nodes = access.selected_nodes(self.grid, key)
            access.put_nodes(self.grid, self.local, nodes, values)

    def __call__(self, *point: Any) -> Any:
        """Interpolate multilinearly between the nodes. Collective.

        A field with a `far_field` has that value on the box's edge and beyond. Any other field is
        extrapolated from its outermost nodes up to the edge, and has no values beyond it. If the
        field has an exact `boundary`, a point on or beyond it takes its value from the nodes
        outside the domain alone.

        Parameters
        ----------
        *point : float or array_like
            The coordinates x, y, z, one for each axis. Arrays must broadcast together. Each rank
            may ask for different points.

        Returns
        -------
        scalar or ndarray
            The value at each point.

        Raises
        ------
        InputError
            If the number of coordinates is wrong, one is NaN, or a point has no value.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 1), (0, 1)], n=4).field("x + 2*y")
        >>> u(0.375, 0.5), u([0, 0.125], 0.5).tolist()
        (1.375, [1.0, 1.125])
        """
        if len(point) != self.ndim:
            raise InputError(
                f"A point needs one argument an axis, as in u({', '.join(AXES[: self.ndim])}), "
                f"and got {len(point)}. For an array with a point in each row, write u(*points.T)."
            )
        coordinates = [real_array(x, "A coordinate") for x in point]
        values = interpolate_in_domain(self, coordinates)
        return values if values.ndim else values.item()

    def save(self, path: FilePath) -> None:
        """Write the field to a file, in the format that its suffix names. Collective.

        No rank holds the whole field for this.

        Parameters
        ----------
        path : str or path
            The file's name. It ends in ``.h5`` for HDF5, ``.npy`` for NumPy, ``.mat`` for MATLAB,
            ``.csv``, ``.tsv`` or ``.txt`` for a table, or ``.vti`` or ``.vtk`` for ParaView. A name
            that says no format gets HDF5, with a warning.

        Raises
        ------
        InputError
            If the suffix names another format, or the format cannot hold this field.
        StorageError
            If the file cannot be written.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> grid = fl.Grid([(0, 1)], n=4)
        >>> grid.field("x").save("u.h5")
        >>> grid.field(fl.FieldFile("u.h5")).gather().tolist()
        [0.25, 0.5, 0.75]
        """
        from fraclap_mpi.files.saving import save

        save(self, path)

    def plot(
        self, path: FilePath | None = None, title: str = "", *, ax: Any = None, **style: Any
    ) -> Any:
        """Draw a curve in 1D, a colour map in 2D, or three slices in 3D. Collective.

        Of a complex field it draws the modulus. Only the nodes that are drawn are gathered.

        Parameters
        ----------
        path : str or path, optional
            An image file, which one rank writes. Without it, every rank draws a figure.
        title : str, optional
            The title, which may hold formulas between dollar signs.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, or in 3D one or three of them. The default is a new figure.
        **style
            ``figsize``, ``dpi``, ``colorbar``, and the keywords of Matplotlib's ``plot`` in 1D or
            ``imshow`` in 2D and 3D.

        Returns
        -------
        matplotlib.axes.Axes, array of them, or None
            The axes that were drawn on, or None if `path` is given.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> u = fl.Grid([(0, 1), (0, 1)], n=16).field("x*y")
        >>> u.plot("u.png", title="$xy$", cmap="magma")
        """
        from fraclap_mpi.plotting.field import plot

        return plot(self, path, title, ax, **style)

    # Python's protocols, none of which is collective

    def __len__(self) -> int:
        """Return the number of nodes along x in the whole grid."""
        return int(self.shape[0])

    def __bool__(self) -> bool:
        """Return True, so that ``u or default`` works, but refuse a field of truth values."""
        if self.dtype == bool:
            raise unsupported("one truth value for all its nodes (write .any() or .all())")
        return True

    def __float__(self) -> NoReturn:
        """Refuse to become one number, with advice for those who have called ``math.sin(u)``."""
        raise unsupported("being taken for one number, as by math.sin in place of numpy.sin")

    def __repr__(self) -> str:
        kind = f"Field of {self.dtype}, shape {self.shape}, on {self.grid}"
        if self.grid.comm.size > 1:  # one rank may print it alone, so it cannot ask the others
            return f"<{kind}, over {self.grid.comm.size} ranks>"
        if self.dtype == complex:
            return f"<{kind}, of modulus up to {np.abs(self.local).max():.6g}>"
        return f"<{kind}, from {float(self.local.min()):.6g} to {float(self.local.max()):.6g}>"

    if not TYPE_CHECKING:  # a type checker would accept every misspelt attribute

        def __getattr__(self, name: str) -> NoReturn:
            """Raise an AttributeError, which points to `gather` if arrays have this attribute."""
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise AttributeError(f"'Field' object has no attribute '{name}'")
            raise AttributeError(str(unsupported(f"the array attribute '{name}'")))

    @property
    def _knows_its_domain(self) -> bool:
        """Whether the field has a mask or volumes, which results of arithmetic inherit."""
        return self.inside is not None or self.volumes is not None

    def _with_values(self, local: Array, far_field: Any) -> Field:
        """Return a field on the same grid and domain, with this block and far field."""
        known = {"boundary": self.boundary, "far_field": far_field, "volumes": self.volumes}
        return Field(self.grid, local, self.inside, **known)

    def _local_part(self, operand: Any) -> Any:
        """Return the part of a field, a number or an array that matches this rank's block."""
        if not isinstance(operand, Field):
            return block_for_arithmetic(operand, self.grid.shape, self.grid.local_slices)
        if not self.grid.same_layout(operand.grid):
            raise InputError(f"The fields are on different grids: {self.grid} and {operand.grid}.")
        return operand.local

    def _assignable(self, values: Any) -> Any:
        """Return the values unchanged, or refuse them if they are complex and this field is not."""
        if np.iscomplexobj(values) and self.dtype != complex:
            raise InputError("A real field cannot take complex values. Use u.astype(complex).")
        return values

    def _local_mask(self, key: Field) -> Array:
        """Return this rank's block of a field that is used as an index, which must be boolean."""
        if key.dtype != bool:
            raise unsupported("a field of numbers as an index")
        return np.asarray(self._local_part(key))

    def _node_count(self, axis: Axis) -> int:
        """Return the number of nodes that a reduction along `axis` combines into each result."""
        return int(math.prod(self.shape[a] for a in reductions.checked_axes(self.grid, axis)))


def _far_value(operand: Any) -> Any:
    """Return an operand's value beyond the box: a field's far field, or a number itself."""
    if isinstance(operand, Field):
        return np.array(operand.far_field, operand.dtype)
    is_fraction_or_float = isinstance(operand, numbers.Real) and not isinstance(operand, int)
    return float(operand) if is_fraction_or_float else operand


def _in_double_precision(block: Any) -> Any:
    """Convert an array to float64 or complex128, and return anything else unchanged."""
    is_array = isinstance(block, np.ndarray)
    return np.asarray(block, float_or_complex(block.dtype)) if is_array else block


def _as_field_block(block: Array, operands: list[Any]) -> Array:
    """Convert a function's result to a field's block: float64, complex128 or bool, in C order.

    It is copied if it is read-only, or a view of an operand such as `np.real` returns.
    """
    if block.dtype.kind not in "biufc":
        raise unsupported(f"values of the type {block.dtype}")
    is_view = any(isinstance(x, Field) and np.may_share_memory(block, x.local) for x in operands)
    is_view |= not block.flags.writeable
    convert = np.array if is_view else np.asarray
    return convert(block, bool if block.dtype == bool else float_or_complex(block.dtype), order="C")


class Grid(DistributedMesh):
    """A uniform grid in a box, whose nodes are divided among the MPI ranks.

    The spacing is the same along every axis, ``h = (longest side) / n``. The grid holds the
    interior nodes, which along each axis lie at::

        lower + i·h,    i = 1, …, ceil(side / h) − 1.

    Each rank holds one rectangular block of them. Making a grid is collective: every rank of
    `comm` must make the call. A grid never changes afterwards.

    Parameters
    ----------
    box : sequence of (float, float)
        A pair ``(lower, upper)`` for each of 1 to 3 axes.
    n : int
        The number of intervals along the longest side, at least 2.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the grid. The default is ``COMM_WORLD``. A 1D grid takes one rank.
    decomposition : {"auto", "slab", "pencil"}, default "auto"
        Slabs cut the grid along x. Pencils cut a 3D grid along x and y, which allows more ranks.
        "auto" takes slabs unless pencils balance the load much better.

    Attributes
    ----------
    box : tuple of (float, float)
        The lower and upper edge along each axis.
    n : int
        The number of intervals along the longest side.
    h : float
        The spacing of the nodes.
    ndim : int
        The number of axes, d.
    shape : tuple of int
        The number of nodes along each axis.
    size : int
        The number of nodes in all.
    fills_box : bool
        Whether h divides every side. If not, some last node is closer than h to the upper edge.
    comm : mpi4py.MPI.Intracomm
        The ranks that share the grid.
    decomposition : Decomposition
        The layout that was chosen. Its ``kind`` is "slab" or "pencil", and its ``parts`` are the
        numbers of blocks along the axes.
    local_slices : tuple of slice
        Where this rank's block lies in the whole array.
    local_shape : tuple of int
        The shape of this rank's block.
    coordinates : tuple of ndarray
        x, y, z on this rank's block, shaped to broadcast against each other.
    axis_comms : tuple of mpi4py.MPI.Comm
        For each axis, the ranks whose blocks line up with this rank's along it.
    timers : Timers
        Its ``seconds`` hold the wall time that this rank has spent on the grid, by phase.

    Raises
    ------
    InputError
        If the box holds no node, there are more ranks than the grid can take, or a single field
        would not fit in memory.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> grid = fl.Grid([(-1, 1), (0, 1)], n=8)
    >>> grid.h, grid.shape
    (0.25, (7, 3))
    >>> grid.axis(1).tolist()
    [0.25, 0.5, 0.75]
    """

    def field(self, source: FieldSource = 0.0, *, name: str = "The field") -> Field:
        """Make a new field on this grid. Collective.

        Parameters
        ----------
        source : field_like, default 0
            The values, as one of these:

            - a number;
            - an expression in x, y, z, such as ``"exp(-x^2)"``. A string is never a path;
            - a function of x, y, z, which gets arrays and must work node by node;
            - an array of shape ``grid.shape``, or with the boundary nodes too, indexed
              [ix, iy, iz], or a labelled array of xarray or pandas;
            - a `Field` on this grid, whose values are copied;
            - a `pathlib.Path` or a `FieldFile`.

        name : str, optional
            What error messages call the source.

        Returns
        -------
        Field
            A field of complex128 if the source is complex, and otherwise of float64. It has no
            domain, even if the source is a solution. `Field.copy` keeps that.

        Raises
        ------
        InputError
            If the source cannot be evaluated or read, or does not fit the grid.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> grid = fl.Grid([(0, 1)], n=4)
        >>> grid.field("4*x").gather().tolist()
        [1.0, 2.0, 3.0]
        >>> grid.field(lambda x: x > 0.5).gather().tolist()
        [0.0, 0.0, 1.0]
        """
        values = evaluate(source, self, name)
        is_complex = self.comm.allreduce(np.iscomplexobj(values), MPI.LOR)
        local = np.empty(self.local_shape, complex if is_complex else float)
        local[...] = values
        return Field(self, local)
