"""Seeded noise that depends on a node's coordinates alone, and so not on the number of ranks."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.errors import require_integer
from fraclap_mpi.grid.mesh import Array

# SplitMix64's increment: 2^64 divided by the golden ratio.
SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def splitmix_finaliser(bits: Array) -> Array:
    """Mix 64-bit words in place, by the bijective finaliser of SplitMix64 (Steele, Lea, Flood)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def noise(*coordinates: Array, seed: int = 0) -> Array:
    """Return reproducible white noise, uniform in [−1, 1), at the given points.

    Each value is a hash of the seed and of the point's coordinates. Unlike a random number
    generator, it therefore gives the same field on any number of ranks, and on every call. In an
    expression, write ``noise(seed)``.

    Parameters
    ----------
    *coordinates : array_like
        The points' x, y and z, as far as they exist. They must broadcast together.
    seed : int, default 0
        A whole number of at least 0. Different seeds give independent values.

    Returns
    -------
    ndarray
        One value for each point.

    Raises
    ------
    InputError
        If the seed is negative or not whole.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> grid = fl.Grid([(0, 1), (0, 1)], n=32)
    >>> u = grid.field(lambda x, y: 0.1 * fl.noise(x, y, seed=7))
    >>> abs(u).max() <= 0.1, (u == grid.field("0.1 * noise(7)")).all()
    (True, True)
    """
    seed = require_integer("The seed", seed, least=0)
    bits = splitmix_finaliser(np.array([seed % 2**64], np.uint64))
    for axis in coordinates:
        coordinate_bits = np.asarray(axis, np.float64).view(np.uint64)
        bits = splitmix_finaliser((bits + SPLITMIX_INCREMENT) ^ coordinate_bits)
    return (bits >> np.uint64(11)) * 2.0**-52 - 1
