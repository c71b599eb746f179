"""The boundary correction on any domain, from the signed distance t to its boundary, in cells.

In a half-space φ = t₊^s has (−Δ)^s φ = 0, with s = α/2. Split φ into a smooth g and a rest that
fades within a few cells. On g the scheme acts as it does in the half-space, where it gives E(t).
On the rest, one product tells what it does on this very boundary. So (A + D)φ = 0 for

    D = (A(g − φ) − h^(−α)·E) / φ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import PaddedGrid
from fraclap_mpi.geometry import distance, thin_features
from fraclap_mpi.geometry.facets import Faceted
from fraclap_mpi.grid.mesh import Array, cache_blocks
from fraclap_mpi.operator.boundary.closed_form import line_stencil
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil, gauss_legendre
from fraclap_mpi.parallel.mpi import MPI

# g − φ reaches this far outside the domain.
MARGIN = 5
_WIDTH = 1.1  # of the smoothing Gaussian
# The tables run from −MARGIN to _DEPTH, with so many entries a cell.
_DEPTH, _ENTRIES = 48, 64
# Nearer than this, a node is as good as on the boundary.
_LEAST_DISTANCE = 1e-7
_CACHED_ITEMS = 2**14


class SignedDistance:
    """The signed distance on the grid, widened if the domain is near the box. Collective."""

    def __init__(self, domain: Domain, warn: bool = True) -> None:
        grid, own = domain.grid, domain.crossings.steep()
        inner = tuple(slice(MARGIN - 1, count - MARGIN) for count in grid.shape)
        is_near_edge = grid.comm.allreduce(not own.within(inner).all(), MPI.LOR)
        self.padding = padding = PaddedGrid(grid, MARGIN * is_near_edge)
        wide = padding.grid
        near = distance.share_out(grid.comm, own, wide.decomposition, padding.margin)
        self.inside = padding.spread(domain.mask)
        self.measures = distance.measure(wide, self.inside, near)
        self.distances = self.measures.distances
        if warn and not isinstance(domain.shape, Faceted):  # which has been checked exactly
            near.points -= padding.margin
            is_far = padding.narrow(self.distances > 3)
            hidden = thin_features.hidden(grid, domain.mask, is_far, domain.contains)
            thin_features.warn(grid, thin_features.between(near), hidden)
        np.maximum(self.distances, _LEAST_DISTANCE, out=self.distances)
        np.negative(self.distances, out=self.distances, where=~self.inside)


def diagonal(
    domain: Domain,
    around: SignedDistance,
    stencil: DuoZhangStencil,
    apply: Callable[[Array], Array],
) -> Array:
    """D on this rank's block, and zero outside the domain. `apply` is A on the widened grid."""
    tables = _tables(stencil.ndim, stencil.alpha, stencil.gamma)
    t, s, unit = around.distances, stencil.alpha / 2, domain.grid.h**-stencil.alpha
    result = np.empty_like(t)
    for piece in cache_blocks(t.shape, _CACHED_ITEMS):
        depth = t[piece]
        rest = _Lookup(depth)(tables.smooth) - np.maximum(depth, 0) ** s
        result[piece] = rest * ((depth > -MARGIN) & (depth < _DEPTH))
    result = apply(result)
    for piece in cache_blocks(t.shape, _CACHED_ITEMS):
        depth = np.abs(t[piece])
        lookup, profile = _Lookup(depth), depth**s
        # The stencil is not quite isotropic, and the table is for a normal along an axis.
        image = lookup(tables.image) + around.measures.tilts[piece] * lookup(tables.tilted_image)
        image *= np.minimum(_DEPTH ** (2 + s) / (depth * depth * profile), 1)  # beyond the table
        result[piece] = (result[piece] - unit * image) / profile * around.inside[piece]
    return around.padding.narrow(result)


class _Lookup:
    """Linear interpolation in the tables."""

    def __init__(self, t: Array) -> None:
        position = (t.clip(-MARGIN, _DEPTH) + MARGIN) * _ENTRIES
        self._left = position.astype(np.intp)
        self._part = position - self._left

    def __call__(self, table: Array) -> Array:
        return np.asarray(table.take(self._left) + self._part * np.diff(table).take(self._left))


@dataclass
class _Tables:
    smooth: Array  # g
    image: Array  # E
    tilted_image: Array  # what E gains for each unit of Σ n_a⁴ − 1, where n is the normal


@functools.lru_cache(maxsize=8)
def _tables(ndim: int, alpha: float, gamma: float) -> _Tables:
    stencil, s, reach = DuoZhangStencil(ndim, alpha, gamma, n=2**12), alpha / 2, 2**10
    t = np.arange(-MARGIN * _ENTRIES, (_DEPTH + reach + 1) * _ENTRIES) / _ENTRIES
    count = (MARGIN + _DEPTH + 1) * _ENTRIES
    smooth = _smoothed_power(t, s)
    # E(t) = Σ ℓ_j·g(t + j). Beyond `reach`, ℓ_j = ℓ_reach·(reach/j)^(1+α) and g = φ.
    line = line_stencil(stencil, reach + 1)
    line[0] -= stencil.row_sum
    cells = np.vstack([np.zeros((reach, _ENTRIES)), smooth.reshape(-1, _ENTRIES)])
    both_ways = np.r_[line[:0:-1], line]
    image = np.transpose([np.correlate(column, both_ways) for column in cells.T]).ravel()
    # ∫ (t + j)^s·j^(−1−α) dj from J on, by the binomial series in t/J
    start, terms = reach + 0.5, np.arange(12)
    binomials = np.cumprod(np.r_[1, (s - terms[:-1]) / terms[1:]])
    series = np.polyval((binomials / (s + terms))[::-1], t[:count] / start)
    image += line[-1] * reach ** (1 + alpha) * start**-s * series
    return _Tables(smooth[:count], image, _tilted(stencil, t, smooth, count))


def _smoothed_power(t: Array, s: float) -> Array:
    """g = (1 − σ²/2·d²/dt²)(N_σ ∗ t₊^s), by quadrature, and further in by the kernel's moments."""
    near, far = t[t < 16], t[t >= 16]
    root, weight = gauss_legendre(160, 28**0.25)  # x = root⁴ smooths the singularity at 0
    z = (near[:, None] - root**4) / _WIDTH
    kernel = np.exp(-(z**2) / 2) * (3 - z**2) / (2 * _WIDTH * math.sqrt(2 * math.pi))
    moments = ((0, 1), (4, -(_WIDTH**4) / 8), (6, -(_WIDTH**6) / 24), (8, -(_WIDTH**8) / 128))
    terms = (m * math.prod(s - j for j in range(k)) * far ** (s - k) for k, m in moments)
    return np.asarray(np.r_[kernel @ (4 * weight * root ** (3 + 4 * s)), sum(terms)])


def _tilted(stencil: DuoZhangStencil, t: Array, smooth: Array, count: int) -> Array:
    """Twice E for a normal along an axis less E for a diagonal one, where Σ n_a⁴ − 1 = −½.

    The stencil's far part is the same in all directions, so a round window may cut it off.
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
