"""A field's checksum, Σ scramble(bits + GOLDEN·(position + 1)) mod 2^64, on any decomposition."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, Block, cache_blocks, shift_block
from fraclap_mpi.grid.noise import GOLDEN, scramble

_CACHED_ITEMS = 2**15


def share(grid: DistributedMesh, read: Callable[[Block], Array]) -> int:
    """This rank's terms. `read` gives pieces of its block."""
    total = 0
    strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)]
    for piece in cache_blocks(grid.local_shape, _CACHED_ITEMS):
        nodes = shift_block(piece, grid.local_slices)
        indices = np.ix_(*(np.arange(n.start, n.stop, dtype=np.uint64) for n in nodes))
        offsets = (i * np.uint64(step) * GOLDEN for i, step in zip(indices, strides, strict=True))
        values, places = read(piece), sum(offsets, GOLDEN)
        total += int(scramble(values.real.view(np.uint64) + places).sum())
        if np.iscomplexobj(values):  # as if the imaginary parts followed the real ones
            places += np.uint64(grid.size * int(GOLDEN) % 2**64)
            total += int(scramble(values.imag.view(np.uint64) + places).sum())
    return total


def total(grid: DistributedMesh, own_share: int) -> int:
    """Collective."""
    return int(grid.comm.allreduce(own_share)) % 2**64
