"""The rings into which a partition of unity splits the space around the box, and rules on them.

Smooth windows w₀ ≤ w₁ ≤ … are 1 on the box, and fall to 0 over margins that double. Ring k has the
weight w_k − w_(k−1). It keeps its distance from the box, so its integral against the kernel is
smooth there, and is computed at a few Chebyshev points only.

Every rule is a tensor product of midpoint rules, and is given as a `Lattice`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import double_exponential_rule, tempering_factor
from fraclap_mpi.operator.toeplitz import ToeplitzMatrix
from fraclap_mpi.parallel.collective import collective_errors

# The faces of a rule's cells along each axis, measured from the box's centre.
Lattice = list[Array]

# Factors on the spacing of three rules. They are in no ratio of small whole numbers to each other
# or to the box, so periodic data that is too fine for them is still sampled at all its phases, by
# some of the rules at least.
SPACINGS = (0.9870, 0.9549, 0.9199)
SQUARE_CELLS = [(spacing,) * 3 for spacing in SPACINGS]
# Square cells have their midpoints on the diagonals, and so all misplace a jump like x > y alike.
OBLONG_CELLS = [SPACINGS[shift:] + SPACINGS[:shift] for shift in range(3)]
_POINTS_PER_MARGIN = {1: 512, 2: 64, 3: 18}  # along one axis, by the number of axes
_GAUSSIANS_AT_ONCE = 8  # bounds the memory


def cut_off(depth: Array) -> Array:
    """Fall smoothly from 1 to 0 as the depth goes from 0 to 1."""
    from scipy.special import erfc

    values, is_falling = np.asarray(1.0 * (depth <= 0)), (depth > 0) & (depth < 1)
    values[is_falling] = (erfc(8 * depth[is_falling] - 4) - erfc(4)) / (erfc(-4) - erfc(4))
    return values


class Rings:
    """The rings around a matrix's box, whose first window has a margin of `cells` cells."""

    def __init__(self, matrix: ToeplitzMatrix, cells: int) -> None:
        self.grid, self.stencil = grid, stencil = matrix.grid, matrix.stencil
        self.tempering = stencil.tempering / grid.h
        self.half_sides = (np.array(grid.shape) + 1) * grid.h / 2
        self.centre = np.array(grid.box)[:, 0] + self.half_sides
        self._first_margin = cells * grid.h

    def margin(self, ring: int) -> float:
        """Return the distance from the box at which a ring ends."""
        return float(self._first_margin * 2.0**ring)

    def window(self, offsets: Sequence[Array], ring: int) -> Array:
        """Evaluate w_ring on a tensor grid of offsets from the box's centre."""
        axes = zip(offsets, self.half_sides, strict=True)
        depths = ((np.abs(x) - half_side) / self.margin(ring) for x, half_side in axes)
        return np.asarray(math.prod(map(cut_off, depths)))

    def kernel(self, distance: float) -> float:
        """Return the size of the kernel's leading term at a distance, without tempering."""
        constant, alpha = self.stencil.far_terms[0]
        return float(abs(constant) * distance ** (-self.grid.ndim - alpha))

    def lattice(self, ring: int, spacings: Sequence[float]) -> Lattice:
        """Cover a ring with equal cells, whose usual sides are multiplied by `spacings`.

        At a far ring's coarse spacing, a jump such as sign(x) is practically at the box's centre.
        So the cells are symmetric about the centre, with no midpoint on it.
        """
        margin, faces = self.margin(ring), []
        for half_side, spacing in zip(self.half_sides, spacings, strict=False):
            step = spacing * margin / _POINTS_PER_MARGIN[self.grid.ndim]
            count = math.ceil((half_side + margin) / step)
            faces.append(step * np.arange(-count, count + 1))
        return faces

    def local_rows(self, lattice: Lattice) -> slice:
        """Return the cells along the first axis that this rank takes, which may be none."""
        comm, count = self.grid.comm, len(lattice[0]) - 1
        return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

    def local_rule(self, ring: int, lattice: Lattice) -> tuple[list[Array], Array]:
        """Return this rank's midpoints as a tensor grid of offsets, and their weights in a ring."""
        rows = self.local_rows(lattice)
        # A rank without rows gets a cell of no width, since data may refuse empty arrays.
        own = lattice[0][rows.start : rows.stop + 1]
        lattice = [own if len(own) > 1 else own.repeat(2), *lattice[1:]]
        offsets = list(np.ix_(*((faces[1:] + faces[:-1]) / 2 for faces in lattice)))
        weights = self.window(offsets, ring) - self.window(offsets, ring - 1)
        weights *= math.prod(np.ix_(*map(np.diff, lattice)))
        return offsets, weights

    def offsets(self, points: Sequence[Array]) -> list[Array]:
        """Turn coordinates into offsets from the box's centre."""
        return [x - centre for centre, x in zip(self.centre, points, strict=True)]

    def points(self, offsets: Sequence[Array]) -> list[Array]:
        """Turn offsets from the box's centre into coordinates."""
        return [centre + x for centre, x in zip(self.centre, offsets, strict=True)]

    def sample(self, data: ExteriorFunction, offsets: Sequence[Array], weights: Array) -> Array:
        """Evaluate the data where the weights are positive, with 0 elsewhere. Collective."""
        with collective_errors(self.grid.comm):
            return np.where(weights > 0, data(self.points(offsets)), 0.0)

    def targets(self, axis: int, ring: int) -> Array:
        """Return Chebyshev points across the box as offsets: fewer for a farther, smoother ring."""
        half_side = self.half_sides[axis]
        ratio = half_side / self.margin(ring - 1)
        count = math.ceil(7 + 16 * ratio)
        if ratio < 1e-3:  # the interpolation's error is about ratio^count
            count = math.ceil(-15 / math.log10(ratio))
        return np.asarray(-half_side * np.cos(np.pi * (np.arange(count) + 0.5) / count))

    def interpolate(self, values: Array, offsets: Sequence[Array]) -> Array:
        """Interpolate from Chebyshev points in the box to a tensor grid of offsets."""
        for axis, x in enumerate(offsets):  # each product moves an axis to the end
            values = np.tensordot(values, self._interpolation(axis, x, len(values)), (0, 1))
        return values

    def interpolate_transposed(
        self, values: Array, offsets: Sequence[Array], counts: Sequence[int]
    ) -> Array:
        """Apply the transpose of `interpolate`, for so many Chebyshev points along each axis."""
        for axis, (x, count) in enumerate(zip(offsets, counts, strict=True)):
            values = np.tensordot(values, self._interpolation(axis, x, count), (0, 0))
        return values

    def convolve(self, ring: int, offsets: Sequence[Array], masses: Array) -> Array:
        """Sum kernel times masses over points of a ring, at the first ring's Chebyshev points.

        As a sum of Gaussians the kernel is separable, so the sum is taken one axis at a time.
        """
        axes, (squares, rates, factors) = range(self.grid.ndim), self._separated(ring, offsets)
        shape = [len(table) for table in squares]
        total = np.zeros(math.prod(shape))
        for start in range(0, len(rates), _GAUSSIANS_AT_ONCE):
            batch, terms = slice(start, start + _GAUSSIANS_AT_ONCE), masses[None]
            for table in squares:  # each contraction moves an axis to the end
                terms = terms.reshape(len(terms), table.shape[1], -1).swapaxes(1, 2)
                terms = terms @ np.exp(-rates[batch, None, None] * table.T)
            total += factors[batch] @ terms.reshape(len(terms), -1)
        return self.interpolate(total.reshape(shape), [self.targets(axis, 1) for axis in axes])

    def convolve_transposed(self, ring: int, offsets: Sequence[Array], values: Array) -> Array:
        """Apply the transpose of `convolve` to values at the first ring's Chebyshev points."""
        (first, *others), rates, factors = self._separated(ring, offsets)
        targets = [self.targets(axis, 1) for axis in range(self.grid.ndim)]
        terms = self.interpolate_transposed(values, targets, [len(t) for t in (first, *others)])
        terms = np.moveaxis(terms, 0, -1)[None]
        for table in others:  # each contraction moves an axis to the end
            terms = terms.reshape(len(terms), len(table), -1).swapaxes(1, 2)
            terms = terms @ np.exp(-rates[:, None, None] * table)
        terms = factors[:, None, None] * terms.reshape(len(terms), len(first), -1)
        total = np.tensordot(np.exp(-rates[:, None, None] * first), terms, ((0, 1), (0, 1)))
        return total.reshape([x.size for x in offsets])

    def _interpolation(self, axis: int, x: Array, count: int) -> Array:
        """Return the matrix that interpolates from so many Chebyshev points to the offsets x."""
        degrees = np.arange(count)
        # The discrete cosine transform from values to Chebyshev coefficients.
        analysis = np.cos(np.pi * np.outer(degrees, degrees + 0.5) / count) * 2 / count
        analysis[0] /= 2
        angles = np.arccos(np.clip(-x.ravel() / self.half_sides[axis], -1, 1))
        return np.asarray(np.cos(np.outer(angles, degrees)) @ analysis)

    def _separated(self, ring: int, offsets: Sequence[Array]) -> tuple[list[Array], Array, Array]:
        """Return the squared distances [target, point] along each axis, and the Gaussians."""
        axes, margin = range(self.grid.ndim), self.margin(ring)
        squares = [(self.targets(a, ring)[:, None] - offsets[a].ravel()) ** 2 for a in axes]
        return squares, *self._gaussians(margin / 24, 2 * (math.hypot(*self.half_sides) + margin))

    def _gaussians(self, near: float, far: float) -> tuple[Array, Array]:
        """Return the τ and c for which Σ c·exp(−τr²) is the kernel between two distances.

        This is the trapezoidal rule in u for r^(−2p) = ∫ τ^p·exp(−τr²) d(ln τ)/Γ(p), with
        ln τ = u − e^(−u) − ln far².
        """
        h, ndim, alpha = self.grid.h, self.grid.ndim, self.stencil.alpha
        if self.tempering:  # the weights then die out below the rate λ²/4
            far = min(max(far, 5 / self.tempering), 1e4 * far)
        start, stop = -math.log(44 / (ndim + alpha)), math.log(20 * (far / near) ** 2)
        nodes, weights = double_exponential_rule(start, stop, step=0.45)
        rates = np.exp(nodes) / far**2
        factors = np.zeros(len(rates))
        for size, a in self.stencil.far_terms:
            p = (ndim + a) / 2
            plain = size * h ** (a - alpha) * rates**p / math.gamma(p)
            factors += plain * tempering_factor(p, self.tempering, np.log(rates))
        return rates, weights * factors
