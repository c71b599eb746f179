"""A checksum of a distributed field that does not depend on the decomposition.

    checksum = Σ_k scramble(bits_k + SPLITMIX_INCREMENT·(k + 1))  mod 2^64

Here k is a node's index in the whole array, in C order, and bits_k is its value's bit pattern. The
sum can be taken in any order, and the term in k exposes values that have changed places.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import Array, cache_blocks, shift_block
from fraclap_mpi.grid.noise import SPLITMIX_INCREMENT, splitmix_finaliser

_CACHED_ITEMS = 2**15  # so many values are hashed at a time, and their temporaries stay in cache


def field_checksum(grid: DistributedMesh, block: Array) -> int:
    """Return the checksum of the field of which this rank holds `block`. Collective."""
    total = 0
    strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)]
    for piece in cache_blocks(grid.local_shape, _CACHED_ITEMS):
        nodes = shift_block(piece, grid.local_slices)
        indices = np.ix_(*(np.arange(n.start, n.stop, dtype=np.uint64) for n in nodes))
        offsets = (
            i * np.uint64(step) * SPLITMIX_INCREMENT
            for i, step in zip(indices, strides, strict=True)
        )
        salts = sum(offsets, SPLITMIX_INCREMENT)  # SPLITMIX_INCREMENT·(k + 1)
        values = block[piece]
        total += int(splitmix_finaliser(values.real.view(np.uint64) + salts).sum())
        if np.iscomplexobj(values):  # as if the imaginary parts followed the real ones
            salts += np.uint64(grid.size * int(SPLITMIX_INCREMENT) % 2**64)
            total += int(splitmix_finaliser(values.imag.view(np.uint64) + salts).sum())
    return int(grid.comm.allreduce(total)) % 2**64
