"""Seeded noise that depends on the node alone, and so not on how the grid is cut."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.errors import require_integer
from fraclap_mpi.grid.mesh import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scramble(bits: Array) -> Array:
    """The one-to-one finaliser of SplitMix64 (Steele, Lea and Flood), in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def noise(*coordinates: Array, seed: int = 0) -> Array:
    """Independent values, uniform in [−1, 1): a hash of the seed and of x, y, z."""
    bits = scramble(np.array([require_integer("The seed", seed, least=0) % 2**64], np.uint64))
    for axis in coordinates:
        bits = scramble((bits + GOLDEN) ^ np.asarray(axis, np.float64).view(np.uint64))
    return (bits >> np.uint64(11)) * 2.0**-52 - 1
