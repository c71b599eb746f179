"""A search for features of the data that a ring's usual rule misses, and rules graded to them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.rings import OBLONG_CELLS, Lattice, Rings
from fraclap_mpi.parallel.mpi import MPI

# So many rings are searched on a finer lattice. They reach about a thousand box sides.
SEARCHED_RINGS = 12
# The points in one ring, by the number of axes: of a search, and of a graded rule.
_SEARCH_POINTS = {1: 2**15, 2: 2**17, 3: 2**19}
_GRADED_POINTS = {1: 2**14, 2: 2**17, 3: 2**19}
# Factors on the cells of three graded rules. They differ enough to show an error of order two.
_GRADED_SIZES = (1.0, 0.87, 0.74)
# Data oscillates in a ring if it is rough on more than this fraction of it.
_WIDESPREAD = 0.2


class Roughness(NamedTuple):
    """Where the data is rough in one ring.

    For each axis, `profiles` has the faces of some cells and the roughness in the slab of each.
    `oscillation` is the error that aliasing can give a rule, and 0 if the roughness is local.
    """

    profiles: list[tuple[Array, Array]]
    oscillation: float


def search_lattice(rings: Rings, ring: int) -> Lattice:
    """Return the lattice on which a ring's rule is checked, which is finer if the ring is near."""
    # Irregular spacings keep one period from being aliased in several rings in a row.
    spacings = 0.85 + 0.13 * (ring * np.sqrt([2, 3, 5]) % 1)
    if ring <= SEARCHED_RINGS:
        ndim, usual = rings.grid.ndim, math.prod(map(len, rings.lattice(ring, (1, 1, 1))))
        spacings *= min(1, usual / _SEARCH_POINTS[ndim]) ** (1 / ndim)
    return rings.lattice(ring, spacings.tolist())


def moment(rings: Rings, ring: int, offsets: Sequence[Array], masses: Array) -> float:
    """Approximate a ring's integral cheaply, in order to compare two quadrature rules.

    `masses` is the data times the quadrature weights. The kernel is replaced by a constant times a
    linear function of each coordinate, so that errors of odd symmetry do not cancel.
    """
    margin = rings.margin(ring)
    for x, half_side in zip(offsets, rings.half_sides, strict=True):
        masses = np.tensordot(1 + 0.7 * x.ravel() / (half_side + margin), masses, (0, 0))
    return float(masses) * _typical_kernel(rings, ring)


def _typical_kernel(rings: Rings, ring: int) -> float:
    """Return the size of the kernel between the box and a ring, roughly."""
    margin = rings.margin(ring)
    size = rings.kernel(0.4 * margin + rings.half_sides.min() / 2)
    return size * math.exp(-0.2 * margin * rings.tempering)


def roughness(rings: Rings, ring: int, data: ExteriorFunction) -> Roughness:
    """Sum the data's absolute second differences along each axis over the others. Collective.

    They are taken on the ring's search lattice, and weighted like the data in its integral.
    """
    from scipy.ndimage import gaussian_filter1d

    lattice = search_lattice(rings, ring)
    rows, found = rings.local_rows(lattice), []
    offsets, weights = rings.local_rule(ring, lattice)
    steps = [faces[1] - faces[0] for faces in lattice]
    padded = [
        np.r_[x.min() - h, x.ravel(), x.max() + h] for x, h in zip(offsets, steps, strict=True)
    ]
    grid = np.ix_(*padded)
    values = rings.sample(data, grid, 1 - rings.window(grid, 0))
    values = np.nan_to_num(values, posinf=0, neginf=0)
    weights *= _typical_kernel(rings, ring)
    oscillation = 0.0
    for axis, faces in enumerate(lattice):
        inner = tuple(slice(None) if a == axis else slice(1, -1) for a in range(len(lattice)))
        bends = np.abs(np.diff(values[inner], 2, axis))
        slabs = np.moveaxis(bends * weights, axis, 0)
        sums = np.zeros(len(faces) - 1)
        sums[slice(None) if axis else rows] = slabs.reshape(len(slabs), -1).sum(axis=1)
        rings.grid.comm.Allreduce(MPI.IN_PLACE, sums)
        found.append((faces, gaussian_filter1d(sums, 1.0)))  # a feature may reach further
        local = np.array([weights.sum(), np.vdot(bends**2, weights)])
        weight, squares = rings.grid.comm.allreduce(local)
        # (Σ w·b)²/(Σ w·Σ w·b²) is the fraction of the ring over which the bends b are spread.
        if sums.sum() ** 2 > _WIDESPREAD * weight * squares:
            oscillation += sums.sum()
    return Roughness(found, oscillation)


def graded_lattices(rings: Rings, ring: int, searches: Sequence[Roughness]) -> list[Lattice]:
    """Return three lattices for a ring that add cells to the usual ones where the data is rough.

    The added cells share the roughness equally (de Boor's equidistribution), and the roughest axis
    gets the most.
    """
    usual, ndim = rings.lattice(ring, OBLONG_CELLS[0]), rings.grid.ndim
    knots, integrals = [], []
    for axis, faces in enumerate(usual):
        profiles = [search.profiles[axis] for search in searches]
        x = np.unique(np.concatenate([faces, *(at for at, _ in profiles)]).clip(*faces[[0, -1]]))
        integral = np.sum([np.interp(x, at, np.r_[0, s.cumsum()]) for at, s in profiles], axis=0)
        knots.append(x)
        integrals.append(integral - integral[0])
    total = sum(integral[-1] for integral in integrals) or 1.0
    gain = max(2, _GRADED_POINTS[ndim] / math.prod(map(len, usual)))
    lattices: list[Lattice] = [[] for _ in _GRADED_SIZES]
    for axis, (x, integral) in enumerate(zip(knots, integrals, strict=True)):
        step = usual[axis][1] - usual[axis][0]
        added = (gain ** (integral[-1] / total) - 1) * len(usual[axis])
        cells = (x - x[0]) / step + added * integral / (integral[-1] or 1)  # up to each knot
        for lattice, size, spacings in zip(lattices, _GRADED_SIZES, OBLONG_CELLS, strict=True):
            count = 2 * round(size * cells[-1] / spacings[axis] / 2)
            lattice.append(np.interp(np.linspace(0, cells[-1], count + 1), cells, x))
    return lattices
