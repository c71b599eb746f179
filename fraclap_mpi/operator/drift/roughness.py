"""Finds where a flow changes too abruptly for the differences of high order."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array

# The relative second differences of b at which the roughness is 0 and 1. They are those of sine
# waves with about 11 and 8 nodes per wavelength.
_SMOOTH, _ROUGH = 0.3, 0.6


def roughness(b: Neighbours, inside: Neighbours) -> Array:
    """Return a weight at each node, from 0 where b is smooth along an axis to 1 where it jumps.

    It follows the second difference of b, relative to the largest |b| at the three nodes.
    """
    size = np.maximum(np.maximum(abs(b[-1]), abs(b[1])), abs(b[0]))
    bend = abs(b[-1] - 2 * b[0] + b[1]) * (inside[-1] & inside[0] & inside[1])
    ratio = np.divide(bend, size, out=bend, where=size > 0)
    return np.asarray(np.clip((ratio - _SMOOTH) / (_ROUGH - _SMOOTH), 0, 1))
