"""What data g beyond the box adds to the operator on the box's nodes.

Smooth windows w₀ ≤ w₁ ≤ … are 1 on the box, and fall to 0 over margins that double. The near part
w₀·g goes through the stencil, on a padded grid. Each *ring* (w_k − w_(k−1))·g keeps its distance
from the box, so its integral against the kernel is smooth there. That is computed by the
trapezoidal rule for a few Chebyshev points in the box, and interpolated to the nodes.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction, PaddedGrid, margin_for_far_field
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import double_exponential_rule, tempering_factor
from fraclap_mpi.operator.toeplitz import Product, ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors, global_max
from fraclap_mpi.parallel.mpi import MPI

_RINGS = 34  # they reach 10¹⁰ padding widths, and a geometric series stands for the rest
_POINTS_PER_MARGIN = {1: 512, 2: 64, 3: 18}  # along one axis, by the number of axes
# Factors on the spacing of three trapezoidal rules. They are in no ratio of small whole numbers to
# each other or to the box, so periodic data that is too fine for them is still sampled at all its
# phases, by some of the rules at least.
_SPACINGS = (0.9870, 0.9549, 0.9199)
# Data grows too fast if the rings' contributions shrink by no more than this factor each.
_SLOWEST_DECAY = 0.995
# Relative differences between two rules: one that calls for the third, and one for a warning.
_RULES_DISAGREE, _WARNING_THRESHOLD = 1e-5, 1e-3
_LONGEST_HORIZON = 2  # in units of the box's side


class FarFieldQuadrature:
    """Quadrature for the part of the operator's integral that lies beyond the box. Collective.

    `product_on` makes the product with `matrix` on a padded grid. Messages call the data `name`.
    """

    def __init__(
        self, matrix: ToeplitzMatrix, product_on: Callable[[Grid], Product], name: str
    ) -> None:
        self._grid, self._stencil = grid, stencil = matrix.grid, matrix.stencil
        self._coefficient, self._name = matrix.definition.coefficient, name
        if _LONGEST_HORIZON * grid.n < stencil.horizon < math.inf:
            raise InputError(
                f"horizon = {stencil.horizon * grid.h:g} is over {_LONGEST_HORIZON} times the "
                "box's side, which does not go with a formula in far_field or with a coefficient "
                "that varies. Lower the horizon, or leave it out."
            )
        margin = margin_for_far_field(grid.shape, stencil.least_margin, stencil.horizon)
        self._padding, self._margin = PaddedGrid(grid, margin), margin * grid.h
        self._product_on = product_on
        self._padded_product: Product | None = None
        axes = zip(grid.box, grid.shape, strict=True)
        self._edges = [(lower, lower + (count + 1) * grid.h) for (lower, _), count in axes]
        self._needs_all_rules: bool | None = None  # the first data decides
        self.warns = True

    def product(self, data: ExteriorFunction) -> Array:
        """Apply the operator to data that is given beyond the box, and return this rank's block."""
        padded, stencil = self._padding.grid, self._stencil
        near = self._padding.evaluate_in_margin(data, self._name)
        self._padded_product = self._padded_product or self._product_on(padded)
        if stencil.horizon < math.inf:  # the kernel reaches no further than the margin
            return self._padding.from_padded(self._padded_product(near))
        size = float(global_max(padded.comm, np.abs(near).max()))
        near *= math.prod(self._window(x, axis, 0) for axis, x in enumerate(padded.coordinates))
        near_part = self._padding.from_padded(self._padded_product(near))
        if not stencil.far_terms:
            return near_part
        rings = self._sum_of_rings(data, size)
        for axis, x in enumerate(self._grid.coordinates):
            rings = self._interpolate(rings, axis, x.ravel())
        return np.asarray(near_part + self._coefficient * rings)

    def release(self) -> None:
        """Free the operator on the padded grid, until it is needed again."""
        self._padded_product = None

    def _sum_of_rings(self, data: ExteriorFunction, size: float) -> Array:
        """Integrate kernel times data over all rings around the box, at Chebyshev points in it.

        `size` is the largest absolute value of the data near the box.

        One trapezoidal rule serves if a second agrees with it on the first data. Otherwise each
        ring takes the median of three rules, and a large spread gets one warning.
        """
        by_rule = [self._ring_integrals(data, _SPACINGS[0])]
        if self._needs_all_rules is False:
            return np.asarray(by_rule[0].sum(axis=0))
        by_rule.append(self._ring_integrals(data, _SPACINGS[1]))
        size *= (2 / min(np.ptp(self._grid.box, axis=1))) ** self._stencil.alpha
        size = max(size, np.abs(by_rule[0].sum(axis=0)).max())
        disagree = np.abs((by_rule[0] - by_rule[1]).sum(axis=0)).max() > _RULES_DISAGREE * size
        self._needs_all_rules = self._needs_all_rules or bool(disagree)
        if not self._needs_all_rules:
            return np.asarray(by_rule[0].sum(axis=0))
        low, middle, high = np.sort([*by_rule, self._ring_integrals(data, _SPACINGS[2])], axis=0)
        uncertainty = float(np.minimum(middle - low, high - middle).sum(axis=0).max())
        if uncertainty > _WARNING_THRESHOLD * size and self.warns and self._grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"{self._name} changes too quickly far from the box, so its part in the equation "
                f"is uncertain by about {uncertainty:.1g}, on any n. A larger box lessens that."
            )
        self.warns &= uncertainty <= _WARNING_THRESHOLD * size
        return np.asarray(middle.sum(axis=0))

    def _window(self, x: Array, axis: int, ring: int) -> Array:
        """Evaluate one axis's factor of a ring's smooth cut-off, which is 1 on the box."""
        from scipy.special import erfc

        lower, upper = self._edges[axis]
        depth = np.maximum(lower - x, x - upper) / (self._margin * 2**ring)
        return np.asarray((erfc(8 * depth.clip(0, 1) - 4) - erfc(4)) / (erfc(-4) - erfc(4)))

    def _chebyshev_points(self, axis: int, ring: int) -> Array:
        """Return Chebyshev points across the box: fewer for a farther ring, which is smoother."""
        lower, upper = self._edges[axis]
        count = math.ceil(7 + 8 * (upper - lower) / (self._margin * 2 ** (ring - 1)))
        return lower + (upper - lower) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2

    def _interpolate(self, values: Array, axis: int, x: Array) -> Array:
        """Interpolate along one axis, from Chebyshev points to the coordinates x."""
        (lower, upper), count = self._edges[axis], values.shape[axis]
        degrees = np.arange(count)
        # The discrete cosine transform from values to Chebyshev coefficients.
        analysis = np.cos(np.pi * np.outer(degrees, degrees + 0.5) / count) * 2 / count
        analysis[0] /= 2
        angles = np.arccos(np.clip(1 - 2 * (x - lower) / (upper - lower), -1, 1))
        matrix = np.cos(np.outer(angles, degrees)) @ analysis
        return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)

    def _ring_integrals(self, data: ExteriorFunction, spacing: float) -> Array:
        """Integrate each ring by one trapezoidal rule, and refuse data that grows too fast.

        The result is [ring, *point], at the first ring's Chebyshev points. Its last row stands for
        all that lies beyond the rings.
        """
        grid, alpha = self._grid, self._stencil.alpha
        shape = [len(self._chebyshev_points(axis, 1)) for axis in range(grid.ndim)]
        integrals = np.zeros([_RINGS + 1, *shape])
        sizes: list[float] = []  # a bound on each ring's integral
        for ring in range(1, _RINGS + 1):
            if self._stencil.tempering * self._padding.margin * 2**ring > 400:
                break
            with collective_errors(grid.comm):
                integral, size = self._ring_integral(data, ring, spacing, not _have_decayed(sizes))
            sizes.append(grid.comm.allreduce(size))
            if not math.isfinite(sizes[-1]):  # a formula can give 0·∞ long after it has decayed
                break
            if ring > 1:
                for axis in range(grid.ndim):
                    integral = self._interpolate(integral, axis, self._chebyshev_points(axis, 1))
            integrals[ring - 1] = integral
        grid.comm.Allreduce(MPI.IN_PLACE, integrals)
        if len(sizes) == _RINGS and sizes[-1] > _SLOWEST_DECAY**4 * sizes[-5] > 0:
            exponent = alpha + math.log2(sizes[-1] / sizes[-5]) / 4
            raise self._growth_error(f"like |x|^{exponent:.2g}")
        # If the last three rings decay geometrically, the sum of that series is the rest.
        third, second, last = (integral.mean() for integral in integrals[-4:-1])
        ratio = last / second if second else 0.0
        if 0 < ratio < 1 and math.isclose(second, ratio * third, rel_tol=1e-3):
            integrals[-1] = last * ratio / (1 - ratio)
        return integrals

    def _ring_integral(
        self, data: ExteriorFunction, ring: int, spacing: float, must_be_finite: bool
    ) -> tuple[Array, float]:
        """Integrate kernel times data over this rank's part of one ring around the box.

        Return the integral at the ring's Chebyshev points, and this rank's part of a bound on it.

        As a sum of Gaussians the kernel is separable, so the sum is taken one axis at a time.
        """
        grid, margin = self._grid, self._margin * 2**ring
        step = spacing * margin / _POINTS_PER_MARGIN[grid.ndim]
        # At a far ring's coarse spacing, a jump such as sign(x) is practically at the box's centre.
        # So the points are symmetric about the centre, with none on it.
        counts = (math.ceil(((high - low) / 2 + margin) / step) for low, high in self._edges)
        sides = zip(self._edges, counts, strict=True)
        axes = [np.mean(edges) + step * (np.arange(-count, count) + 0.5) for edges, count in sides]
        rows_per_rank = len(axes[0]) // grid.comm.size + 1
        rows = np.arange(grid.comm.rank, rows_per_rank * grid.comm.size, grid.comm.size)
        # A rank without rows of its own repeats the last one, with no weight.
        is_counted = (rows < len(axes[0])).reshape(-1, *[1] * (grid.ndim - 1))
        axes[0] = axes[0][rows.clip(max=len(axes[0]) - 1)]
        points = np.ix_(*axes)
        outer, inner = (
            math.prod(self._window(x, a, k) for a, x in enumerate(points)) for k in (ring, ring - 1)
        )
        window = (outer - inner) * step**grid.ndim * is_counted
        values = np.where(window > 0, data(points), 0.0)
        if must_be_finite:
            if np.isinf(values).any():
                raise self._growth_error("beyond what double precision holds")
            require_finite_at(points, values, self._name)
        values *= window
        size = float(np.abs(values).sum()) * margin ** (-grid.ndim - self._stencil.alpha)
        targets = (self._chebyshev_points(axis, ring) for axis in range(grid.ndim))
        squares = [(target[:, None] - x) ** 2 for target, x in zip(targets, axes, strict=True)]
        integral = np.zeros([len(table) for table in squares])
        if not 0 < size < math.inf:
            return integral, size
        reach = math.sqrt(sum(np.ptp(edges) ** 2 for edges in self._edges)) + 2 * margin
        for rate, factor in self._gaussians(margin / 24, reach):
            term = values
            for table in squares:  # each contraction moves an axis to the end
                term = np.tensordot(term, np.exp(-rate * table), (0, 1))
            integral += factor * term
        return integral, size

    def _gaussians(self, near: float, far: float) -> list[tuple[float, float]]:
        """Return pairs (τ, c) for which Σ c·exp(−τr²) is the kernel between two distances.

        This is the trapezoidal rule in u for r^(−2p) = ∫ τ^p·exp(−τr²) d(ln τ)/Γ(p), with
        ln τ = u − e^(−u) − ln far².
        """
        h, ndim, alpha = self._grid.h, self._grid.ndim, self._stencil.alpha
        if tempering := self._stencil.tempering / h:  # the weights then die out below the rate λ²/4
            far = min(max(far, 5 / tempering), 1e4 * far)
        start, stop = -math.log(44 / (ndim + alpha)), math.log(20 * (far / near) ** 2)
        nodes, weights = double_exponential_rule(start, stop, step=0.45)
        rates = np.exp(nodes) / far**2
        factors = np.zeros(len(rates))
        for size, a in self._stencil.far_terms:
            p = (ndim + a) / 2
            plain = size * h ** (a - alpha) * rates**p / math.gamma(p)
            factors += plain * tempering_factor(p, tempering, np.log(rates))
        return list(zip(rates, weights * factors, strict=True))

    def _growth_error(self, growth: str) -> InputError:
        """Make the error for data that grows too fast for the integral to exist."""
        return InputError(
            f"{self._name} grows too fast, {growth}. The operator exists only for data that grows "
            f"more slowly than |x|^alpha, with alpha = {self._stencil.alpha:g}."
        )


def _have_decayed(sizes: Sequence[float]) -> bool:
    """Tell whether the last of the rings' contributions is negligible beside the largest."""
    return len(sizes) > 1 and sizes[-1] < 1e-13 * max(sizes)
