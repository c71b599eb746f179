"""Which rank takes which place in a process grid, given the machine that each rank runs on.

The process grid is the array of the grid's blocks. A product in pencils has two transposes. After
the FFT along z, the data is as large as two fields, and the ranks in each line along y exchange it.
After the FFT along y it is as large as four, and the ranks in each line along x exchange it. So
each line of ranks along x should lie on one machine.

Throughout, `machines` gives each rank's machine as a number. Nothing here uses MPI.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

# The fields that pencils exchange along x and along y in one product, there and back.
_PENCIL_FIELDS = (8, 4)
_SLAB_FIELDS = 4


def place_ranks(parts: tuple[int, ...], machines: Sequence[int]) -> tuple[int, ...]:
    """Return the rank at each place of the process grid `parts`, in C order.

    Each machine fills as many whole lines along x as it can, and the ranks that are left over share
    the other lines. Rank 0 keeps the first place.

    >>> place_ranks((2, 2, 1), machines=[0, 0, 1, 1])
    (0, 2, 1, 3)
    """
    length = parts[0]
    ranks_by_machine: dict[int, list[int]] = {}
    for rank, machine in enumerate(machines):
        ranks_by_machine.setdefault(machine, []).append(rank)
    line_by_line, left_over = [], []
    for ranks in ranks_by_machine.values():
        whole = len(ranks) - len(ranks) % length
        line_by_line += ranks[:whole]
        left_over.append(ranks[whole:])
    for ranks in sorted(left_over, key=len, reverse=True):
        line_by_line += ranks
    lines = np.sort(np.reshape(line_by_line, (-1, length)))
    return tuple(lines[np.argsort(lines[:, 0])].T.ravel().tolist())


def fields_between_machines(parts: tuple[int, ...], machines: ArrayLike) -> Fraction:
    """Return how many fields' worth of data one product sends from one machine to another.

    Here `machines` is indexed by the places of the process grid, in C order, and not by rank. The
    blocks are taken to be equal.

    >>> print(fields_between_machines((2, 2, 1), [0, 0, 1, 1]))
    4
    >>> print(fields_between_machines((2, 2, 1), [0, 1, 0, 1]))
    2
    """
    places = np.reshape(machines, (parts[0], -1))
    if places.shape[1] == 1:
        return _SLAB_FIELDS * _off_machine_fraction(places.T)
    along_x, along_y = _PENCIL_FIELDS
    return along_x * _off_machine_fraction(places.T) + along_y * _off_machine_fraction(places)


def _off_machine_fraction(lines: np.ndarray) -> Fraction:
    """Return the fraction of the pairs within the rows of `lines` that are on different machines.

    A rank also makes a pair with itself, since it keeps a share of the data.
    """
    labels = lines + (lines.max() + 1) * np.arange(len(lines))[:, None]
    together = np.unique(labels, return_counts=True)[1]
    return 1 - Fraction(int(together @ together), lines.size * lines.shape[1])
