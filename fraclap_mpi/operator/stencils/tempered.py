"""Duo and Zhang's stencil for the kernel times exp(−λ|ξ|), cut off at the horizon |ξ| = δ.

Both factors go into the cell integrals of `duo_zhang.py`, as in their arXiv 1808.02615. Lengths
here are in cells.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array, Block, cache_blocks
from fraclap_mpi.operator.stencils import duo_zhang
from fraclap_mpi.operator.stencils.duo_zhang import LEAST_REACH, CellIntegrals, DuoZhangStencil
from fraclap_mpi.operator.stencils.radial import RadialPower

# The diagonal entry sums the cells up to n, as the plain stencil's does. For a thin box, that sum
# would cost more than the solve. So each axis is summed over this many cells, or four times the
# box's width if that is more, and the rest is integrated.
_LEAST_SUMMED = 128


class TemperedStencil(DuoZhangStencil):
    """The finite-difference weights for a tempered or truncated kernel, with α < 2.

    Making one is collective, since the ranks divide the diagonal entry's sum among them.
    """

    is_classical = False

    def __init__(
        self, grid: Grid, alpha: float, gamma: float, tempering: float, horizon: float | None
    ) -> None:
        ndim = self.ndim = grid.ndim
        self.alpha, self.gamma = alpha, gamma
        self.tempering, self.horizon = tempering * grid.h, (horizon or math.inf) / grid.h
        self.power = gamma - ndim - alpha
        self.constant = duo_zhang.kernel_constant(ndim, alpha)
        # Far away, the mean over a node's cells adds a sixth of the Laplacian.
        p, rate = self.power, self.tempering
        terms = (1 + rate**2 / 6, -rate * (2 * p + ndim - 1) / 6, p * (p + ndim - 2) / 6)
        self.far_terms = [(-self.constant * term, alpha + k) for k, term in enumerate(terms)]
        weight = RadialPower(ndim, p, rate, self.horizon)
        self._cells: _TruncatedCells = _TruncatedCells(weight, reach=max(grid.n, LEAST_REACH))
        self._origin_cell = weight.over_origin_cell()
        self.diagonal = self.constant * self._diagonal_sum(grid)

    def plane_integral_ratio(self, distances: Array) -> Array:
        """Return the ratio of this kernel's integral over a plane to the plain kernel's.

        There is one plane at each of the `distances` from the origin.
        """
        tabulated = np.geomspace(0.01, 1e7, 1000)
        angles = (np.arange(200) + 0.5) * math.pi / 400 * (self.ndim > 1)
        weights = np.cos(angles) ** self.alpha * np.sin(angles) ** max(self.ndim - 2, 0)
        r = tabulated[:, None] / np.cos(angles)
        ratios = (np.exp(-self.tempering * r) * (r < self.horizon)) @ weights / weights.sum()
        return np.asarray(np.interp(distances, tabulated, ratios))

    def _diagonal_sum(self, grid: Grid) -> float:
        """Return the stencil's diagonal entry divided by the kernel's constant. Collective.

        It is Σ_m T_m/|m|^γ + 2^d·R: summed over a block, and integrated beyond it.
        """
        d, reach = self.ndim, min(grid.n, self.horizon + 1, 2 + 45 / (self.tempering or 1e-99))
        extent = tuple(int(min(reach, max(4 * count + 4, _LEAST_SUMMED))) for count in grid.shape)
        total = 0.0
        blocks = cache_blocks(extent, 2**18)
        for cells in itertools.islice(blocks, grid.comm.rank, None, grid.comm.size):
            nodes = tuple(slice(axis.start, axis.stop + 1) for axis in cells)
            inverse = np.ones([axis.stop - axis.start for axis in nodes])
            duo_zhang.divide_by_distance(inverse, nodes, self.gamma)
            total += 2**d * float(np.vdot(self._cells.block(cells), _neighbour_means(inverse)))
        origin = sum(math.comb(d, ones) * self._origin_weight(ones) for ones in range(1, d + 1))
        kernel = RadialPower(d, -d - self.alpha, self.tempering, self.horizon)
        return float(grid.comm.allreduce(total) + origin + 2**d * kernel.beyond_block(extent))


class _TruncatedCells(CellIntegrals):
    """The integrals I_k of a `RadialPower` over unit cells, with 0 for the origin's cell."""

    def __init__(self, weight: RadialPower, reach: int) -> None:
        self._weight = weight
        super().__init__(weight.ndim, weight.power, reach, weight.rate)
        self.at_origin = 0.0
        self._table = self._along_axis(np.arange(1))

    def block(self, cells: Block) -> Array:
        """Return the radial function's integral over each unit cell of a block."""
        return self._integrals([np.arange(axis.start, axis.stop) for axis in cells])

    def means_around_nodes(self, nodes: Block) -> Array:
        cells = [np.arange(axis.start - 1, axis.stop).clip(min=0) for axis in nodes]
        return _neighbour_means(self._integrals(cells))

    def _integrals(self, axes: list[Array]) -> Array:
        """Integrate the radial function over each cell of the tensor product of `axes`."""
        weight = self._weight
        if (needed := max(axis[-1] for axis in axes) + 1) > len(self._table):
            more = self._along_axis(np.arange(len(self._table), needed))
            self._table = np.concatenate([self._table, more])
        integrals = duo_zhang.separable_sum(self._weights, [self._table[axis] for axis in axes])
        if weight.radius < math.hypot(*(axis[-1] + 1 for axis in axes)):
            near, far = (sum(np.ix_(*((k + s) ** 2.0 for k in axes))) for s in (0, 1))
            integrals[far > weight.radius**2] = 0
            cut = np.nonzero((near > 0) & (near < weight.radius**2) & (far > weight.radius**2))
            corners = np.transpose([axis[index] for axis, index in zip(axes, cut, strict=True)])
            integrals[cut] = weight.over_cut_cells(corners)
        integrals[np.ix_(*(axis == 0 for axis in axes))] = 0
        return integrals

    def _along_axis(self, cells: Array) -> Array:
        if self._weight.ndim > 1:
            return super()._along_axis(cells)
        rule = zip(*duo_zhang.gauss_legendre(14), strict=True)
        return np.asarray(sum(w * self._weight(cells[:, None] + x) for x, w in rule))


def _neighbour_means(values: Array) -> Array:
    """Return the mean of every 2 × … × 2 neighbours, which is one value fewer along each axis."""
    for axis in range(values.ndim):
        before = (slice(None),) * axis
        values = values[(*before, slice(1, None))] + values[(*before, slice(-1))]
    return np.multiply(values, 0.5**values.ndim, out=values)
