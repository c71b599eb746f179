"""Compresses Duo and Zhang's stencil by interpolating it, to round-off, away from the origin.

Along each axis, t_m is an analytic function of log m in the strip |Im log m| < π/2, whatever the
other components of m are. So it is evaluated only at the first few m and at Chebyshev points in
log m, some 50 to 100 in all. The samples and the interpolation matrices make a Tucker tensor.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.transforms.tucker import TuckerTensor

# The offsets below this are all sampled.
_NEAR = 16
# The interpolation error falls by the factor exp(−_DECAY) from the size of the entries at _NEAR.
_DECAY = 35


def compress(stencil: DuoZhangStencil, shape: tuple[int, ...], scale: float) -> TuckerTensor:
    """Return `scale` times the stencil's entries for all offsets below `shape`."""
    samples = [_sample_offsets(count) for count in shape]
    core = stencil.far_entries(samples)
    corner = tuple(slice(0, min(count, 2)) for count in shape)
    core[corner] = stencil.block(corner)
    core *= scale
    matrices = {count: _interpolation_matrix(count) for count in set(shape)}
    return TuckerTensor(core, [matrices[count] for count in shape])


def compressed_size(shape: tuple[int, ...]) -> int:
    """Count the numbers that `compress` returns for this shape."""
    ranks = [len(_sample_offsets(count)) for count in shape]
    return math.prod(ranks) + sum(rank * count for rank, count in zip(ranks, shape, strict=True))


def _sample_offsets(count: int) -> Array:
    """Return the offsets at which an axis of `count` nodes is sampled, in increasing order."""
    if count > 2 * _NEAR:
        half = math.log((count - 1) / _NEAR) / 2
        # Each further point divides the error by ρ, the parameter of the largest Bernstein ellipse
        # in the strip of analyticity. The asinh is ln ρ.
        points = math.ceil(_DECAY / math.asinh(math.pi / 2 / half))
        if _NEAR + points < count:
            far = _NEAR * np.exp(half * (1 - np.cos(np.linspace(0, math.pi, points))))
            return np.concatenate([np.arange(_NEAR), far])
    return np.arange(count, dtype=float)


def _interpolation_matrix(count: int) -> Array:
    """Return the matrix [m, sample] that interpolates from the samples to all offsets m < count."""
    samples = _sample_offsets(count)
    matrix = np.eye(count, len(samples))
    if len(samples) == count:
        return matrix
    # The barycentric formula for Chebyshev points of the second kind (Berrut and Trefethen, 2004).
    far, terms = samples[_NEAR:], matrix[_NEAR:, _NEAR:]
    weights = (-1.0) ** np.arange(len(far))
    weights[[0, -1]] /= 2
    np.log(np.divide.outer(np.arange(_NEAR, count), far, out=terms), out=terms)
    terms[terms == 0] = 1e-100  # an offset that is a sample
    np.divide(weights, terms, out=terms)
    terms /= terms.sum(axis=1, keepdims=True)
    return matrix
