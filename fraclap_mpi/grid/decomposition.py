"""Which rank holds which block. Plain arithmetic, so that it can plan for any rank count."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.errors import InputError, require_choice
from fraclap_mpi.grid.mesh import Block, format_shape, shape_of

KINDS = ("auto", "slab", "pencil")
# Pencils send up to three times the bytes of slabs, so slabs may be this much less even.
_SLAB_ALLOWANCE = 1.25


def even_share(count: int, parts: int, index: int) -> slice:
    """One of nearly equal runs of `count` items. The longer come first, as in mpi4py-fft."""
    size, longer = divmod(count, parts)
    start = index * size + min(index, longer)
    return slice(start, start + size + (index < longer))


@dataclass(frozen=True)
class Decomposition:
    """An array of `shape` cut into `parts` along each axis. The last axis is never cut."""

    shape: tuple[int, ...]
    parts: tuple[int, ...]

    @property
    def ranks(self) -> int:
        return math.prod(self.parts)

    @property
    def kind(self) -> str:
        return "pencil" if math.prod(self.parts[1:]) > 1 else "slab"

    @property
    def imbalance(self) -> float:
        """The largest block over the mean one."""
        cuts = zip(self.shape, self.parts, strict=True)
        return math.prod(math.ceil(count / parts) * parts / count for count, parts in cuts)

    def position(self, rank: int) -> tuple[int, ...]:
        return tuple(int(index) for index in np.unravel_index(rank, self.parts))

    def block(self, rank: int) -> Block:
        return tuple(map(even_share, self.shape, self.parts, self.position(rank)))

    def local_shape(self, rank: int) -> tuple[int, ...]:
        """Empty on a rank beyond the last."""
        return shape_of(self.block(rank)) if rank < self.ranks else (0,) * len(self.shape)

    def axis_gathered_after(self, axis: int) -> int | None:
        """The cut axis that the ranks make whole once `axis` is transformed, if any.

        They cut the frequencies of `axis` in its place. Slabs in 3D do so right after z, when
        padding has doubled the data, rather than after y, when it has doubled again.
        """
        if len(self.shape) == 3 and self.parts[1] == 1 and self.parts[0] <= self.shape[2]:
            cut = 0 if axis == 2 else -1
        else:
            cut = axis - 1
        return cut if cut >= 0 and self.parts[cut] > 1 else None

    def is_feasible(self) -> bool:
        """Whether every rank has a block at every stage of a transform."""
        for axis, count in enumerate(self.shape):
            gathered = self.axis_gathered_after(axis)
            if self.parts[axis] > count or (gathered is not None and self.parts[gathered] > count):
                return False
        return True


def decompose(shape: tuple[int, ...], ranks: int, kind: str = "auto") -> Decomposition:
    """The best decomposition of that kind, or an error that names rank counts that work."""
    kind = require_choice("decomposition", kind, KINDS)
    if best := best_decomposition(shape, ranks, kind):
        return best
    if len(shape) == 1:
        raise InputError(f"A 1D grid runs on one rank, not {ranks}. Start it without mpirun.")
    start = min(ranks, shape[0] * (shape[1] if len(shape) == 3 and kind != "slab" else 1))
    fewer = (count for count in range(start, 0, -1) if best_decomposition(shape, count, kind))
    counts = ", ".join(map(str, itertools.islice(fewer, 4)))
    pencils = ', decomposition = "pencil"' if best_decomposition(shape, ranks, "pencil") else ""
    raise InputError(
        f"{ranks} ranks are more than a grid of {format_shape(shape)} nodes can take with "
        f"decomposition '{kind}'. Use fewer ranks (the nearest counts that work: {counts})"
        f"{pencils} or a larger n."
    )


def on_most_ranks(shape: tuple[int, ...], most: int) -> Decomposition:
    """On as many ranks as the shape takes, up to a limit."""
    return next(filter(None, (best_decomposition(shape, r, "auto") for r in range(most, 0, -1))))


def best_decomposition(shape: tuple[int, ...], ranks: int, kind: str) -> Decomposition | None:
    if len(shape) == 1:
        return Decomposition(shape, (1,)) if ranks == 1 else None
    layouts = [(ranks,) + (1,) * (len(shape) - 1)]
    if len(shape) == 3 and kind != "slab":
        divisors = (p for p in range(2, min(ranks, shape[1]) + 1) if ranks % p == 0)
        layouts += [(ranks // p, p, 1) for p in divisors]

    def cost(candidate: Decomposition) -> tuple[int, int, int]:
        slab = candidate.kind == "slab"
        unlike_pencils = slab + (candidate.parts[0] == 1 or slab) if kind == "pencil" else 0
        # Among layouts within 5 % in balance, the squarest sends the fewest messages.
        uneven = round(20 * candidate.imbalance / (_SLAB_ALLOWANCE if slab else 1))
        return unlike_pencils, uneven, sum(candidate.parts)

    candidates = (Decomposition(shape, parts) for parts in layouts)
    return min(filter(Decomposition.is_feasible, candidates), key=cost, default=None)
