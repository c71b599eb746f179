"""The nodes of a box: geometry alone, with no MPI and no array of the grid's size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fraclap_mpi.errors import InputError, require_integer, require_number

Array = np.ndarray
Block = tuple[slice, ...]  # a rectangular range of nodes, with one slice for each axis
Box = Sequence[Sequence[float]]  # a pair (lower, upper) for each axis
BlockReader = Callable[[Block], Array]  # returns a field's values on any block
AXES = "xyz"
# The size of the pieces in `cache_blocked`. On smaller ones, calls cost more than the cache saves.
CACHE_BLOCK_ITEMS = 2**17
# The relative error of a node's coordinate, which takes in the rounding of both of the box's edges.
COORDINATE_ERROR = 2 * float(np.finfo(float).eps)
# A box within this many of its own lengths from the origin counts as near it.
_NEAR_ORIGIN = 16


class Mesh:
    """The interior nodes of a box, at a uniform spacing h = (longest side)/n.

    Along each axis they lie at lower + i·h, for i = 1 … ceil(side/h) − 1. This is the part of a
    `Grid` that needs no MPI, and the attributes are described there.

    >>> Mesh([(0, 1), (0, 0.3)], n=10).shape
    (9, 2)
    """

    def __init__(self, box: Box, n: int) -> None:
        self.box = _checked_box(box)
        self.n = require_integer("n", n, least=2)
        if self.n > 2**40:
            raise InputError(f"n = {self.n:.3g} cannot fit in any machine's memory. Lower it.")
        self.ndim = len(self.box)
        sides = [upper - lower for lower, upper in self.box]
        self.h = max(sides) / self.n
        if self.h < math.ulp(reach := np.abs(self.box).max()):
            raise InputError(
                f"Double precision cannot tell nodes apart that are h = {self.h:.3g} from each "
                f"other and {reach:.3g} from the origin. Move the origin into the box."
            )
        error = uncertainty(self)
        self.shape = tuple(_interval_count(side / self.h, error) - 1 for side in sides)
        self.size = math.prod(self.shape)
        self.fills_box = all(
            math.isclose(count + 1, side / self.h, abs_tol=error)
            for count, side in zip(self.shape, sides, strict=True)
        )
        if min(self.shape) < 1:
            raise InputError(
                f"The box is empty: its {AXES[sides.index(min(sides))]} side holds no node at "
                f"n = {self.n}. Raise n above {max(sides) / min(sides):.6g}."
            )

    def axis(self, axis: int, nodes: slice = slice(None)) -> Array:
        """Return the coordinates of the nodes along one axis.

        Parameters
        ----------
        axis : int
            0, 1 or 2, for x, y or z.
        nodes : slice, optional
            Which nodes to take. The default is all, whichever rank holds them.

        Returns
        -------
        ndarray
            The coordinates, as a vector.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> fl.Grid([(0, 1)], n=4).axis(0).tolist()
        [0.25, 0.5, 0.75]
        """
        return self.box[axis][0] + self.h * (1 + np.arange(*nodes.indices(self.shape[axis])))

    def coordinates_of(self, block: Block) -> tuple[Array, ...]:
        """Return the coordinates x, y, z of a rectangular block of nodes.

        Parameters
        ----------
        block : tuple of slice
            The range of nodes along each axis.

        Returns
        -------
        tuple of ndarray
            One array for each axis, shaped to broadcast against the others, as by ``numpy.ix_``.

        Examples
        --------
        >>> import fraclap_mpi as fl
        >>> x, y = fl.Grid([(0, 1), (0, 1)], n=4).coordinates_of((slice(0, 2), slice(1, 3)))
        >>> x.tolist(), y.tolist()
        ([[0.25], [0.5]], [[0.5, 0.75]])
        """
        return tuple(np.ix_(*(self.axis(axis, nodes) for axis, nodes in enumerate(block))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.box)}, n={self.n})"


def uncertainty(mesh: Mesh, precision: float = 0.0) -> float:
    """Return the distance, in cells, within which a point cannot be told from a node.

    `precision` is the relative error of the point's coordinates. Far from the origin it is taken
    relative to the box's size, and only the rounding of double precision grows with the distance.
    """
    reach, side = float(np.abs(mesh.box).max()), mesh.n * mesh.h
    length = reach if reach <= _NEAR_ORIGIN * side else side
    return max(precision * length / mesh.h, min(COORDINATE_ERROR * reach / mesh.h, 0.01))


def mesh_of_version_0_1(mesh: Mesh) -> Mesh:
    """Return a mesh with the nodes that version 0.1.0 gave to the same box and n.

    Far from the origin, it could count one more layer, on the box's upper side. The box is widened
    by h to hold that layer, so that what was stored can be read whole.
    """
    box = [
        (lower, upper + mesh.h * (_interval_count((upper - lower) / mesh.h, 0.0) > count + 1))
        for (lower, upper), count in zip(mesh.box, mesh.shape, strict=True)
    ]
    return mesh if tuple(box) == mesh.box else Mesh(box, mesh.n)


def format_coordinate(x: float, size: float, digits: int = 6) -> str:
    """Format x for a message, with `digits` significant digits relative to the length `size`.

    If |x| exceeds `size`, one more digit is printed for each factor of 10, up to 16 in all.
    """
    leading = math.floor(math.log10(abs(x) / size)) if 0 < size < abs(x) < math.inf else 0
    return f"{x:.{min(digits + leading, 16)}g}"


def shape_of(block: Block) -> tuple[int, ...]:
    """Return the number of nodes that a block has along each axis."""
    return tuple(len(range(nodes.start, nodes.stop, nodes.step or 1)) for nodes in block)


def cache_blocks(shape: tuple[int, ...], items: int) -> Iterator[Block]:
    """Yield slices that cut an array of this shape into pieces of at most `items` entries."""
    row = math.prod(shape[1:])
    if row <= items:
        step = items // row
        rest = tuple(slice(0, count) for count in shape[1:])
        for start in range(0, shape[0], step):
            yield (slice(start, min(start + step, shape[0])), *rest)
    else:
        for index in range(shape[0]):
            for rest in cache_blocks(shape[1:], items):
                yield (slice(index, index + 1), *rest)


def shift_block(piece: Block, block: Block) -> Block:
    """Convert `piece` from indices within `block` to indices of the whole array."""
    pairs = zip(piece, block, strict=True)
    return tuple(slice(b.start + p.start, b.start + p.stop) for p, b in pairs)


def node_indices(flat: Array, block: Block, dtype: type = int) -> Array:
    """Turn flat indices into a block into the nodes' indices in the whole grid, as [axis, node]."""
    corner = [[nodes.start] for nodes in block]
    return np.add(np.unravel_index(flat, shape_of(block)), corner, dtype=dtype)


def grow_block(block: Block, nodes: int) -> Block:
    """Extend a block by this many nodes on every side, even beyond the grid."""
    return tuple(slice(axis.start - nodes, axis.stop + nodes) for axis in block)


def overlap(block: Block, other: Block) -> Block:
    """Return the intersection of two blocks, in indices counted from the first one's corner."""
    slices = []
    for a, b in zip(block, other, strict=True):
        start, stop = max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start
        slices.append(slice(start, max(start, stop)))
    return tuple(slices)


def format_shape(shape: Sequence[int]) -> str:
    """Format a shape for a message, such as "63 x 63"."""
    return " x ".join(map(str, shape))


def _interval_count(ratio: float, error: float) -> int:
    """Round side/h up to a whole number of intervals, unless it is whole but for its error."""
    nearest = round(ratio)
    is_whole = math.isclose(ratio, nearest, rel_tol=1e-11, abs_tol=error)
    return nearest if is_whole else math.ceil(ratio)


def _checked_box(box: Box) -> tuple[tuple[float, float], ...]:
    """Return a user's box as pairs of floats, or refuse one that is malformed or empty."""
    try:
        pairs = [(lower, upper) for lower, upper in box]
    except (TypeError, ValueError):
        pairs = []
    if not 1 <= len(pairs) <= 3:
        raise InputError(
            f"box must hold one [lower, upper] pair for each of 1 to 3 axes, such as "
            f"[[-1, 1], [-1, 1]], not {box!r}."
        )
    edges = tuple((require_number("box", a), require_number("box", b)) for a, b in pairs)
    for name, (lower, upper) in zip(AXES, edges, strict=False):
        if not 0 < upper - lower < math.inf:
            raise InputError(
                f"The box is empty: {name} runs from {lower:g} to {upper:g}. "
                "Give each axis as [lower, upper] with lower < upper."
            )
    return edges


def cache_blocked(*blocks: Array) -> Iterator[list[Array]]:
    """Yield matching views of arrays of one shape, piece by piece.

    The pieces are small enough to stay in cache from one NumPy operation to the next.
    """
    for piece in cache_blocks(blocks[0].shape, CACHE_BLOCK_ITEMS):
        yield [block[piece] for block in blocks]
