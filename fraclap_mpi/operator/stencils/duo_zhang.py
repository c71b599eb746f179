"""The stencil of Duo and Zhang's weighted trapezoidal rule, for h = 1.

It is from *Accurate numerical methods for two and three dimensional integral fractional Laplacian
with applications*. With p = γ − d − α, I_k is the integral of |ξ|^p over the unit cell with lower
corner k, and T_m sums I_k over the cells k ≥ 0 that touch node m. The entry for an offset m, of
whose components z are 0, is

    t_m = −c·2^(z−d)·T_m / |m|^γ.

A grid's own entries are these times h^(−α).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array, Block, cache_blocks, shape_of, shift_block

# The diagonal is summed on cubes of these sizes, and extrapolated beyond them.
_SUMMED_CUBES = (12, 15, 18, 22, 27, 32)
# The stencil serves offsets up to this even on a small grid, for the boundary correction.
LEAST_REACH = 100

_erfc = np.vectorize(math.erfc, otypes=[float])  # spares every rank the import of SciPy


def check_exponents(alpha: float, gamma: float) -> None:
    """Require an order 0 < α ≤ 2, and a splitting parameter with α < γ ≤ 2 or γ = 2."""
    if not 0 < alpha <= 2:
        message = f"alpha = {alpha:g} is out of range. Choose 0 < alpha <= 2."
        raise InputError(message).blaming("alpha")
    if not (alpha < gamma <= 2 or gamma == 2):
        raise InputError(
            f"gamma = {gamma:g} is out of range. Choose alpha < gamma <= 2, where alpha = "
            f"{alpha:g}; the default, 2, is the most accurate."
        ).blaming("gamma")


def gauss_legendre(points: int, length: float = 1.0) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss–Legendre rule on [0, length]."""
    nodes, weights = _legendre(points)
    return (nodes + 1) * length / 2, weights * length / 2


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def double_exponential_rule(start: float, stop: float, step: float) -> tuple[Array, Array]:
    """Return the nodes log τ and the weights of a quadrature for ∫ f(τ) dτ/τ over τ > 0.

    It is the trapezoidal rule in u from `start` to `stop`, with log τ = u − exp(−u). Under this
    substitution (Takahasi and Mori, 1974), a power of τ decays double exponentially as u falls.
    """
    u = np.arange(start, stop, step)
    return u - np.exp(-u), step * (1 + np.exp(-u))


def kernel_constant(ndim: int, alpha: float) -> float:
    """Return the kernel's constant c = 2^(α−1)·α·Γ((d + α)/2) / (π^(d/2)·Γ(1 − α/2))."""
    constant = 2 ** (alpha - 1) * alpha * math.gamma((ndim + alpha) / 2)
    return float(constant / (math.pi ** (ndim / 2) * math.gamma(1 - alpha / 2)))


def separable_sum(weights: Array, factors: Sequence[Array]) -> Array:
    """Return the tensor Σ_q weights[q]·Π_a factors[a][k_a, q], for one to three axes a."""
    if len(factors) == 1:
        return factors[0] @ weights
    last = (factors[-1] * weights).T
    if len(factors) == 2:
        return factors[0] @ last
    result = np.empty([len(factor) for factor in factors])
    for plane, row in zip(result, factors[0], strict=True):
        np.matmul(factors[1] * row, last, out=plane)
    return result


def tempering_factor(order: float, tempering: float, log_rates: Array) -> Array:
    """Return the factors that turn a sum of Gaussians for |ξ|^(−2ν) into one for its tempered form.

    ν is `order`, and the tempered form is |ξ|^(−2ν)·exp(−λ|ξ|). For the Gaussian exp(−t|ξ|²) and
    x = λ²/4t, the factor is ∫ w^ν·(x + w)^(1/2 − ν)·exp(−x − w) d(ln w)/√π.
    """
    if not tempering:
        return np.ones(len(log_rates))
    log_x = np.minimum(2 * math.log(tempering / 2) - log_rates, 7)[:, None]
    floor = min(log_x.min(), 0)
    nodes, weights = double_exponential_rule(-math.log(45 / min(order, 1)), 4.5 - floor, step=0.25)
    log_w = nodes + floor
    log_sum = np.logaddexp(log_x, log_w)
    values = np.exp(order * log_w + (0.5 - order) * log_sum - np.exp(log_sum))
    return np.asarray(values @ weights / math.sqrt(math.pi))


class DuoZhangStencil:
    """Duo and Zhang's finite-difference weights t_m, for offsets m ≥ 0 and n intervals.

    >>> DuoZhangStencil(ndim=2, alpha=2.0, gamma=2.0, n=8).block((slice(0, 2),) * 2).tolist()
    [[4.0, -1.0], [-1.0, 0.0]]
    """

    least_margin, tempering, horizon = 10, 0.0, math.inf

    def __init__(self, ndim: int, alpha: float, gamma: float, n: int) -> None:
        self.far_terms: list[tuple[float, float]] = []
        self.ndim, self.alpha, self.gamma = ndim, alpha, gamma
        self.power = gamma - ndim - alpha
        self.is_classical = alpha == 2
        if self.is_classical:
            self.diagonal, self.row_sum = 2.0 * ndim, 0.0
            return
        self.constant = kernel_constant(ndim, alpha)
        # Far away t_m ≈ −c·(|m|^(−d−α) + β·|m|^(−d−α−2)), with β = p(p + d − 2)/6.
        beta = self.power * (self.power + ndim - 2) / 6
        self.far_terms = [(-self.constant, alpha), (-self.constant * beta, alpha + 2)]
        self._cells = CellIntegrals(ndim, self.power, reach=max(n, LEAST_REACH))
        # The singular cell's integral is I_0 = d·F(p)/(p + d), with F from `_face_integral`.
        self._origin_cell = ndim * _face_integral(ndim, self.power) / (gamma - alpha)
        total, limit = self._diagonal_sums(n)
        self.diagonal = self.constant * total
        # The sum of t_m over all offsets. It is not zero, since the diagonal's sum stops at n.
        self.row_sum = self.constant * (total - limit)

    @property
    def eigenvalue_bound(self) -> float:
        """Gershgorin's bound on the eigenvalues, since the matrix is diagonally dominant."""
        return 2 * self.diagonal

    def block(self, offsets: Block) -> Array:
        """Return the stencil's weights for a block of offsets, at a cost in proportion to it."""
        if self.is_classical:
            entries = np.zeros(shape_of(offsets))
        else:
            entries = self._cells.means_around_nodes(offsets)
            entries *= -self.constant
            divide_by_distance(entries, offsets, self.gamma)
        for node in itertools.product((0, 1), repeat=self.ndim):
            if all(axis.start <= m < axis.stop for m, axis in zip(node, offsets, strict=True)):
                index = tuple(m - axis.start for m, axis in zip(node, offsets, strict=True))
                entries[index] = self._entry_near_origin(sum(node), entries[index])
        return entries

    def far_entries(self, axes: Sequence[Array]) -> Array:
        """Return the weights on the tensor product of `axes`, whose offsets need not be integers.

        Those at the offsets in {0, 1}^d are not valid.
        """
        squares = np.maximum(sum(np.ix_(*(axis**2 for axis in axes))), 1)
        return -self.constant * self._cells.means_around(axes) / squares ** (self.gamma / 2)

    def _entry_near_origin(self, ones: int, regular_part: float) -> float:
        """Return the stencil's weight at an offset in {0, 1}^d that has `ones` components of 1."""
        if ones == 0:
            return self.diagonal
        if self.is_classical:
            return -1.0 if ones == 1 else 0.0
        return regular_part - self.constant * 2.0**-ones * self._origin_weight(ones)

    def _origin_weight(self, ones: int) -> float:
        """Return the origin cell's share in the quadrature weight of one of its vertices.

        The vertex m ∈ {0, 1}^d has `ones` components of 1, and the share is added to T_m/|m|^γ.
        """
        # For γ = 2 the integrand's limit at the origin comes from the d nearest neighbours.
        multiple = 1.0 if self.gamma < 2 else 2**self.ndim / self.ndim if ones == 1 else 0.0
        return (multiple * self._origin_cell - self._cells.at_origin) / ones ** (self.gamma / 2)

    def _diagonal_sums(self, n: int) -> tuple[float, float]:
        """Return B(n) and B(∞): the stencil's diagonal entry divided by the kernel's constant.

        B(n) = Σ_m T_m/|m|^γ + 2^d·R(n), with the sum over [0, n]^d. R(n) integrates |ξ|^(−d−α) over
        the rest of the positive orthant. A large n is reached by Richardson extrapolation.
        """
        d, alpha, largest = self.ndim, self.alpha, _SUMMED_CUBES[-1]
        inverse_distance = np.ones((largest + 1,) * d)
        divide_by_distance(inverse_distance, (slice(0, largest + 1),) * d, self.gamma)
        inverse_distance[(0,) * d] = 0
        vertices = itertools.product((slice(0, -1), slice(1, None)), repeat=d)
        by_cell = self._cells.cube(largest) * sum(inverse_distance[v] for v in vertices)
        origin = sum(math.comb(d, ones) * self._origin_weight(ones) for ones in range(1, d + 1))
        outer = 2**d * d * _face_integral(d, -d - alpha) / alpha  # R(n) = d·F(−d−α)·n^(−α)/α

        def summed(size: int) -> float:
            """Return the unscaled diagonal entry for `size` intervals, by direct summation."""
            return float(by_cell[(slice(0, size),) * d].sum() + origin + outer * size**-alpha)

        def powers(size: int) -> list[float]:
            """Return the basis of the Euler–Maclaurin expansion B(n) = B(∞) + Σ_j b_j·n^(−2j−α)."""
            exponents = [2 * j + alpha for j in range(1, len(_SUMMED_CUBES))]
            return [1.0, *((_SUMMED_CUBES[0] / size) ** exponent for exponent in exponents)]

        fit = np.linalg.solve([powers(s) for s in _SUMMED_CUBES], list(map(summed, _SUMMED_CUBES)))
        return summed(n) if n <= largest else float(fit @ powers(n)), float(fit[0])


class CellIntegrals:
    """The integrals I_k of |ξ|^power·exp(−tempering·|ξ|) over unit cells, up to k = `reach`.

    |ξ|^p = ∫ t^(−p/2)·exp(−t|ξ|²) d(ln t) / Γ(−p/2) becomes a sum of about a hundred Gaussians.
    Each is a product over the axes, so a block of integrals is one matrix product. They are exact
    to round-off, except in the origin's cell. The sum gives `at_origin` there, which the caller
    must correct.
    """

    def __init__(self, ndim: int, power: float, reach: float, tempering: float = 0.0) -> None:
        self._ndim, self._power = ndim, power
        self._weights = np.ones(1)
        self._means: dict[tuple[int, int], Array] = {}  # cached for the preconditioner
        if tempering * reach <= 1e-17:  # round-off hides it
            tempering = 0.0
        reach = max(reach, 5 / tempering if tempering else 0)
        if ndim > 1:
            # The trapezoidal rule in u, with ln t = u − e^(−u) − ln(largest |ξ|²).
            order, scale = -power / 2, math.log(ndim * (reach + 1) ** 2)
            nodes, weights = double_exponential_rule(-math.log(45 / order), scale + 4, step=0.25)
            log_rates = nodes - scale
            self._rates = np.exp(log_rates)
            self._weights = weights * np.exp(order * log_rates) / math.gamma(order)
            self._weights *= tempering_factor(order, tempering, log_rates)
        self.at_origin = float(self.cube(1).sum())

    def cube(self, size: int) -> Array:
        """Return the integrals over the unit cells with lower corners in {0 … size − 1}^d."""
        return separable_sum(self._weights, [self._along_axis(np.arange(size))] * self._ndim)

    def means_around_nodes(self, nodes: Block) -> Array:
        """Return the mean of the integrals over the 2^d cells around each node, mirrored too."""
        spans = [(axis.start, axis.stop) for axis in nodes]
        for start, stop in set(spans) - self._means.keys():
            cells = self._along_axis(np.maximum(np.arange(start - 1, stop), 0))
            self._means[start, stop] = (cells[:-1] + cells[1:]) / 2
        return separable_sum(self._weights, [self._means[span] for span in spans])

    def means_around(self, axes: Sequence[Array]) -> Array:
        """Return the mean of the integrals over the cells around each offset.

        The offsets are the tensor product of `axes`, and need not be integers.
        """
        means = [(self._along_axis(np.maximum(m - 1, 0)) + self._along_axis(m)) / 2 for m in axes]
        return separable_sum(self._weights, means)

    def _along_axis(self, cells: Array) -> Array:
        """Tabulate [k, q], the integral of Gaussian q over [k, k + 1], or in 1D that of |ξ|^p."""
        k = cells[:, None].astype(float)
        if self._ndim == 1:
            q, safe = self._power + 1, np.maximum(k, 1)
            return np.where(k > 0, safe**q * np.expm1(q * np.log1p(1 / safe)) / q, 0.0)
        integrals = np.zeros((len(cells), len(self._rates)))
        k, rates = np.broadcast_arrays(k, self._rates)
        # Gauss–Legendre where the exponent changes little, which is where erfc would cancel.
        is_nonzero, is_slow = rates * k**2 < 60, rates * (2 * k + 1) < 0.3
        by_gauss, by_erfc = is_nonzero & is_slow, is_nonzero & ~is_slow
        start, rate = k[by_gauss], rates[by_gauss]
        rule = zip(*gauss_legendre(7), strict=True)
        integrals[by_gauss] = sum(w * np.exp(-rate * (start + x) ** 2) for x, w in rule)
        start, root = k[by_erfc], np.sqrt(rates[by_erfc])
        difference = _erfc(root * start) - _erfc(root * (start + 1))
        integrals[by_erfc] = math.sqrt(math.pi) / 2 * difference / root
        return integrals


def _face_integral(ndim: int, power: float) -> float:
    """Return F(q) = ∫ (1 + |y|²)^(q/2) dy over [0, 1]^(d−1): |ξ|^q over a face of the unit cube."""
    nodes, weights = gauss_legendre(20)
    squares = 1.0 + sum(np.ix_(*[nodes**2] * (ndim - 1)))
    return float(np.sum(squares ** (power / 2) * math.prod(np.ix_(*[weights] * (ndim - 1)))))


def divide_by_distance(values: Array, offsets: Block, gamma: float) -> None:
    """Divide a block of values by |m|^γ in place, except at the offset m = 0."""
    for piece in cache_blocks(values.shape, 2**15):  # cache blocking
        axes = (np.arange(axis.start, axis.stop) ** 2.0 for axis in shift_block(piece, offsets))
        squares = np.asarray(sum(np.ix_(*axes)))
        squares.flat[0] = max(squares.flat[0], 1)
        values[piece] /= squares if gamma == 2 else np.power(squares, gamma / 2, out=squares)
