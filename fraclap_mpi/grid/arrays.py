"""Checks of the arrays that users give, and the extraction of one rank's block from them."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, advice_on_complex
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh, shape_of


def block_of_array(array: Any, mesh: Mesh, block: Block, name: str) -> Array:
    """Check an array's shape against the mesh, and read one block of it as float or complex.

    The array covers the interior nodes, with or without a layer of boundary nodes around them.
    """
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values, and numbers are needed.")
    shape = tuple(array.shape)
    with_boundary = tuple(count + 2 for count in mesh.shape)
    if mesh.ndim == 1 and len(shape) == 2 and 1 in shape:  # a row or a column
        return block_of_array(array.ravel(), mesh, block, name)
    if shape not in (mesh.shape, with_boundary):
        flipped = shape[::-1] in (mesh.shape, with_boundary)
        hint = "Transpose it, or state its axis order" if flipped else "Change it or n"
        raise InputError(
            f"{name} has shape {shape}, and the grid needs {mesh.shape}, or {with_boundary} "
            f"with the boundary nodes, indexed [{', '.join('i' + a for a in AXES[: mesh.ndim])}]. "
            f"{hint}."
        )
    offset = int(shape == with_boundary)
    nodes = tuple(slice(nodes.start + offset, nodes.stop + offset) for nodes in block)
    return np.asarray(array[nodes], float_or_complex(array.dtype))


def float_or_complex(dtype: Any) -> Any:
    """Return the type in which fields store such numbers: `complex` if complex, else `float`."""
    return complex if np.dtype(dtype).kind == "c" else float


def real_array(values: object, name: str) -> Array:
    """Convert values to an array as `number_array` does, but refuse complex ones."""
    array = number_array(values, name)
    if array.dtype.kind == "c":
        advice = advice_on_complex(name)
        raise InputError(f"{name} must give real numbers, not complex ones. {advice}")
    return array


def number_array(values: object, name: str) -> Array:
    """Convert values to an array, and refuse any but numbers. Masked entries become NaN."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must give real numbers, not {type(values).__name__}.")
    hidden = getattr(values, "mask", False) if isinstance(values, np.ndarray) else False
    return np.where(hidden, np.nan, array) if np.any(hidden) else array


def block_for_arithmetic(operand: Any, shape: tuple[int, ...], block: Block) -> Any:
    """Return the part of a number or array that combines with one block of a field of `shape`.

    An array must broadcast to the whole field, or else, like `grid.coordinates`, to the block.
    """
    if operand is None or isinstance(operand, int | float | complex | np.generic):
        return operand
    if isinstance(operand, numbers.Real):
        return float(operand)
    array = number_array(operand, "An operand of a field")
    missing_axes = len(shape) - array.ndim

    def broadcasts_to(target: tuple[int, ...]) -> bool:
        lengths = zip(array.shape, target[missing_axes:], strict=True)
        return missing_axes >= 0 and all(n in (1, m) for n, m in lengths)

    if broadcasts_to(shape):
        parts = zip(array.shape, block[missing_axes:], strict=True)
        return array[tuple(nodes if count > 1 else slice(None) for count, nodes in parts)]
    if broadcasts_to(shape_of(block)):
        return array
    raise InputError(
        f"An array of shape {array.shape} does not broadcast to the field's shape, {shape}. "
        "Index it [ix, iy, iz] over the interior nodes."
    )
