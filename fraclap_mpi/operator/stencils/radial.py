"""Integrals of a radial function over the parts of cells and blocks that lie within a sphere.

All come from W(c), the integral over the corner ξ ≥ c: a block's is the alternating sum of W at
its vertices. Its solid angle at each radius has a closed form, so one quadrature is left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import gauss_legendre

# Of the sphere's part in the positive orthant, by the number of axes.
_ORTHANT = {1: 1.0, 2: math.pi / 2, 3: math.pi / 2}


@dataclass(frozen=True)
class RadialPower:
    """|ξ|^power·exp(−rate·|ξ|) up to `radius`, and 0 beyond it.

    >>> area = RadialPower(ndim=2, power=0, rate=0, radius=1).over_origin_cell()
    >>> round(4 * area, 12) == round(math.pi, 12)
    True
    """

    ndim: int
    power: float
    rate: float
    radius: float

    def __call__(self, r: Array) -> Array:
        return np.asarray(r**self.power * np.exp(-self.rate * r))

    def over_cut_cells(self, corners: Array) -> Array:
        """For unit cells that the sphere cuts, by their lower corners [cell, axis]."""
        steps, signs = self._vertices()
        vertices = np.sort(corners[:, None] + steps, axis=-1).reshape(-1, self.ndim)
        distinct, places = np.unique(vertices, axis=0, return_inverse=True)
        return np.asarray(self._corners(distinct, 32)[places].reshape(-1, len(signs)) @ signs)

    def over_origin_cell(self) -> float:
        from scipy.special import gammainc

        near, (steps, signs) = self._up_to(math.sqrt(self.ndim)), self._vertices()
        q, fading = self.power + self.ndim, self.rate * near.radius
        ball = near.radius**q / q
        if fading > 1e-17:
            ball = math.gamma(q) * gammainc(q, fading) * self.rate**-q
        return float(_ORTHANT[self.ndim] * ball + near._corners(steps[1:], 64) @ signs[1:])

    def beyond_block(self, extent: Sequence[int]) -> float:
        """Over the positive orthant, without the block from the origin to `extent`."""
        near, (steps, signs) = self._up_to(math.hypot(*extent)), self._vertices()
        between = -near._corners(steps[1:] * extent, 200) @ signs[1:]
        return float(between + _ORTHANT[self.ndim] * self._outwards_from(near.radius))

    def _outwards_from(self, start: float) -> float:
        """∫ r^(d−1)·f(r) dr, for a power that decays."""
        q = self.power + self.ndim
        if not self.rate:
            return float(start**q * math.expm1(q * math.log(self.radius / start)) / q)
        span = min(math.log(self.radius), math.log(45) - math.log(self.rate)) - math.log(start)
        panels, (nodes, weights) = max(math.ceil(2 * span), 1), gauss_legendre(16)
        logs = math.log(start) + (np.arange(panels)[:, None] + nodes) * max(span, 0) / panels
        values = np.exp(q * logs - np.exp(logs + math.log(self.rate)))
        return float((values @ weights).sum() * max(span, 0) / panels)

    def _up_to(self, radius: float) -> RadialPower:
        return replace(self, radius=min(self.radius, radius))

    def _vertices(self) -> tuple[Array, Array]:
        steps = np.array(list(itertools.product((0, 1), repeat=self.ndim)))
        return steps, (-1.0) ** steps.sum(axis=1)

    def _corners(self, corners: Array, points: int) -> Array:
        """W, with r = |c|·(radius/|c|)^(s²), which smooths the solid angle's roots at r = |c|."""
        result, distance = np.zeros(len(corners)), np.linalg.norm(corners, axis=1)
        within = distance < self.radius
        c, start = corners[within].T.astype(float), distance[within]
        span = np.log(self.radius / start)
        for s, weight in zip(*gauss_legendre(points), strict=True):
            r = start * np.exp(span * s**2)
            result[within] += weight * 2 * s * span * r**self.ndim * self(r) * _solid_angle(c, r)
        return result


def _solid_angle(c: Array, r: Array) -> Array:
    """Of the sphere's part with ξ ≥ c. In 3D it is a triangle of arcs, by Gauss and Bonnet."""
    if len(c) == 1:
        return np.ones_like(r)
    if len(c) == 2:
        return np.asarray(math.pi / 2 - np.arcsin(np.minimum(c / r, 1)).sum(axis=0))
    total = -math.pi * (1 + c.sum(axis=0) / (2 * r))
    for x, y in itertools.combinations(c, 2):
        z = np.sqrt(np.maximum(r**2 - x**2 - y**2, 0))
        total += np.arctan2(r * z, x * y) + (x * np.arctan2(y, z) + y * np.arctan2(x, z)) / r
    return np.asarray(total)
