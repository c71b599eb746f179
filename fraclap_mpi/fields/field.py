"""A value at every node of a grid, which acts like a NumPy array."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import numpy_functions, reductions
from fraclap_mpi.fields.numpy_functions import unsupported
from fraclap_mpi.fields.reductions import Axis
from fraclap_mpi.fields.sources import FieldSource, evaluate
from fraclap_mpi.geometry.shapes import Shape
from fraclap_mpi.grid import access
from fraclap_mpi.grid.arrays import block_for_arithmetic, float_or_complex, number_array, real_array
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.parallel.mpi import MPI

Operator = Callable[["Field", Any], "Field"]


def _operator(ufunc: np.ufunc) -> Operator:
    def method(self: Field, other: Any) -> Any:
        if not isinstance(other, Field | numbers.Number | np.ndarray | np.bool_ | list | tuple):
            return NotImplemented
        return ufunc(self, other)

    return method


def _both_ways(ufunc: np.ufunc) -> tuple[Operator, Operator]:
    return _operator(ufunc), lambda self, other: ufunc(other, self)


class Field(FieldData):
    """This rank's block, `local`, of an array indexed [ix, iy, iz]. Made by `Grid.field`.

    Operators and ufuncs work node by node, and give fields of float64, complex128 or bool.
    Whatever gives a number or an array is collective, and gives every rank the same.

    >>> import fraclap_mpi as fl
    >>> u = fl.Grid([(0, 1), (0, 1)], n=4).field("x + 2*y")
    >>> np.mean(u), (u > 1.5).sum(), u(0.375, 0.5), (u**2)[0].tolist()
    (1.5, 4, 1.375, [0.5625, 1.5625, 3.0625])
    """

    def __init__(
        self,
        grid: Grid,
        local: Array,
        inside: Array | None = None,
        *,
        boundary: Shape | None = None,
        far_field: Any = None,
    ) -> None:
        self.grid: Grid = grid
        self._local = local
        # A solution knows its domain's mask and exact shape, and its value beyond the box.
        self.inside, self.boundary, self.far_field = inside, boundary, far_field

    @property
    def local(self) -> Array:
        return self._local

    @local.setter
    def local(self, values: Array) -> None:
        self._local[...] = self._fitting(
            self._block(values)
        )  # solvers rely on the block's type and layout

    shape = property(lambda self: self.grid.shape)
    ndim = property(lambda self: self.grid.ndim)
    size = property(lambda self: self.grid.size)
    dtype = property(lambda self: self._local.dtype)
    real = property(lambda self: self.node_by_node(np.real, self))
    imag = property(lambda self: self.node_by_node(np.imag, self))

    # Node by node. `u += 1` makes a new field, and leaves other names for the old one alone.

    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide)
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __rmod__ = _both_ways(np.remainder)
    __pow__, __rpow__ = _both_ways(np.power)
    __and__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ror__ = _both_ways(np.bitwise_or)
    __xor__, __rxor__ = _both_ways(np.bitwise_xor)
    __matmul__ = _operator(np.matmul)  # for its refusal
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]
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
        return self.node_by_node(np.conjugate, self)

    def copy(self) -> Field:
        return self._like(self.local.copy(), self.far_field)

    def astype(self, dtype: Any) -> Field:
        if np.dtype(dtype) not in (float, complex, bool):
            raise unsupported(f"the type {np.dtype(dtype)}")
        if np.dtype(dtype) == np.float64:
            real_array(self.local, "The field")
        return self.node_by_node(lambda values: np.array(values, dtype), self)

    def node_by_node(self, function: Callable[..., Any], *operands: Any, **named: Any) -> Any:
        """Apply a function to the blocks of some fields, numbers and whole arrays."""

        def applied(value_of: Callable[[Any], Any]) -> tuple[Any, ...]:
            result = function(
                *map(value_of, operands), **{k: value_of(v) for k, v in named.items()}
            )
            return result if isinstance(result, tuple) else (result,)

        everything = [*operands, *named.values()]
        reductions.require_order(function, *everything)
        results = applied(self._block)
        if results[0].dtype.kind == "f" and results[0].dtype != float:  # sin(True) has 16 bits
            results = applied(lambda operand: _widened(self._block(operand)))
        far_fields: Any = [None] * len(results)
        if all(
            x.far_field is not None if isinstance(x, Field) else not np.ndim(x) for x in everything
        ):
            with np.errstate(all="ignore"):
                far_fields = [float_or_complex(np.result_type(x))(x) for x in applied(_far_value)]
        model = next((x for x in everything if isinstance(x, Field) and x.inside is not None), self)
        blocks = [_storable(block, everything) for block in results]
        fields = tuple(map(model._like, blocks, far_fields))
        return fields if len(fields) > 1 else fields[0]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if (
            method == "reduce"
            and ufunc in reductions.OPERATIONS
            and options.keys() <= {"axis", "keepdims"}
        ):
            return reductions.reduce(self.grid, self.local, ufunc, **{"axis": 0, **options})
        (target,) = options.pop("out", [None])[:1]
        if (
            method != "__call__"
            or ufunc.signature
            or options
            or not isinstance(target, Field | None)
        ):
            raise unsupported(f"numpy.{ufunc.__name__} used in this way")
        result = self.node_by_node(ufunc, *inputs)
        if target is None:
            return result
        np.copyto(target.local, target._fitting(target._block(result)))
        target.far_field = result.far_field
        return target

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return numpy_functions.call(self, function, args, options)

    # Collective

    def sum(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Σ u, as for an array. `integral` has the factor h^d."""
        return reductions.reduce(self.grid, self.local, np.add, axis, keepdims)

    def min(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        return reductions.reduce(self.grid, self.local, np.minimum, axis, keepdims)

    def max(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        return reductions.reduce(self.grid, self.local, np.maximum, axis, keepdims)

    def any(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        return reductions.reduce(self.grid, self.local, np.logical_or, axis, keepdims)

    def all(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        return reductions.reduce(self.grid, self.local, np.logical_and, axis, keepdims)

    def mean(self, axis: Axis = None, *, keepdims: bool = False) -> Any:
        """Over the box's nodes, also those outside a solution's domain."""
        return self.sum(axis, keepdims=keepdims) / self._count(axis)

    def var(self, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        squares = abs(self - self.mean(axis, keepdims=True)) ** 2
        return squares.sum(axis, keepdims=keepdims) / (self._count(axis) - ddof)

    def std(self, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        return self.var(axis, ddof=ddof, keepdims=keepdims) ** 0.5

    def argmin(self) -> int:
        return reductions.first_position(self.grid, self.local, self.min())

    def argmax(self) -> int:
        return reductions.first_position(self.grid, self.local, self.max())

    def integral(self) -> Any:
        """h^d Σ u."""
        return self.grid.h**self.ndim * self.sum()

    def dot(self, other: Field) -> Any:
        """h^d Σ ū·v."""
        block = np.broadcast_to(self._block(other), self.local.shape)
        products = np.vdot(_widened(self.local), block).item()
        return self.grid.h**self.ndim * self.grid.comm.allreduce(products)

    def norm(self, order: float | str = 2) -> float:
        """sqrt(h^d Σ |u|²), or the largest |u| for order "max" or infinity."""
        if order == 2:
            return math.sqrt(self.dot(self).real)
        if order in ("max", math.inf):
            block = np.abs(self.local) if self.dtype == complex else self.local
            ends = np.abs(np.array([block.min(), block.max()], float))
            return float(global_max(self.grid.comm, ends.max()))
        raise InputError(f'The order of a norm is 2 or "max", not {order!r}.')

    def gather(self) -> Array:
        """The whole array, on every rank."""
        whole = access.gather_block(self.grid, self.local, tuple(slice(0, n) for n in self.shape))
        return whole.astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise unsupported("a view as one array")
        return np.asarray(self.gather(), dtype)

    def __getitem__(self, key: Any) -> Any:
        """As for the whole array, but always a copy."""
        if isinstance(key, Field):
            return access.gather_where(self.grid, self.local, self._mask(key))
        values = access.take_nodes(self.grid, self.local, access.selected_nodes(self.grid, key))
        values.flags.writeable = False  # u[i][j] = 1 would change only this copy
        return values[()] if values.ndim else values.item()

    def __setitem__(self, key: Any, values: Any) -> None:
        values = self._fitting(number_array(values, "The value"))
        if isinstance(key, Field) and not np.ndim(values):
            self.local[self._mask(key)] = values
        else:
            nodes = access.selected_nodes(self.grid, key)
            access.put_nodes(self.grid, self.local, nodes, values)

    def __call__(self, *point: Any) -> Any:
        """Interpolate multilinearly at x, y, z, which may be arrays that broadcast together."""
        if len(point) != self.ndim:
            raise InputError(
                f"A point needs one argument an axis, as in u({', '.join(AXES[: self.ndim])}), "
                f"and got {len(point)}. For an array with a point in each row, write u(*points.T)."
            )
        coordinates = [real_array(x, "A coordinate") for x in point]
        values = access.interpolate(self.grid, self.local, coordinates, self.far_field)
        return values if values.ndim else values.item()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the name says: .h5, .npy, .mat, .csv, .txt, .vti or .vtk."""
        from fraclap_mpi.files.saving import save

        save(self, path)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        title: str = "",
        *,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Draw a curve, a map or three slices. Only the nodes drawn are gathered.

        Without `path` it draws on `ax`, or on a new pyplot figure, and returns the axes. `style`
        holds `figsize`, `dpi`, `colorbar`, and the keywords of Matplotlib's `plot` or `imshow`.
        """
        from fraclap_mpi.plotting.field import plot

        return plot(self, path, title, ax, **style)

    # Not collective

    def __len__(self) -> int:
        return int(self.shape[0])

    def __bool__(self) -> bool:
        """A field of numbers is true, so that `u or default` works."""
        if self.dtype == bool:
            raise unsupported("one truth value for all its nodes (write .any() or .all())")
        return True

    def __float__(self) -> NoReturn:
        raise unsupported("being taken for one number, as by math.sin in place of numpy.sin")

    def __repr__(self) -> str:
        kind = f"Field of {self.dtype}, shape {self.shape}, on {self.grid}"
        if self.grid.comm.size > 1:  # one rank may print it alone, so it cannot ask the others
            return f"<{kind}, over {self.grid.comm.size} ranks>"
        if self.dtype == complex:
            return f"<{kind}, of modulus up to {np.abs(self.local).max():.6g}>"
        return f"<{kind}, from {float(self.local.min()):.6g} to {float(self.local.max()):.6g}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise AttributeError(f"'Field' object has no attribute '{name}'")
            raise AttributeError(str(unsupported(f"the array attribute '{name}'")))

    def _like(self, local: Array, far_field: Any) -> Field:
        return Field(self.grid, local, self.inside, boundary=self.boundary, far_field=far_field)

    def _block(self, operand: Any) -> Any:
        """What this rank needs of a field, a number or an array to work node by node."""
        if not isinstance(operand, Field):
            return block_for_arithmetic(operand, self.grid.shape, self.grid.local_slices)
        if not self.grid.same_layout(operand.grid):
            raise InputError(f"The fields are on different grids: {self.grid} and {operand.grid}.")
        return operand.local

    def _fitting(self, values: Any) -> Any:
        if np.iscomplexobj(values) and self.dtype != complex:
            raise InputError("A real field cannot take complex values. Use u.astype(complex).")
        return values

    def _mask(self, key: Field) -> Array:
        if key.dtype != bool:
            raise unsupported("a field of numbers as an index")
        return np.asarray(self._block(key))

    def _count(self, axis: Axis) -> int:
        return int(math.prod(self.shape[a] for a in reductions.checked_axes(self.grid, axis)))


def _far_value(operand: Any) -> Any:
    if isinstance(operand, Field):
        return np.array(operand.far_field, operand.dtype)
    return (
        float(operand)
        if isinstance(operand, numbers.Real) and not isinstance(operand, int)
        else operand
    )


def _widened(block: Any) -> Any:
    return (
        np.asarray(block, float_or_complex(block.dtype)) if isinstance(block, np.ndarray) else block
    )


def _storable(block: Array, operands: list[Any]) -> Array:
    """`np.real` gives a view, and a new field must not share its block."""
    if block.dtype.kind not in "biufc":
        raise unsupported(f"values of the type {block.dtype}")
    is_view = any(isinstance(x, Field) and np.may_share_memory(block, x.local) for x in operands)
    is_view |= not block.flags.writeable
    convert = np.array if is_view else np.asarray
    return convert(block, bool if block.dtype == bool else float_or_complex(block.dtype), order="C")


class Grid(DistributedMesh):
    """The interior nodes of `box`, with `n` intervals on its longest side. Collective.

    `decomposition` is "auto", "slab" (x is cut) or "pencil" (x and y are cut, in 3D).

    >>> grid = Grid([(-1, 1), (0, 1)], n=8)
    >>> grid.h, grid.shape
    (0.25, (7, 3))
    """

    def field(self, source: FieldSource = 0.0, *, name: str = "The field") -> Field:
        """A new field from a number, a function of x, y, z, an expression, an array or a file.

        It is complex if the source is. `name` stands in error messages. Collective.
        """
        values = evaluate(source, self, name)
        is_complex = self.comm.allreduce(np.iscomplexobj(values), MPI.LOR)
        local = np.empty(self.local_shape, complex if is_complex else float)
        local[...] = values
        return Field(self, local)
