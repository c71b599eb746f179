"""The boundary correction on a box or an ellipsoid: a diagonal D, exact for one known solution.

Solutions behave like dist^(α/2) at the boundary. For a φ that does so and has
(−Δ)^(α/2) φ = 1, the choice D = (1 − Aφ)/φ gives (A + D)φ = 1 at every node.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.geometry.shapes import Ellipsoid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import LEAST_REACH, DuoZhangStencil, gauss_legendre
from fraclap_mpi.operator.toeplitz import Product

# Offsets up to this are summed across the other axes. Beyond it, two asymptotic terms serve.
_SUMMED_OFFSETS = 48
# For a short-ranged kernel: the factor on D at a distance from the boundary, in cells.
Decay = Callable[[Array], Array]


def correction(
    domain: Domain, stencil: DuoZhangStencil, apply: Product, decay: Decay | None
) -> Array:
    """Return the boundary correction's diagonal D on a box or an ellipsoid. Collective.

    The result is this rank's block, with zeros outside the domain.

    `apply` is the product with A for the plain kernel. A box takes the sum of its slabs' D,
    each times `decay`.
    """
    grid = domain.grid
    diagonal = np.zeros(grid.local_shape)
    if domain.ellipsoid is None:
        line = line_stencil(stencil, max(grid.shape)) * grid.h**-stencil.alpha
        for axis, (x, (lower, upper)) in enumerate(zip(grid.coordinates, grid.box, strict=True)):
            term = _slab_correction(grid, axis, line, stencil.alpha).reshape(x.shape)
            diagonal += term * (decay(np.minimum(x - lower, upper - x) / grid.h) if decay else 1)
    else:
        assert domain.inside is not None
        depth = domain.apply_mask(domain.ellipsoid.depth(grid.coordinates))
        profile = depth ** (stencil.alpha / 2) / _profile_constant(domain.ellipsoid, stencil.alpha)
        np.divide(1 - apply(profile), profile, out=diagonal, where=domain.inside)
    return diagonal


def _profile_constant(ellipsoid: Ellipsoid, alpha: float) -> float:
    """Return the constant value of (−Δ)^s (1 − Σ x_a²/r_a²)₊^s inside, with s = α/2.

    Along any direction ω the profile is a 1D one, so the unit ball's constant,
    4^s·Γ(1 + s)·Γ(d/2 + s)/Γ(d/2), is multiplied by the mean of (Σ ω_a²/r_a²)^s.
    """
    s, d = alpha / 2, len(ellipsoid.radii)
    angle, weight = gauss_legendre(200, math.pi / 2)
    squares, weights = np.array([ellipsoid.radii[0] ** -2.0]), np.ones(1)
    for lower_dimension, radius in enumerate(ellipsoid.radii[1:]):  # a polar angle for each
        squares = (np.outer(squares, np.sin(angle) ** 2) + (np.cos(angle) / radius) ** 2).ravel()
        weights = np.outer(weights, weight * np.sin(angle) ** lower_dimension).ravel()
    mean = float(np.average(squares**s, weights=weights))
    return 4**s * math.gamma(1 + s) * math.gamma(d / 2 + s) / math.gamma(d / 2) * mean


def _slab_correction(grid: Grid, axis: int, line: Array, alpha: float) -> Array:
    """Return the boundary correction's diagonal for the slab a < x < b between two faces.

    It makes the scheme exact for the solution ((x − a)(b − x))^(α/2)/Γ(1 + α).
    """
    x, (lower, upper) = grid.axis(axis), grid.box[axis]
    profile = ((x - lower) * (upper - x)) ** (alpha / 2) / math.gamma(1 + alpha)
    circulant = np.r_[line[: len(x)], 0, line[len(x) - 1 : 0 : -1]]
    product = np.fft.irfft(np.fft.rfft(circulant) * np.fft.rfft(profile, len(circulant)))
    return ((1 - product[: len(x)]) / profile)[grid.local_slices[axis]]


def line_stencil(stencil: DuoZhangStencil, count: int) -> Array:
    """Return the stencil summed over all other axes, for the offsets 0 … count − 1.

    It is the 1D stencil that acts on a function of one coordinate alone.
    """
    from scipy.special import erfc, zeta

    d = stencil.ndim
    if stencil.is_classical:
        return np.r_[2.0, -1.0, np.zeros(count)][:count]
    far_terms = stencil.far_terms
    # ∫ |m|^(−d−a) over the other axes = π^((d−1)/2)·Γ((1 + a)/2)/Γ((d + a)/2) · j^(−1−a)
    line_terms = [
        (size * math.pi ** ((d - 1) / 2) * math.gamma((1 + a) / 2) / math.gamma((d + a) / 2), a)
        for size, a in far_terms
    ]
    offsets = np.arange(1.0, max(count, _SUMMED_OFFSETS + 1))
    line = np.sum([size * offsets ** (-1 - a) for size, a in line_terms], axis=0)
    near = stencil.block((slice(1, _SUMMED_OFFSETS + 1), *[slice(0, LEAST_REACH)] * (d - 1)))
    if d == 1:
        line[:_SUMMED_OFFSETS] = near
    else:
        # Within a smooth window, the true entries' sum replaces the asymptotic form's integral.
        def window(radius: Array) -> Array:
            return erfc((radius - 2 * LEAST_REACH / 3) / 5) / 2

        across = np.ix_(*[np.arange(LEAST_REACH)] * (d - 1))
        mirrored = math.prod(np.where(m > 0, 2, 1) for m in across)
        windowed = near * mirrored * window(np.sqrt(sum(m**2 for m in across)))
        radius, weight = gauss_legendre(200, LEAST_REACH)
        ring = weight * window(radius) * (2 if d == 2 else 2 * math.pi * radius)
        distance = np.hypot(offsets[:_SUMMED_OFFSETS, None], radius)
        integral = np.sum([size * distance ** (-d - a) for size, a in far_terms], axis=0) @ ring
        line[:_SUMMED_OFFSETS] += windowed.reshape(_SUMMED_OFFSETS, -1).sum(axis=1) - integral
    # The diagonal entry follows from the row sum, so that h^(−α) does not magnify the errors above.
    tail = sum(size * zeta(1 + a, len(offsets) + 1) for size, a in line_terms)
    return np.r_[stencil.row_sum - 2 * (line.sum() + tail), line][:count]
