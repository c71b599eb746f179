"""The scheme as a dense matrix, built cell by cell with none of the package's code."""

import functools
import itertools
import math

import numpy as np
from scipy import integrate


def face_integral(ndim, power):
    if ndim == 1:
        return 1.0

    def integrand(*y):
        return (1 + sum(value**2 for value in y)) ** (power / 2)

    return integrate.nquad(integrand, [(0, 1)] * (ndim - 1), opts={"epsabs": 1e-13})[0]


def cell_integrals(ndim, n, power):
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
    origin = (0,) * ndim
    offsets = np.indices((n + 1,) * ndim)
    if alpha == 2:
        return np.select([offsets.sum(0) == 0, offsets.sum(0) == 1], [2.0 * ndim, -1.0])
    cells = cell_integrals(ndim, n, gamma - ndim - alpha)
    touching = np.zeros((n + 1,) * ndim)
    for vertex in itertools.product((0, 1), repeat=ndim):
        touching[tuple(slice(v, v + n) for v in vertex)] += cells
        if gamma == 2:
            touching[vertex] += cells[origin] * (2**ndim / ndim - 1 if sum(vertex) == 1 else -1)
    weights = touching / np.maximum((offsets**2).sum(0), 1) ** (gamma / 2)
    weights[origin] = 0
    c = 2**alpha * math.gamma((ndim + alpha) / 2) / math.pi ** (ndim / 2)
    c /= abs(math.gamma(-alpha / 2))
    entries = -c * 2.0 ** ((offsets == 0).sum(0) - ndim) * weights
    beyond = ndim * face_integral(ndim, -ndim - alpha) * n**-alpha / alpha
    entries[origin] = c * (weights.sum() + 2**ndim * beyond)
    return entries


def matrix(grid, alpha, gamma=2.0):
    nodes = np.indices(grid.shape).reshape(grid.ndim, -1)
    offsets = np.abs(nodes[:, :, None] - nodes[:, None, :])
    return stencil(grid.ndim, grid.n, alpha, gamma)[tuple(offsets)] * grid.h**-alpha


def coordinates(grid):
    axes = (
        lower + grid.h * np.arange(1, count + 1)
        for (lower, _), count in zip(grid.box, grid.shape, strict=True)
    )
    return np.meshgrid(*axes, indexing="ij")
