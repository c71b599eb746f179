"""What no matvec on one rank can beat: its arithmetic alone, and its memory traffic alone."""

import math

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import as_strided

from benchmarks.timing import Task
from fraclap_mpi.transforms.compiled import axis, library
from fraclap_mpi.transforms.planning import aligned


def in_cache(ndim: int, n: int, _comm: MPI.Comm) -> Task:
    """As many transforms of the same length, all on one line."""
    width = library.widths()[0]
    along, lanes = axis.Axis(n - 1, False, float, width), width // 8
    line = aligned((1, 1, n - 1, 2, lanes), float)
    symbol = aligned((1, 1, along.length, 1, lanes), float)
    line[...], symbol[...] = 1, 1 / along.length
    # Each axis has twice the real lines of the one before, and a line of pairs is two of them.
    count = (2**ndim - 1) * n ** (ndim - 1) // (2 * lanes)
    repeated = [
        as_strided(a, (1, count, *a.shape[2:]), (0, 0, *a.strides[2:])) for a in (line, symbol)
    ]
    return along.lines(axis.ROUND_TRIP, repeated[:1], repeated[1:])


def moving_bytes(ndim: int, n: int, _comm: MPI.Comm) -> Task:
    """Source, target and symbol move once, and the tiles, of twice their size, four times."""
    source, target = np.ones((2, math.ceil((3 + 2 * 4) / 2 * n**ndim)))
    return lambda: np.copyto(target, source)
