"""Approximates a sine transform of any length m from that of a longer, fast length M.

This is the non-uniform FFT of Dutt and Rokhlin (1993), with a Kaiser–Bessel window φ whose Fourier
transform is φ̂:

    Σ_j x_j·sin(πjk/m) ≈ Σ_l φ(kM/m − l)·Y_l,   Y_l = Σ_j x_j·sin(πjl/M)/φ̂(πj/M).

A few l suffice for each k. The error is near 1e-3, which a preconditioner does not notice.
Simply padding the grid to M intervals would move its boundary, and can double the iterations.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The window's width, which is the number of frequencies l that each k is interpolated from.
WIDTH = 6
_LEAST_OVERSAMPLING = 1.25  # M/m


def least_length(length: int) -> int:
    """Return the least length M from which a sine transform of this length is interpolated."""
    return math.ceil(_LEAST_OVERSAMPLING * length)


def weights(length: int, longer: int) -> tuple[Array, Array, Array]:
    """Return the factors 1/φ̂ by j, and as arrays [k, WIDTH] the frequencies l and their weights.

    Both j and k run from 0 to `length` − 1. The frequencies lie in 0 ≤ l < `longer`, and the
    weight of l = 0 is zero.

    >>> factors, nearest, values = weights(97, 128)
    >>> j = np.arange(97)
    >>> found = (values * np.sin(np.pi * nearest / 128 * 40) * factors[40]).sum(axis=1)
    >>> bool(abs(found - np.sin(np.pi * j / 97 * 40)).max() < 2e-3)
    True
    """
    indices, half = np.arange(length), WIDTH / 2
    # The shape parameter of Beatty, Nishimura and Pauly (2005).
    beta = math.pi * math.sqrt((WIDTH * (1 - length / (2 * longer))) ** 2 - 0.8)
    peak = np.i0(beta)
    root = np.sqrt(beta**2 - (half * math.pi * indices / longer) ** 2)
    factors = np.where(indices > 0, peak * root / (WIDTH * np.sinh(root)), 0.0)
    centres = indices[:, None] * longer / length
    nearest = np.ceil(centres - half).astype(int) + np.arange(WIDTH)
    window = np.i0(beta * np.sqrt(np.maximum(1 - ((centres - nearest) / half) ** 2, 0))) / peak
    window[0] = 0
    # Y is odd about l = 0 and about l = M, where it vanishes.
    signs = np.sign(nearest) * np.sign(longer - nearest)
    mirrored = longer - np.abs(longer - np.abs(nearest))
    return factors, mirrored % longer, window * signs
