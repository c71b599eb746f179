"""Tables of the boundary layer at a flat boundary, by the signed distance t from it, in cells.

The profile φ solves L φ = 0 for t > 0, and is 0 outside. It is t₊^s with s = α/2, times a factor
if the kernel is tempered or truncated. The tables hold g, which is φ smoothed over about a cell,
and E, the stencil applied to g.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.boundary import short_range
from fraclap_mpi.operator.boundary.closed_form import line_stencil
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil, gauss_legendre
from fraclap_mpi.operator.stencils.tempered import TemperedStencil

# g − φ reaches so many cells outside the domain.
MARGIN = 5
# The tables run from t = −MARGIN to DEPTH, with _ENTRIES entries in each cell.
DEPTH, _ENTRIES = 48, 64
_COUNT = (MARGIN + DEPTH + 1) * _ENTRIES
_WIDTH = 1.1  # σ of the Gaussian that smooths φ into g, in cells
# E sums the stencil over offsets up to this, and integrates the rest.
_REACH = 2**10
# `_window` is 0 from this offset on.
_WINDOW_REACH = 36


class TableLookup:
    """Linear interpolation at the distances t, in any of the half-space tables."""

    def __init__(self, t: Array) -> None:
        position = (t.clip(-MARGIN, DEPTH) + MARGIN) * _ENTRIES
        self._left = position.astype(np.intp)
        self._fraction = position - self._left

    def __call__(self, table: Array) -> Array:
        return np.asarray(table.take(self._left) + self._fraction * np.diff(table).take(self._left))


@dataclass
class HalfSpaceTables:
    """The functions of the signed distance t that the correction needs."""

    profile: Callable[[Array], Array]  # φ
    smooth: Array  # g
    response: Array  # E
    anisotropy: Array  # what E gains for each unit of Σ n_a⁴ − 1, where n is the normal


def tables_for(stencil: DuoZhangStencil) -> HalfSpaceTables:
    """Tabulate the boundary layer of a stencil's kernel."""
    if isinstance(stencil, TemperedStencil):
        return _short_range_tables(stencil)
    return _plain_tables(stencil.ndim, stencil.alpha, stencil.gamma)


@functools.lru_cache(maxsize=8)
def _plain_tables(ndim: int, alpha: float, gamma: float) -> HalfSpaceTables:
    """Tabulate the boundary layer of the fractional Laplacian."""
    stencil, s = DuoZhangStencil(ndim, alpha, gamma, n=2**12), alpha / 2
    t, smooth = _smoothed_profile(s, np.ones_like)
    line = line_stencil(stencil, _REACH + 1)
    line[0] -= stencil.row_sum
    # Beyond the reach R, ℓ_j = ℓ_R·(R/j)^(1+α) and g = φ. So the rest of the sum is a multiple of
    # ∫ (t + j)^s·j^(−1−α) dj from J on, which the binomial series in t/J gives.
    start, terms = _REACH + 0.5, np.arange(12)
    binomials = np.cumprod(np.r_[1, (s - terms[:-1]) / terms[1:]])
    series = np.polyval((binomials / (s + terms))[::-1], t[:_COUNT] / start)
    response = _response(line, smooth) + line[-1] * _REACH ** (1 + alpha) * start**-s * series
    anisotropy = _anisotropy(_windowed_plane(stencil), t, smooth)
    return HalfSpaceTables(lambda t: np.maximum(t, 0) ** s, smooth[:_COUNT], response, anisotropy)


def _short_range_tables(stencil: TemperedStencil) -> HalfSpaceTables:
    """Tabulate the boundary layer of a tempered or truncated kernel."""
    s, factor = stencil.alpha / 2, short_range.profile_factor(stencil)

    def profile(t: Array) -> Array:
        return np.asarray(np.maximum(t, 0) ** s * factor(t))

    t, smooth = _smoothed_profile(s, factor)
    plane = _windowed_plane(stencil)
    line = short_range.far_line_stencil(stencil, np.arange(1.0, _REACH + 1), _window)
    line[:_WINDOW_REACH] += plane.sum(axis=1)[_WINDOW_REACH + 1 :]
    response = _response(np.r_[-2 * line.sum(), line], smooth)
    start = _REACH + 0.5
    if (span := math.log(short_range.extent(stencil) / start)) > 0:
        logs, weights = gauss_legendre(160, span)
        offsets = start * np.exp(logs)
        weights = weights * offsets * short_range.far_line_stencil(stencil, offsets, _window)
        response += (profile(t[:_COUNT, None] + offsets) - 2 * smooth[:_COUNT, None]) @ weights
    return HalfSpaceTables(profile, smooth[:_COUNT], response, _anisotropy(plane, t, smooth))


def _smoothed_profile(s: float, factor: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return distances t, and g = (1 − σ²/2·d²/dt²)(N_σ ∗ φ) there, for φ = factor(t)·t₊^s.

    N_σ is the Gaussian of width σ. g comes from quadrature near the boundary, and from the
    smoothing kernel's moments further in.
    """
    t = np.arange(-MARGIN * _ENTRIES, (DEPTH + _REACH + 1) * _ENTRIES) / _ENTRIES
    near, far = t[t < 16], t[t >= 16]
    root, weight = gauss_legendre(160, 28**0.25)  # x = root⁴ smooths the singularity at 0
    z = (near[:, None] - root**4) / _WIDTH
    kernel = np.exp(-(z**2) / 2) * (3 - z**2) / (2 * _WIDTH * math.sqrt(2 * math.pi))
    by_quadrature = kernel @ (4 * weight * root ** (3 + 4 * s) * factor(root**4))
    moments = ((0, 1), (4, -(_WIDTH**4) / 8), (6, -(_WIDTH**6) / 24), (8, -(_WIDTH**8) / 128))
    terms = (m * math.prod(s - j for j in range(k)) * far ** (s - k) for k, m in moments)
    return t, np.r_[by_quadrature, sum(terms) * factor(far)]


def _response(line: Array, smooth: Array) -> Array:
    """Tabulate Σ ℓ_j·g(t + j) over |j| ≤ `_REACH`, for the 1D stencil ℓ = `line`."""
    cells = np.vstack([np.zeros((_REACH, _ENTRIES)), smooth.reshape(-1, _ENTRIES)])
    both_ways = np.r_[line[:0:-1], line]
    return np.transpose([np.correlate(column, both_ways) for column in cells.T]).ravel()


def _window(radius: Array) -> Array:
    """Evaluate the smooth cut-off beyond which the stencil is isotropic, and has its far form."""
    return np.asarray(np.exp(-((radius / 22) ** 8)))


def _windowed_plane(stencil: DuoZhangStencil) -> Array:
    """Return the stencil times `_window`, summed over z, as [x, y] for offsets of both signs."""
    block = (slice(0, _WINDOW_REACH + 1),) * stencil.ndim
    entries = stencil.block(block) * _window(np.sqrt(sum(m**2 for m in np.ogrid[block])))
    mirrored = abs(np.arange(-_WINDOW_REACH, _WINDOW_REACH + 1))
    if stencil.ndim == 1:
        return np.asarray(entries[mirrored, None])
    plane = entries if stencil.ndim == 2 else 2 * entries.sum(axis=2) - entries[..., 0]
    return np.asarray(plane[np.ix_(mirrored, mirrored)])


def _anisotropy(plane: Array, t: Array, smooth: Array) -> Array:
    """Tabulate how E, the stencil applied to a flat boundary's profile, varies with the normal n.

    The table holds E's derivative by Σ n_a⁴. It is twice the difference between E for a normal
    along an axis and E for a face diagonal, where Σ n_a⁴ = ½.
    """
    if plane.shape[1] == 1:
        return np.zeros(_COUNT)
    reach = _WINDOW_REACH
    m = np.arange(-reach, reach + 1)
    diagonals = np.bincount((m[:, None] + m).ravel() + 2 * reach, plane.ravel())
    shifts = np.r_[m, np.arange(-2 * reach, 2 * reach + 1) / math.sqrt(2)]
    values = np.interp(t[:_COUNT, None] + shifts, t, smooth)
    return np.asarray(2 * values @ np.r_[plane.sum(axis=1), -diagonals])
