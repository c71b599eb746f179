"""The boundary correction on any domain, from the signed distance t to its boundary, in cells.

In a half-space, φ = t₊^s has (−Δ)^s φ = 0, with s = α/2. Split φ into a smooth g and a remainder
that decays within a few cells. Then Aφ = Ag − A(g − φ). As g is smooth, Ag ≈ h^(−α)·E(t), the
tabulated value for a flat boundary. A(g − φ) is computed by one FFT product on the actual domain.
So (A + D)φ = 0 for

    D = (A(g − φ) − h^(−α)·E) / φ.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.geometry import distance, thin_features
from fraclap_mpi.geometry.facets import Faceted
from fraclap_mpi.geometry.thin_features import thinnest_between_crossings, thinnest_between_nodes
from fraclap_mpi.grid.mesh import Array, cache_blocks
from fraclap_mpi.operator.boundary.closed_form import line_stencil
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil, gauss_legendre
from fraclap_mpi.operator.toeplitz import Product
from fraclap_mpi.parallel.mpi import MPI

# g − φ reaches so many cells outside the domain.
MARGIN = 5
_WIDTH = 1.1  # σ of the Gaussian that smooths φ into g, in cells
# The tables run from t = −MARGIN to _DEPTH, with _ENTRIES entries in each cell.
_DEPTH, _ENTRIES = 48, 64
# A node's distance counts as at least this, so that D stays finite.
_LEAST_DISTANCE = 1e-7
_CACHE_BLOCK = 2**14


class SignedDistance:
    """The distance to the boundary in cells, positive inside the domain. Collective.

    `distances` and the mask `inside` lie on the grid of `padding`, which has a margin if the domain
    comes near the box. With `warn`, a part or a gap that is too thin for the grid gets a warning.
    """

    def __init__(self, domain: Domain, warn: bool = True) -> None:
        grid, crossings = domain.grid, domain.crossings.steep()
        inner = tuple(slice(MARGIN - 1, count - MARGIN) for count in grid.shape)
        is_near_edge = grid.comm.allreduce(not crossings.within(inner).all(), MPI.LOR)
        self.padding = padding = PaddedGrid(grid, MARGIN if is_near_edge else 0)
        padded, margin = padding.grid, padding.margin
        near = distance.exchange_crossings(grid.comm, crossings, padded.decomposition, margin)
        self.inside = padding.to_padded(domain.mask)
        self.measures = distance.distances_to_boundary(padded, self.inside, near)
        self.distances = self.measures.distances
        if warn and not isinstance(domain.shape, Faceted):  # facets are checked elsewhere
            near.points -= margin
            is_far = padding.from_padded(self.distances > 3)
            hidden = thinnest_between_nodes(grid, domain.mask, is_far, domain.contains)
            thin_features.warn_if_too_thin(grid, thinnest_between_crossings(near), hidden)
        np.maximum(self.distances, _LEAST_DISTANCE, out=self.distances)
        np.negative(self.distances, out=self.distances, where=~self.inside)


def correction(
    domain: Domain, signed: SignedDistance, stencil: DuoZhangStencil, apply: Product
) -> Array:
    """Return the boundary correction's diagonal on this rank's block, 0 outside. Collective.

    `apply` is the product with A on the signed distance's padded grid.
    """
    tables = _half_space_tables(stencil.ndim, stencil.alpha, stencil.gamma)
    t, s, unit = signed.distances, stencil.alpha / 2, domain.grid.h**-stencil.alpha
    result = np.empty_like(t)
    for piece in cache_blocks(t.shape, _CACHE_BLOCK):
        depth = t[piece]
        remainder = _TableLookup(depth)(tables.smooth) - np.maximum(depth, 0) ** s
        result[piece] = remainder * ((depth > -MARGIN) & (depth < _DEPTH))
    result = apply(result)
    for piece in cache_blocks(t.shape, _CACHE_BLOCK):
        depth = np.abs(t[piece])
        lookup, profile = _TableLookup(depth), depth**s
        # The stencil is not quite isotropic, and the table is for a normal along an axis.
        response = lookup(tables.response)
        # `tilts` is Σ n_a⁴ − 1 for the normal n, which is 0 along an axis.
        response += signed.measures.tilts[piece] * lookup(tables.anisotropy)
        # Beyond the table, E decays like t^(−2−s).
        response *= np.minimum(_DEPTH ** (2 + s) / (depth * depth * profile), 1)
        result[piece] = (result[piece] - unit * response) / profile * signed.inside[piece]
    return signed.padding.from_padded(result)


class _TableLookup:
    """Linear interpolation at the distances t, in any of the half-space tables."""

    def __init__(self, t: Array) -> None:
        position = (t.clip(-MARGIN, _DEPTH) + MARGIN) * _ENTRIES
        self._left = position.astype(np.intp)
        self._fraction = position - self._left

    def __call__(self, table: Array) -> Array:
        return np.asarray(table.take(self._left) + self._fraction * np.diff(table).take(self._left))


@dataclass
class _HalfSpaceTables:
    """The functions of the signed distance t that the correction needs, tabulated."""

    smooth: Array  # g
    response: Array  # E
    anisotropy: Array  # what E gains for each unit of Σ n_a⁴ − 1, where n is the normal


@functools.lru_cache(maxsize=8)
def _half_space_tables(ndim: int, alpha: float, gamma: float) -> _HalfSpaceTables:
    """Tabulate the smoothed boundary profile g ≈ t₊^(α/2), and E, the stencil applied to g.

    Both are functions of the signed distance t from a flat boundary.
    """
    stencil, s, reach = DuoZhangStencil(ndim, alpha, gamma, n=2**12), alpha / 2, 2**10
    t = np.arange(-MARGIN * _ENTRIES, (_DEPTH + reach + 1) * _ENTRIES) / _ENTRIES
    count = (MARGIN + _DEPTH + 1) * _ENTRIES
    smooth = _smoothed_power(t, s)
    # E(t) = Σ ℓ_j·g(t + j). Beyond `reach`, ℓ_j = ℓ_reach·(reach/j)^(1+α) and g = φ.
    line = line_stencil(stencil, reach + 1)
    line[0] -= stencil.row_sum
    cells = np.vstack([np.zeros((reach, _ENTRIES)), smooth.reshape(-1, _ENTRIES)])
    both_ways = np.r_[line[:0:-1], line]
    response = np.transpose([np.correlate(column, both_ways) for column in cells.T]).ravel()
    # ∫ (t + j)^s·j^(−1−α) dj from J on, by the binomial series in t/J
    start, terms = reach + 0.5, np.arange(12)
    binomials = np.cumprod(np.r_[1, (s - terms[:-1]) / terms[1:]])
    series = np.polyval((binomials / (s + terms))[::-1], t[:count] / start)
    response += line[-1] * reach ** (1 + alpha) * start**-s * series
    return _HalfSpaceTables(smooth[:count], response, _anisotropy(stencil, t, smooth, count))


def _smoothed_power(t: Array, s: float) -> Array:
    """Return g = (1 − σ²/2·d²/dt²)(N_σ ∗ t₊^s), where N_σ is the Gaussian of width σ.

    It comes from quadrature near the boundary, and from the smoothing kernel's moments further in.
    """
    near, far = t[t < 16], t[t >= 16]
    root, weight = gauss_legendre(160, 28**0.25)  # x = root⁴ smooths the singularity at 0
    z = (near[:, None] - root**4) / _WIDTH
    kernel = np.exp(-(z**2) / 2) * (3 - z**2) / (2 * _WIDTH * math.sqrt(2 * math.pi))
    moments = ((0, 1), (4, -(_WIDTH**4) / 8), (6, -(_WIDTH**6) / 24), (8, -(_WIDTH**8) / 128))
    terms = (m * math.prod(s - j for j in range(k)) * far ** (s - k) for k, m in moments)
    return np.asarray(np.r_[kernel @ (4 * weight * root ** (3 + 4 * s)), sum(terms)])


def _anisotropy(stencil: DuoZhangStencil, t: Array, smooth: Array, count: int) -> Array:
    """Tabulate how E, the stencil applied to a flat boundary's profile, varies with the normal n.

    The table holds E's derivative by Σ n_a⁴.

    It is twice the difference between E for a normal along an axis and E for a face diagonal,
    where Σ n_a⁴ = ½. The stencil's far part is isotropic, so a round window may cut it off.
    """
    if stencil.ndim == 1:
        return np.zeros(count)
    reach = 36
    block = (slice(0, reach + 1),) * stencil.ndim
    entries = stencil.block(block) * np.exp(-((sum(m**2 for m in np.ogrid[block]) / 22**2) ** 4))
    plane = entries if stencil.ndim == 2 else 2 * entries.sum(axis=2) - entries[..., 0]
    m = np.arange(-reach, reach + 1)
    plane = plane[np.ix_(abs(m), abs(m))]
    diagonals = np.bincount((m[:, None] + m).ravel() + 2 * reach, plane.ravel())
    shifts = np.r_[m, np.arange(-2 * reach, 2 * reach + 1) / math.sqrt(2)]
    values = np.interp(t[:count, None] + shifts, t, smooth)
    return np.asarray(2 * values @ np.r_[plane.sum(axis=1), -diagonals])
