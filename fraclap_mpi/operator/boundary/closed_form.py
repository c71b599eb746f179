"""The boundary correction on a box or an ellipsoid: a diagonal D, exact for one boundary layer.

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

# Offsets up to this are summed across the other axes. Beyond it, two asymptotic terms serve.
_SUMMED_OFFSETS = 48
# From a distance to the boundary, in cells, to the share of D that is left there.
Fading = Callable[[Array], Array]


def boundary_diagonal(
    domain: Domain, stencil: DuoZhangStencil, apply: Callable[[Array], Array], fading: Fading | None
) -> Array:
    """D on this rank's block, and zero outside the domain. `apply` is the plain A."""
    grid = domain.grid
    diagonal = np.zeros(grid.local_shape)
    if domain.ellipsoid is None:
        line = line_stencil(stencil, max(grid.shape)) * grid.h**-stencil.alpha
        for axis, (x, (lower, upper)) in enumerate(zip(grid.coordinates, grid.box, strict=True)):
            term = _slab_term(grid, axis, line, stencil.alpha).reshape(x.shape)
            diagonal += term * (fading(np.minimum(x - lower, upper - x) / grid.h) if fading else 1)
    else:
        assert domain.inside is not None
        depth = domain.apply_mask(domain.ellipsoid.depth(grid.coordinates))
        profile = depth ** (stencil.alpha / 2) / _image_of_profile(domain.ellipsoid, stencil.alpha)
        np.divide(1 - apply(profile), profile, out=diagonal, where=domain.inside)
        if fading:
            diagonal *= fading(_rough_distance(domain.ellipsoid, grid) / grid.h)
    return diagonal


def _rough_distance(shape: Ellipsoid, grid: Grid) -> Array:
    """To the boundary. It is exact for a ball, and near the boundary of any ellipsoid."""
    radius = np.sqrt(np.maximum(1 - shape.depth(grid.coordinates), 1e-12))
    arms = zip(grid.coordinates, shape.center, shape.radii, strict=True)
    steepness = np.sqrt(sum(((x - c) / r**2) ** 2 for x, c, r in arms)) / radius
    return np.asarray((1 - radius) / np.maximum(steepness, 1 / max(shape.radii)))


def _image_of_profile(ellipsoid: Ellipsoid, alpha: float) -> float:
    """The constant (−Δ)^s (1 − Σ x_a²/r_a²)₊^s inside, with s = α/2.

    Along any direction ω the profile is a 1D one, so the unit ball's constant,
    4^s·Γ(1 + s)·Γ(d/2 + s)/Γ(d/2), is multiplied by the mean of (Σ ω_a²/r_a²)^s.
    """
    s, d = alpha / 2, len(ellipsoid.radii)
    angle, weight = gauss_legendre(200, math.pi / 2)
    squares, weights = np.array([ellipsoid.radii[0] ** -2.0]), np.ones(1)
    for lower_dimension, radius in enumerate(ellipsoid.radii[1:]):  # one polar angle an axis
        squares = (np.outer(squares, np.sin(angle) ** 2) + (np.cos(angle) / radius) ** 2).ravel()
        weights = np.outer(weights, weight * np.sin(angle) ** lower_dimension).ravel()
    mean = float(np.average(squares**s, weights=weights))
    return 4**s * math.gamma(1 + s) * math.gamma(d / 2 + s) / math.gamma(d / 2) * mean


def _slab_term(grid: Grid, axis: int, line: Array, alpha: float) -> Array:
    """D for the slab between two faces of the box, where φ = ((x − a)(b − x))^s / Γ(1 + α)."""
    x, (lower, upper) = grid.axis(axis), grid.box[axis]
    profile = ((x - lower) * (upper - x)) ** (alpha / 2) / math.gamma(1 + alpha)
    circulant = np.r_[line[: len(x)], 0, line[len(x) - 1 : 0 : -1]]
    product = np.fft.irfft(np.fft.rfft(circulant) * np.fft.rfft(profile, len(circulant)))
    return ((1 - product[: len(x)]) / profile)[grid.local_slices[axis]]


def line_stencil(stencil: DuoZhangStencil, count: int) -> Array:
    """The stencil summed over all other axes out to infinity, for offsets 0 … count − 1."""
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
        # Under a smooth window, trade the integral of the far form for the sum of true entries.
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
    # The centre follows from the row sum, so errors above are not multiplied by h^(−α).
    tail = sum(size * zeta(1 + a, len(offsets) + 1) for size, a in line_terms)
    return np.r_[stencil.row_sum - 2 * (line.sum() + tail), line][:count]
