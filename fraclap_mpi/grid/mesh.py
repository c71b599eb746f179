"""The nodes of a box: geometry alone, with no MPI and no array of the grid's size."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fraclap_mpi.errors import InputError, require_integer, require_number

Array = np.ndarray
Block = tuple[slice, ...]
AXES = "xyz"


class Mesh:
    """Nodes at lower + i·h, i = 1 … ceil(side/h) − 1, where h = (longest side)/n.

    >>> Mesh([(0, 1), (0, 0.3)], n=10).shape
    (9, 2)
    """

    def __init__(self, box: Sequence[Sequence[float]], n: int) -> None:
        self.box = _checked_box(box)
        self.n = require_integer("n", n, least=2)
        if self.n > 2**40:
            raise InputError(f"n = {self.n:.3g} cannot fit in any machine's memory. Lower it.")
        self.ndim = len(self.box)
        sides = [upper - lower for lower, upper in self.box]
        self.h = max(sides) / self.n
        self.shape = tuple(_intervals(side / self.h) - 1 for side in sides)
        self.size = math.prod(self.shape)
        covered = zip(self.shape, sides, strict=True)
        self.fills_box = all(math.isclose((count + 1) * self.h, side) for count, side in covered)
        if min(self.shape) < 1:
            raise InputError(
                f"The box is empty: its {AXES[sides.index(min(sides))]} side holds no node at "
                f"n = {self.n}. Raise n above {max(sides) / min(sides):.6g}."
            )

    def axis(self, axis: int, nodes: slice = slice(None)) -> Array:
        """The coordinates of the nodes along one axis."""
        return self.box[axis][0] + self.h * (1 + np.arange(*nodes.indices(self.shape[axis])))

    def coordinates_of(self, block: Block) -> tuple[Array, ...]:
        """x, y, z of a block of nodes, shaped to broadcast against each other."""
        return tuple(np.ix_(*(self.axis(axis, nodes) for axis, nodes in enumerate(block))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.box)}, n={self.n})"


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(len(range(nodes.start, nodes.stop, nodes.step or 1)) for nodes in block)


def cache_blocks(shape: tuple[int, ...], items: int) -> Iterator[Block]:
    """Cut an array into consecutive blocks of at most `items` entries."""
    row = math.prod(shape[1:])
    if row <= items:
        rest, step = tuple(slice(0, count) for count in shape[1:]), items // row
        for start in range(0, shape[0], step):
            yield (slice(start, min(start + step, shape[0])), *rest)
    else:
        for index in range(shape[0]):
            for rest in cache_blocks(shape[1:], items):
                yield (slice(index, index + 1), *rest)


def shift_block(piece: Block, block: Block) -> Block:
    """Where a piece of a block lies in the whole array."""
    pairs = zip(piece, block, strict=True)
    return tuple(slice(b.start + p.start, b.start + p.stop) for p, b in pairs)


def grow_block(block: Block, nodes: int) -> Block:
    return tuple(slice(axis.start - nodes, axis.stop + nodes) for axis in block)


def overlap(block: Block, other: Block) -> Block:
    """Where the nodes that two blocks share lie within the first."""
    spans = (
        (max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(block, other, strict=True)
    )
    return tuple(slice(start, max(start, stop)) for start, stop in spans)


def format_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _intervals(ratio: float) -> int:
    nearest = round(ratio)
    return nearest if math.isclose(ratio, nearest, rel_tol=1e-11) else math.ceil(ratio)


def _checked_box(box: Sequence[Sequence[float]]) -> tuple[tuple[float, float], ...]:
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


# On smaller pieces, NumPy's calls cost more than the cache saves.
CACHE_BLOCK_ITEMS = 2**17


def cache_blocked(*blocks: Array) -> Iterator[list[Array]]:
    """The same piece of each block, which stays in cache from one operation to the next."""
    for piece in cache_blocks(blocks[0].shape, CACHE_BLOCK_ITEMS):
        yield [block[piece] for block in blocks]
