"""Integrals of a radial function over the parts of cells and blocks that lie within a sphere.

All come from W(c), the integral over the orthant ξ ≥ c with the corner c. The integral over a block
is the alternating sum of W at its vertices. The orthant's solid angle at each radius has a closed
form, so W takes only a quadrature in the radius.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import gauss_legendre

# The solid angle of the positive orthant, by the number of axes.
_ORTHANT = {1: 1.0, 2: math.pi / 2, 3: math.pi / 2}


@dataclass(frozen=True)
class RadialPower:
    """The radial function f = |ξ|^power·exp(−rate·|ξ|) up to `radius`, and 0 beyond it.

    >>> area = RadialPower(ndim=2, power=0, rate=0, radius=1).over_origin_cell()
    >>> round(4 * area, 12) == round(math.pi, 12)
    True
    """

    ndim: int
    power: float
    rate: float
    radius: float

    def __call__(self, r: Array) -> Array:
        """Evaluate the radial function at radii r, without the cut-off."""
        return np.asarray(r**self.power * np.exp(-self.rate * r))

    def over_cut_cells(self, corners: Array) -> Array:
        """Integrate the function over unit cells that the cut-off sphere passes through.

        `corners` holds their lower corners, as [cell, axis].
        """
        steps, signs = self._vertices()
        vertices = np.sort(corners[:, None] + steps, axis=-1).reshape(-1, self.ndim)
        distinct, places = np.unique(vertices, axis=0, return_inverse=True)
        return np.asarray(self._over_orthants(distinct, 32)[places].reshape(-1, len(signs)) @ signs)

    def over_origin_cell(self) -> float:
        """Integrate the function over the unit cell [0, 1]^d, in which it may be singular."""
        from scipy.special import gammainc

        near = self._truncated(math.sqrt(self.ndim))
        steps, signs = self._vertices()
        q, decay = self.power + self.ndim, self.rate * near.radius
        ball = near.radius**q / q
        if decay > 1e-17:
            ball = math.gamma(q) * gammainc(q, decay) * self.rate**-q
        return float(_ORTHANT[self.ndim] * ball + near._over_orthants(steps[1:], 64) @ signs[1:])

    def beyond_block(self, extent: Sequence[int]) -> float:
        """Integrate the function over the positive orthant, less the block from 0 to `extent`."""
        near = self._truncated(math.hypot(*extent))
        steps, signs = self._vertices()
        between = -near._over_orthants(steps[1:] * extent, 200) @ signs[1:]
        return float(between + _ORTHANT[self.ndim] * self._radial_tail(near.radius))

    def _radial_tail(self, start: float) -> float:
        """Integrate r^(d−1) times the function from `start` to the cut-off, if it decays."""
        q = self.power + self.ndim
        if not self.rate:
            return float(start**q * math.expm1(q * math.log(self.radius / start)) / q)
        span = min(math.log(self.radius), math.log(45) - math.log(self.rate)) - math.log(start)
        panels, (nodes, weights) = max(math.ceil(2 * span), 1), gauss_legendre(16)
        logs = math.log(start) + (np.arange(panels)[:, None] + nodes) * max(span, 0) / panels
        values = np.exp(q * logs - np.exp(logs + math.log(self.rate)))
        return float((values @ weights).sum() * max(span, 0) / panels)

    def _truncated(self, radius: float) -> RadialPower:
        """Return the same function, cut off at this radius at the latest."""
        return replace(self, radius=min(self.radius, radius))

    def _vertices(self) -> tuple[Array, Array]:
        """Return the unit cell's vertices, and their signs in the alternating sum."""
        steps = np.array(list(itertools.product((0, 1), repeat=self.ndim)))
        return steps, (-1.0) ** steps.sum(axis=1)

    def _over_orthants(self, corners: Array, points: int) -> Array:
        """Integrate the radial function over the orthant ξ ≥ c, for each corner c.

        `corners` is [corner, axis], and the Gauss rule in the radius has `points` points.

        The substitution r = |c|·(radius/|c|)^(s²) removes the solid angle's square-root singularity
        at r = |c|.
        """
        result, distance = np.zeros(len(corners)), np.linalg.norm(corners, axis=1)
        within = distance < self.radius
        c, start = corners[within].T.astype(float), distance[within]
        span = np.log(self.radius / start)
        for s, weight in zip(*gauss_legendre(points), strict=True):
            r = start * np.exp(span * s**2)
            result[within] += weight * 2 * s * span * r**self.ndim * self(r) * _solid_angle(c, r)
        return result


def _solid_angle(c: Array, r: Array) -> Array:
    """Return the solid angle of the part ξ ≥ c of the sphere of radius r.

    In 3D that part is a triangle of circular arcs, whose area the Gauss–Bonnet theorem gives.
    """
    if len(c) == 1:
        return np.ones_like(r)
    if len(c) == 2:
        return np.asarray(math.pi / 2 - np.arcsin(np.minimum(c / r, 1)).sum(axis=0))
    total = -math.pi * (1 + c.sum(axis=0) / (2 * r))
    for x, y in itertools.combinations(c, 2):
        z = np.sqrt(np.maximum(r**2 - x**2 - y**2, 0))
        total += np.arctan2(r * z, x * y) + (x * np.arctan2(y, z) + y * np.arctan2(x, z)) / r
    return np.asarray(total)
