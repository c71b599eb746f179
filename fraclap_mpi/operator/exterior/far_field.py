"""What data g beyond the box adds to the operator on the box's nodes.

Smooth windows w₀ ≤ w₁ ≤ … are 1 on the box, and fade out over margins that double. The part w₀·g
goes through the stencil, on a widened grid. Each ring (w_k − w_(k−1))·g keeps its distance from
the box, so its pull is smooth there. That comes from the trapezoidal rule at Chebyshev points.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import Data, PaddedGrid, margin_for_far_field
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.validation import require_finite_at
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import tempered_share
from fraclap_mpi.operator.stencils.registry import Stencil
from fraclap_mpi.parallel.collective import collective_errors, global_max
from fraclap_mpi.parallel.mpi import MPI

Product = Callable[[Array], Array]

_RINGS = 34  # they reach 10¹⁰ margins, and a geometric series stands for the rest
_POINTS_A_MARGIN = {1: 512, 2: 64, 3: 18}
# The rules' spacings, in no ratio of small whole numbers to each other or to the box. So periodic
# data that they cannot resolve is sampled at all its phases, if not by all of them.
_RULES = (0.9870, 0.9549, 0.9199)
_SLOWEST_DECAY = 0.995  # from one ring to the next
# As shares of the pull: two rules that differ so much call for a third, and for a warning.
_DOUBT, _TOLERATED_DOUBT = 1e-5, 1e-3
_LONGEST_HORIZON = 2  # in units of the box's side


class FarFieldQuadrature:
    """For `coefficient` times the stencil. All methods are collective."""

    def __init__(
        self,
        grid: Grid,
        stencil: Stencil,
        coefficient: float,
        product_on: Callable[[Grid], Product],
        name: str,
    ) -> None:
        if _LONGEST_HORIZON * grid.n < stencil.horizon < math.inf:
            raise InputError(
                f"horizon = {stencil.horizon * grid.h:g} is over {_LONGEST_HORIZON} times the "
                "box's side, which does not go with a formula in far_field or with a coefficient "
                "that varies. Lower the horizon, or leave it out."
            )
        self._grid, self._stencil, self._coefficient, self._name = grid, stencil, coefficient, name
        margin = margin_for_far_field(grid.shape, stencil.least_margin, stencil.horizon)
        self._padding, self._margin = PaddedGrid(grid, margin), margin * grid.h
        self._product_on = product_on
        self._product: Product | None = None
        self._edges = [
            (lower, lower + (n + 1) * grid.h)
            for (lower, _), n in zip(grid.box, grid.shape, strict=True)
        ]
        self._needs_all_rules: bool | None = None  # the first data decides
        self.warns = True

    def image(self, data: Data) -> Array:
        """The operator on g alone, on this rank's block of the box."""
        wide, stencil = self._padding.grid, self._stencil
        near = self._padding.in_margin(data, self._name)
        self._product = self._product or self._product_on(wide)
        if stencil.horizon < math.inf:  # the margin holds all that pulls
            return self._padding.narrow(self._product(near))
        size = float(global_max(wide.comm, np.abs(near).max()))
        near *= math.prod(self._window(x, axis, 0) for axis, x in enumerate(wide.coordinates))
        image = self._padding.narrow(self._product(near))
        if not stencil.far_terms:
            return image
        rings = self._all_rings(data, size)
        for axis, x in enumerate(self._grid.coordinates):
            rings = self._interpolated(rings, axis, x.ravel())
        return np.asarray(image + self._coefficient * rings)

    def release(self) -> None:
        """Free the widened operator, until it is needed again."""
        self._product = None

    def _all_rings(self, data: Data, size: float) -> Array:
        """By one rule, or ring by ring by the median of three. `size` is g's near the box."""
        pulls = [self._rings(data, _RULES[0])]
        if self._needs_all_rules is False:
            return np.asarray(pulls[0].sum(axis=0))
        pulls.append(self._rings(data, _RULES[1]))
        size *= (2 / min(np.ptp(self._grid.box, axis=1))) ** self._stencil.alpha
        size = max(size, np.abs(pulls[0].sum(axis=0)).max())
        is_doubtful = np.abs((pulls[0] - pulls[1]).sum(axis=0)).max() > _DOUBT * size
        self._needs_all_rules = self._needs_all_rules or bool(is_doubtful)
        if not self._needs_all_rules:
            return np.asarray(pulls[0].sum(axis=0))
        low, middle, high = np.sort([*pulls, self._rings(data, _RULES[2])], axis=0)
        doubt = float(np.minimum(middle - low, high - middle).sum(axis=0).max())
        if doubt > _TOLERATED_DOUBT * size and self.warns and self._grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"{self._name} changes too quickly far from the box, so its part in the equation "
                f"is uncertain by about {doubt:.1g}, on any n. A larger box lessens that."
            )
        self.warns &= doubt <= _TOLERATED_DOUBT * size
        return np.asarray(middle.sum(axis=0))

    def _window(self, x: Array, axis: int, ring: int) -> Array:
        from scipy.special import erfc

        lower, upper = self._edges[axis]
        depth = np.maximum(lower - x, x - upper) / (self._margin * 2**ring)
        fading = (erfc(8 * depth.clip(0, 1) - 4) - erfc(4)) / (erfc(-4) - erfc(4))
        return np.asarray(fading)

    def _targets(self, axis: int, ring: int) -> Array:
        """Chebyshev points across the box. The farther a ring, the smoother its pull."""
        lower, upper = self._edges[axis]
        count = math.ceil(7 + 8 * (upper - lower) / (self._margin * 2 ** (ring - 1)))
        return lower + (upper - lower) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2

    def _interpolated(self, values: Array, axis: int, x: Array) -> Array:
        """From Chebyshev points along an axis to other coordinates."""
        (lower, upper), degrees = self._edges[axis], np.arange(values.shape[axis])
        analysis = (
            np.cos(np.pi * np.outer(degrees, degrees + 0.5) / len(degrees)) * 2 / len(degrees)
        )
        analysis[0] /= 2
        angles = np.arccos(np.clip(1 - 2 * (x - lower) / (upper - lower), -1, 1))
        matrix = np.cos(np.outer(angles, degrees)) @ analysis
        return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)

    def _rings(self, data: Data, rule: float) -> Array:
        """[ring, target]: each one's pull at the first ring's targets, and last the rest's."""
        grid, alpha = self._grid, self._stencil.alpha
        pulls = np.zeros([_RINGS + 1, *(len(self._targets(a, 1)) for a in range(grid.ndim))])
        sizes: list[float] = []  # of each ring, a bound on its pull
        for ring in range(1, _RINGS + 1):
            if self._stencil.tempering * self._padding.margin * 2**ring > 400:
                break
            with collective_errors(grid.comm):
                pull, size = self._ring(data, ring, rule, is_needed=not _have_faded(sizes))
            sizes.append(grid.comm.allreduce(size))
            if not math.isfinite(sizes[-1]):  # as 0·∞, long after the data has died out
                break
            for axis in range(grid.ndim if ring > 1 else 0):
                pull = self._interpolated(pull, axis, self._targets(axis, 1))
            pulls[ring - 1] = pull
        grid.comm.Allreduce(MPI.IN_PLACE, pulls)
        if len(sizes) == _RINGS and sizes[-1] > _SLOWEST_DECAY**4 * sizes[-5] > 0:
            raise self._too_fast(f"like |x|^{alpha + math.log2(sizes[-1] / sizes[-5]) / 4:.2g}")
        third, second, last = (pull.mean() for pull in pulls[-4:-1])
        ratio = last / second if second else 0.0
        if 0 < ratio < 1 and math.isclose(second, ratio * third, rel_tol=1e-3):
            pulls[-1] = last * ratio / (1 - ratio)
        return pulls

    def _ring(self, data: Data, ring: int, rule: float, is_needed: bool) -> tuple[Array, float]:
        """This rank's share of one ring's pull, and of a bound on it."""
        grid, margin = self._grid, self._margin * 2**ring
        step = rule * margin / _POINTS_A_MARGIN[grid.ndim]
        # Seen from afar, a jump runs through the box's centre, and so half way between two points.
        counts = (math.ceil(((high - low) / 2 + margin) / step) for low, high in self._edges)
        axes = [
            np.mean(edges) + step * (np.arange(-count, count) + 0.5)
            for edges, count in zip(self._edges, counts, strict=True)
        ]
        shares, weight = len(axes[0]) // grid.comm.size + 1, step**grid.ndim
        rows = np.arange(grid.comm.rank, shares * grid.comm.size, grid.comm.size)
        # A rank without rows of its own repeats the last one, with no weight.
        counted, axes[0] = rows < len(axes[0]), axes[0][rows.clip(max=len(axes[0]) - 1)]
        points = np.ix_(*axes)
        outer, inner = (
            math.prod(self._window(x, a, k) for a, x in enumerate(points)) for k in (ring, ring - 1)
        )
        window = (outer - inner) * weight * counted.reshape(-1, *[1] * (grid.ndim - 1))
        values = np.where(window > 0, data(points), 0.0)
        if is_needed:
            if np.isinf(values).any():
                raise self._too_fast("beyond what double precision holds")
            require_finite_at(points, values, self._name)
        values *= window
        size = float(np.abs(values).sum()) * margin ** (-grid.ndim - self._stencil.alpha)
        squares = [(self._targets(a, ring)[:, None] - x) ** 2 for a, x in enumerate(axes)]
        pull = np.zeros([len(table) for table in squares])
        reach = math.sqrt(sum(np.ptp(edges) ** 2 for edges in self._edges)) + 2 * margin
        for rate, factor in self._gaussians(margin / 24, reach) if 0 < size < math.inf else ():
            term = values
            for table in squares:  # each contraction moves an axis to the end
                term = np.tensordot(term, np.exp(-rate * table), (0, 1))
            pull += factor * term
        return pull, size

    def _gaussians(self, near: float, far: float) -> list[tuple[float, float]]:
        """Rates τ and factors whose Σ factor·exp(−τr²) is the kernel, between two distances.

        r^(−2p) = ∫ τ^p·exp(−τr²) d(ln τ)/Γ(p), with ln τ = u − e^(−u) − ln far².
        """
        step, h, ndim, alpha = 0.45, self._grid.h, self._grid.ndim, self._stencil.alpha
        if tempering := self._stencil.tempering / h:  # which ends the weights near the rate λ²/4
            far = min(max(far, 5 / tempering), 1e4 * far)
        u = np.arange(-math.log(44 / (ndim + alpha)), math.log(20 * (far / near) ** 2), step)
        rates = np.exp(u - np.exp(-u)) / far**2
        terms = [
            size
            * h ** (a - alpha)
            * rates ** ((ndim + a) / 2)
            / math.gamma((ndim + a) / 2)
            * tempered_share((ndim + a) / 2, tempering, np.log(rates))
            for size, a in self._stencil.far_terms
        ]
        return list(zip(rates, step * (1 + np.exp(-u)) * sum(terms), strict=True))

    def _too_fast(self, growth: str) -> InputError:
        return InputError(
            f"{self._name} grows too fast, {growth}. The operator exists only for data that grows "
            f"more slowly than |x|^alpha, with alpha = {self._stencil.alpha:g}."
        )


def _have_faded(sizes: Sequence[float]) -> bool:
    return len(sizes) > 1 and sizes[-1] < 1e-13 * max(sizes)
