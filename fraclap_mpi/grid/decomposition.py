"""The domain decomposition: which rank holds which block of nodes.

*Slabs* cut the grid along x, and *pencils* cut a 3D grid along x and y. Nothing here uses MPI, so a
run can be planned for any number of ranks. Where a function takes `machines`, that gives each
rank's machine as a number, and by default all ranks are on one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fraclap_mpi.errors import InputError, require_choice
from fraclap_mpi.grid.mesh import Block, format_shape, shape_of
from fraclap_mpi.grid.placement import fields_between_machines, place_ranks

DECOMPOSITION_KINDS = ("auto", "slab", "pencil")
# Pencils send up to three times the bytes of slabs, so a slab layout is preferred even if its
# imbalance is larger by this factor.
_SLAB_ALLOWANCE = 1.25
# Pencils that send less between machines are preferred even if their imbalance is larger by up to
# this factor.
_NETWORK_ALLOWANCE = 1.25
# The C kernel fills its vectors with frequencies along z, and works on some while others travel.
# Slabs do both badly if there are at least _MANY_SLABS of them, each with fewer than
# _LEAST_FREQUENCIES frequencies. On several machines, pencils are then tried instead.
_MANY_SLABS, _LEAST_FREQUENCIES = 32, 32


def balanced_slice(count: int, parts: int, index: int) -> slice:
    """Return part `index` of `count` items that are split into nearly equal consecutive parts.

    The longer parts come first, as in mpi4py-fft.
    """
    size, longer = divmod(count, parts)
    start = index * size + min(index, longer)
    return slice(start, start + size + (index < longer))


@dataclass(frozen=True)
class Decomposition:
    """A division of an array into blocks, one for each rank.

    Attributes
    ----------
    shape : tuple of int
        The shape of the whole array.
    parts : tuple of int
        The number of blocks along each axis. The last axis is never cut.
    placement : tuple of int
        The rank that holds each block, with the blocks in C order. If it is empty, rank k holds
        block k. Rank 0 always holds the first block, and no block is larger than that.
    """

    shape: tuple[int, ...]
    parts: tuple[int, ...]
    placement: tuple[int, ...] = field(default=(), repr=False)

    @property
    def ranks(self) -> int:
        """The number of ranks that hold a block."""
        return math.prod(self.parts)

    @property
    def kind(self) -> str:
        """The layout's name: "pencil" if y is cut, and otherwise "slab"."""
        return "pencil" if math.prod(self.parts[1:]) > 1 else "slab"

    @property
    def imbalance(self) -> float:
        """The size of the largest block divided by the mean size."""
        cuts = zip(self.shape, self.parts, strict=True)
        return math.prod(math.ceil(count / parts) * parts / count for count, parts in cuts)

    @cached_property
    def owners(self) -> np.ndarray:
        """The rank that holds each block, as an array of the shape `parts`."""
        return np.reshape(self.placement or np.arange(self.ranks), self.parts)

    @cached_property
    def _places(self) -> np.ndarray:
        """The number of each rank's block, in C order."""
        return np.argsort(self.owners, axis=None)

    def position(self, rank: int) -> tuple[int, ...]:
        """Return a rank's index along each axis of the process grid."""
        place = self._places[rank] if self.placement else rank
        return tuple(int(index) for index in np.unravel_index(place, self.parts))

    def block(self, rank: int) -> Block:
        """Return the range of nodes that a rank holds, as a slice for each axis."""
        return tuple(map(balanced_slice, self.shape, self.parts, self.position(rank)))

    def local_shape(self, rank: int) -> tuple[int, ...]:
        """Return the shape of a rank's block, which is all zeros for a rank beyond the last."""
        return shape_of(self.block(rank)) if rank < self.ranks else (0,) * len(self.shape)

    def axis_gathered_after(self, axis: int) -> int | None:
        """Return the axis that a transpose makes local after the FFT along `axis`, or None.

        The transpose distributes the frequencies of `axis` instead. The FFTs go along z, y and x.
        Pencils gather y after z, and x after y. Slabs in 3D gather x right after z, when FFTW's
        padding has doubled the data only once, unless there are more slabs than nodes along z.
        """
        if len(self.shape) == 3 and self.parts[1] == 1 and self.parts[0] <= self.shape[2]:
            cut = 0 if axis == 2 else -1  # −1 stands for no axis
        else:
            cut = axis - 1
        return cut if cut >= 0 and self.parts[cut] > 1 else None

    def is_feasible(self) -> bool:
        """Tell whether every rank has a non-empty block at every stage of a distributed FFT."""
        for axis, count in enumerate(self.shape):
            gathered = self.axis_gathered_after(axis)
            if self.parts[axis] > count or (gathered is not None and self.parts[gathered] > count):
                return False
        return True

    def traffic_between_machines(self, machines: Sequence[int]) -> Fraction:
        """Return how many fields' worth of data one product sends between these machines."""
        return fields_between_machines(self.parts, np.take(machines, self.owners))


def decompose(
    shape: tuple[int, ...], ranks: int, kind: str = "auto", machines: Sequence[int] = ()
) -> Decomposition:
    """Return the best decomposition of this kind, or raise an error with rank counts that work."""
    kind = require_choice("decomposition", kind, DECOMPOSITION_KINDS)
    if best := best_decomposition(shape, ranks, kind, machines):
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


def decompose_on_most_ranks(
    shape: tuple[int, ...], most: int, machines: Sequence[int] = ()
) -> Decomposition:
    """Return the best decomposition on ranks 0 to r − 1, for the largest feasible r ≤ `most`."""
    splits = (best_decomposition(shape, r, "auto", machines[:r]) for r in range(most, 0, -1))
    return next(filter(None, splits))


def best_decomposition(
    shape: tuple[int, ...], ranks: int, kind: str, machines: Sequence[int] = ()
) -> Decomposition | None:
    """Return the feasible decomposition on exactly `ranks` ranks that costs least, or None."""
    if len(shape) == 1:
        return Decomposition(shape, (1,)) if ranks == 1 else None
    layouts = [(ranks,) + (1,) * (len(shape) - 1)]
    if len(shape) == 3 and kind != "slab":
        divisors = (p for p in range(2, min(ranks, shape[1]) + 1) if ranks % p == 0)
        layouts += [(ranks // p, p, 1) for p in divisors]

    def cost(candidate: Decomposition) -> tuple[int, int, int]:
        """Order layouts by how well they match `kind`, then by balance, then by squareness."""
        slab = candidate.kind == "slab"
        # If pencils are asked for, cutting x and y is best, then y alone, and slabs come last.
        mismatch = 2 if slab else int(candidate.parts[0] == 1)
        # Among layouts within 5 % in balance, the squarest sends the fewest messages.
        imbalance = round(20 * candidate.imbalance / (_SLAB_ALLOWANCE if slab else 1))
        return (mismatch if kind == "pencil" else 0), imbalance, sum(candidate.parts)

    candidates = (Decomposition(shape, parts) for parts in layouts)
    feasible = sorted(filter(Decomposition.is_feasible, candidates), key=cost)
    best = feasible[0] if feasible else None
    pencils = [split for split in feasible if split.kind == "pencil"]
    if best is None or not pencils or len(set(machines)) <= 1:
        return best
    if best.kind == "pencil":
        return _fitted_to_machines(pencils, machines, best)
    # Slabs have a single exchange, among all ranks, so it does not matter which rank has which.
    if ranks >= _MANY_SLABS and shape[2] < _LEAST_FREQUENCIES * ranks:
        fitted = _fitted_to_machines(pencils, machines, best)
        if fitted.traffic_between_machines(machines) <= best.traffic_between_machines(machines):
            return fitted
    return best


def _fitted_to_machines(
    pencils: list[Decomposition], machines: Sequence[int], unfitted: Decomposition
) -> Decomposition:
    """Place the ranks in each process grid, and return the one that sends least between machines.

    `unfitted` is the best decomposition for a single machine. It is returned if none of the
    `pencils` is nearly as well balanced.
    """

    def imbalance(split: Decomposition) -> float:
        """The larger of two imbalances: of the blocks, and of the pairs of frequencies along z."""
        twos, peers = math.ceil(split.shape[2] / 2), split.parts[split.axis_gathered_after(2) or 0]
        return max(split.imbalance, math.ceil(twos / peers) * peers / twos)

    def cost(split: Decomposition) -> tuple[Fraction, bool, int, int]:
        """Order the layouts by their traffic between machines.

        Ties go to one that is cut along x, then to the better balanced, and then to the one with
        fewer cuts along y, which has fewer and larger messages.
        """
        along_x, along_y, _ = split.parts
        return (
            split.traffic_between_machines(machines),
            along_x == 1,
            round(20 * imbalance(split)),
            along_y,
        )

    balanced = (s for s in pencils if imbalance(s) <= _NETWORK_ALLOWANCE * imbalance(unfitted))
    placed = (replace(split, placement=place_ranks(split.parts, machines)) for split in balanced)
    return min(placed, key=cost, default=unfitted)
