"""Whole arrays, in memory or on disk, and the block of one that a rank takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import AXES, Array, Block, Mesh


class Transposed:
    """`array.transpose(order)` of an array that is not in memory."""

    def __init__(self, array: Any, order: Iterable[int]) -> None:
        self._array, self._order = array, list(order)
        self.shape = tuple(array.shape[axis] for axis in self._order)
        self.dtype = array.dtype

    def __getitem__(self, block: Block) -> Array:
        stored = tuple(block[self._order.index(axis)] for axis in range(len(block)))
        return np.transpose(self._array[stored], self._order)


def block_of_array(array: Any, mesh: Mesh, block: Block, name: str) -> Array:
    """A block of an array over the interior nodes, or over those and the boundary's."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, and real numbers are needed.")
    shape, with_boundary = tuple(array.shape), tuple(count + 2 for count in mesh.shape)
    spare: Block = ()
    if mesh.ndim == 1 and len(shape) == 2 and 1 in shape:  # a row or a column
        array = array if shape[1] == 1 else Transposed(array, (1, 0))
        shape, spare = (max(shape),), (slice(0, 1),)
    if shape not in (mesh.shape, with_boundary):
        flipped = shape[::-1] in (mesh.shape, with_boundary)
        hint = "Transpose it, or state its axis order" if flipped else "Change it or n"
        raise InputError(
            f"{name} has shape {shape}, and the grid needs {mesh.shape}, or {with_boundary} "
            f"with the boundary nodes, indexed [{', '.join('i' + a for a in AXES[: mesh.ndim])}]. "
            f"{hint}."
        )
    skip = int(shape == with_boundary)
    nodes = tuple(slice(nodes.start + skip, nodes.stop + skip) for nodes in block)
    values = np.asarray(array[nodes + spare], np.float64)
    return values.ravel() if spare else values
