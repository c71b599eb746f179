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

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.domain import require_at
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.operator.widening import Widening, margin_for_far_field
from fraclap_mpi.parallel.collective import agreed, largest

# g at the points with these coordinates, which broadcast against each other.
Data = Callable[[Sequence[Array]], Array]

_RINGS = 34  # they reach 10¹⁰ margins, and a geometric series stands for the rest
_POINTS_A_MARGIN = {1: 512, 2: 64, 3: 18}
_SLOWEST_DECAY = 0.995  # from one ring to the next
_TOLERATED_DOUBT = 1e-3


class Beyond:
    """All methods are collective."""

    def __init__(self, scheme: Scheme) -> None:
        grid = scheme.grid
        self._scheme, self._grid = scheme, grid
        self.widening = Widening(
            grid, margin_for_far_field(grid.shape, scheme.stencil.least_margin)
        )
        self._product = scheme.product_on(self.widening.grid)
        self._edges = [
            (lower, lower + (n + 1) * grid.h)
            for (lower, _), n in zip(grid.box, grid.shape, strict=True)
        ]
        self._margin = self.widening.margin * grid.h
        self._is_checked = False

    def in_margin(self, data: Data) -> Array:
        """g on the widened grid, with zeros on the box's own nodes."""
        wide = self.widening.grid
        is_beyond = ~self.widening.spread(np.ones(self._grid.local_shape, bool))
        with agreed(wide.comm):
            values = np.where(is_beyond, data(wide.coordinates), 0.0)
            _require_finite(values, wide.coordinates)
        return values

    def image(self, data: Data, in_margin: Array) -> Array:
        """The operator on g alone, on this rank's block of the box."""
        windows = (
            self._window(x, axis, 0) for axis, x in enumerate(self.widening.grid.coordinates)
        )
        image = self.widening.narrow(self._product(in_margin * math.prod(windows)))
        if self._scheme.stencil.far_terms:
            rings = self._rings(data, offset=0.25)
            if not self._is_checked:
                self._check(rings, self._rings(data, offset=0.75), in_margin)
            for axis, x in enumerate(self._grid.coordinates):
                rings = self._interpolated(rings, axis, x.ravel())
            image += rings
        return image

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

    def _rings(self, data: Data, offset: float) -> Array:
        """Their pull at the first ring's targets. `offset` moves the rule's points."""
        comm, total = self._grid.comm, np.zeros(())
        sizes: list[float] = []  # of each ring, a bound on its pull
        parts: list[float] = []  # of the last rings, their mean pull
        for ring in range(1, _RINGS + 1):
            with agreed(comm):
                pull, size = self._ring(data, ring, offset, is_needed=not _have_faded(sizes))
            sizes.append(comm.allreduce(size))
            if not math.isfinite(sizes[-1]):  # as 0·∞, long after the data has died out
                return np.asarray(comm.allreduce(total))
            for axis in range(self._grid.ndim if ring > 1 else 0):
                pull = self._interpolated(pull, axis, self._targets(axis, 1))
            total, parts = total + pull, [*parts[-2:], comm.allreduce(float(pull.mean()))]
        if sizes[-1] > _SLOWEST_DECAY**4 * sizes[-5] and sizes[-5] > 0:
            raise self._too_fast(
                f"like |x|^{self._scheme.alpha + math.log2(sizes[-1] / sizes[-5]) / 4:.2g}"
            )
        ratio = parts[-1] / parts[-2] if parts[-2] else 0.0
        is_geometric = 0 < ratio < 1 and math.isclose(parts[-2], ratio * parts[-3], rel_tol=1e-3)
        return np.asarray(
            comm.allreduce(total) + (parts[-1] * ratio / (1 - ratio) if is_geometric else 0)
        )

    def _ring(self, data: Data, ring: int, offset: float, is_needed: bool) -> tuple[Array, float]:
        """This rank's share of one ring's pull, and of a bound on it."""
        grid, margin = self._grid, self._margin * 2**ring
        step = margin / _POINTS_A_MARGIN[grid.ndim]
        axes = [
            np.arange(low - margin + offset * step, high + margin, step)
            for low, high in self._edges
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
            _require_finite(values, points)
        values *= window
        size = float(np.abs(values).sum()) * margin ** (-grid.ndim - self._scheme.alpha)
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
        step, h, ndim, alpha = 0.45, self._grid.h, self._grid.ndim, self._scheme.alpha
        u = np.arange(-math.log(44 / (ndim + alpha)), math.log(20 * (far / near) ** 2), step)
        rates = np.exp(u - np.exp(-u)) / far**2
        terms = [
            size * h ** (a - alpha) * rates ** ((ndim + a) / 2) / math.gamma((ndim + a) / 2)
            for size, a in self._scheme.stencil.far_terms
        ]
        return list(zip(rates, step * (1 + np.exp(-u)) * sum(terms), strict=True))

    def _check(self, pull: Array, other: Array, in_margin: Array) -> None:
        """Data that two rules see differently is finer than either."""
        self._is_checked, grid = True, self._grid
        doubt, side = float(np.abs(pull - other).max()), min(np.ptp(grid.box, axis=1))
        size = largest(grid.comm, np.abs(in_margin).max()) * (2 / side) ** self._scheme.alpha
        if doubt > _TOLERATED_DOUBT * max(size, np.abs(pull).max()) and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"far_field changes too quickly far from the box, so its part in the equation is "
                f"uncertain by about {doubt:.1g}, on any n. A larger box lessens that."
            )

    def _too_fast(self, growth: str) -> InputError:
        return InputError(
            f"far_field grows too fast, {growth}. The operator exists only for data that grows "
            f"more slowly than |x|^alpha, with alpha = {self._scheme.alpha:g}."
        )


def _have_faded(sizes: Sequence[float]) -> bool:
    return len(sizes) > 1 and sizes[-1] < 1e-13 * max(sizes)


def _require_finite(values: Array, coordinates: Sequence[Array]) -> None:
    require_at(coordinates, np.isfinite(values), values, "far_field must be finite, but is")
