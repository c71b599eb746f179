"""Duo and Zhang's operator as a dense matrix, built cell by cell without the package's code."""

import functools
import itertools
import math

import numpy as np
from scipy import integrate, special

_FINE = {"epsabs": 1e-13, "epsrel": 1e-12}


def constant(ndim, alpha):
    """The constant c(d, α) in front of the operator's integral."""
    c = 2**alpha * math.gamma((ndim + alpha) / 2) / math.pi ** (ndim / 2)
    return c / abs(math.gamma(-alpha / 2))


def face_integral(ndim, power):
    """The integral of (1 + |y|²)^(power/2) over the unit cube of ndim − 1 dimensions."""
    if ndim == 1:
        return 1.0

    def integrand(*y):
        return (1 + sum(value**2 for value in y)) ** (power / 2)

    return integrate.nquad(integrand, [(0, 1)] * (ndim - 1), opts={"epsabs": 1e-13})[0]


def cell_integrals(ndim, n, power):
    """The integral of |ξ|^power over each unit cell of [0, n]^ndim, by Gauss quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(14 if ndim < 3 or n < 20 else 11)
    squares = (np.arange(n)[:, None] + (nodes + 1) / 2) ** 2
    cells = np.zeros((n,) * ndim)
    for point in itertools.product(range(len(nodes)), repeat=ndim):
        distance = sum(np.ix_(*(squares[:, q] for q in point)))
        cells += math.prod(weights[q] / 2 for q in point) * distance ** (power / 2)
    cells[(0,) * ndim] = ndim * face_integral(ndim, power) / (power + ndim)
    return cells


@functools.cache
def stencil(ndim, n, alpha, gamma):
    """The entries for offsets {0 ... n}^d at h = 1."""
    offsets = np.indices((n + 1,) * ndim)
    if alpha == 2:
        return np.select([offsets.sum(0) == 0, offsets.sum(0) == 1], [2.0 * ndim, -1.0])
    tail = ndim * face_integral(ndim, -ndim - alpha) * n**-alpha / alpha
    return _from_cells(cell_integrals(ndim, n, gamma - ndim - alpha), alpha, gamma, tail)


def _from_cells(cells, alpha, gamma, tail):
    """The stencil by the weighted trapezoidal rule. `tail` is the integral past the cells."""
    ndim, n = cells.ndim, len(cells)
    origin, offsets = (0,) * ndim, np.indices((n + 1,) * ndim)
    touching = np.zeros((n + 1,) * ndim)
    for vertex in itertools.product((0, 1), repeat=ndim):
        touching[tuple(slice(v, v + n) for v in vertex)] += cells
        if gamma == 2:
            touching[vertex] += cells[origin] * (2**ndim / ndim - 1 if sum(vertex) == 1 else -1)
    weights = touching / np.maximum((offsets**2).sum(0), 1) ** (gamma / 2)
    weights[origin] = 0
    c = constant(ndim, alpha)
    entries = -c * 2.0 ** ((offsets == 0).sum(0) - ndim) * weights
    entries[origin] = c * (weights.sum() + 2**ndim * tail)
    return entries


def matrix(grid, alpha, gamma=2.0):
    """The operator's matrix on all nodes of a grid, in C order."""
    return from_stencil(grid, stencil(grid.ndim, grid.n, alpha, gamma)) * grid.h**-alpha


def coordinates(grid):
    """The coordinates of all nodes, as one whole array for each axis."""
    axes = (
        lower + grid.h * np.arange(1, count + 1)
        for (lower, _), count in zip(grid.box, grid.shape, strict=True)
    )
    return np.meshgrid(*axes, indexing="ij")


@functools.cache
def short_range_stencil(ndim, n, alpha, rate, radius, gamma=2.0):
    """The stencil of the kernel times exp(−rate·r), cut off at `radius`. Lengths are in cells."""
    cells = np.zeros((n,) * ndim)
    for corner in itertools.combinations_with_replacement(range(n), ndim):
        value = _over_cell(corner, gamma - ndim - alpha, rate, radius)
        for permuted in itertools.permutations(corner):
            cells[permuted] = value

    def outwards(r):
        ray = integrate.quad(lambda s: s ** (-1 - alpha) * math.exp(-rate * s), r, radius, **_FINE)
        return ray[0] * (r < radius)

    tail = ndim * _over_face(lambda r: outwards(r) * n / r**ndim, n, [(0, n)] * (ndim - 1), radius)
    return _from_cells(cells, alpha, gamma, tail)


def _over_cell(corner, power, rate, radius):
    """The integral of r^power·exp(−rate·r) over the part of a cell within `radius`.

    It uses the divergence theorem, with the radial integral as an incomplete gamma function.
    """
    q = power + len(corner)

    def inwards(r):
        r = min(r, radius)
        return r**q / q * special.hyp1f1(q, q + 1, -rate * r)

    total = 0.0
    for axis, side in itertools.product(range(len(corner)), (0, 1)):
        x, across = corner[axis] + side, [(k, k + 1) for a, k in enumerate(corner) if a != axis]
        if x and math.hypot(*corner) < radius:
            flux = _over_face(lambda r, x=x: inwards(r) * x / r ** len(corner), x, across, radius)
            total += (2 * side - 1) * flux
    return total


def _over_face(function, distance, ranges, radius):
    """The integral over a cell's face of a function of r that has a kink at `radius`."""
    if not ranges:
        return function(distance)
    (low, high), rest = ranges[0], ranges[1:]
    squares = [radius**2 - distance**2 - edge**2 for edge in (0, *itertools.chain(*rest))]
    kinks = sorted({low, high} | {s**0.5 for s in squares if low**2 < s < high**2})
    nodes, weights = np.polynomial.legendre.leggauss(20)
    angles = np.pi * (nodes + 1) / 2  # crowds the points at both ends, where roots are
    return sum(
        (b - a)
        * np.pi
        / 4
        * w
        * math.sin(t)
        * _over_face(
            function, math.hypot(distance, a + (b - a) * (1 - math.cos(t)) / 2), rest, radius
        )
        for a, b in itertools.pairwise(kinks)
        for t, w in zip(angles, weights, strict=True)
    )


def from_stencil(grid, entries):
    """The multilevel Toeplitz matrix that has these entries at each offset between two nodes."""
    nodes = np.indices(grid.shape).reshape(grid.ndim, -1)
    return entries[tuple(np.abs(nodes[:, :, None] - nodes[:, None, :]))]
