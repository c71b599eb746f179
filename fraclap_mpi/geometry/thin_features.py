"""Warns of walls, necks and slits that are too thin for the grid."""

from __future__ import annotations

import logging
import math

import numpy as np

from fraclap_mpi.geometry.crossings import Crossings, Predicate, bisect
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.mpi import MPI

# In cells.
_LEAST_WIDTH = 1.9
_GOOD_WIDTH = 3.0
# Two sides that face each other less directly than this make a corner.
_FACING = -0.97

# A width in cells, and its place in nodes.
Feature = tuple[float, tuple[float, ...]]
NONE: Feature = (math.inf, ())


def between(crossings: Crossings) -> Feature:
    """The thinnest between two crossings that follow each other on a line."""
    lines = np.rint(crossings.points)
    lines[crossings.along] = -9
    order = np.lexsort([crossings.points[crossings.along], *lines])
    before, after = crossings[order[:-1]], crossings[order[1:]]
    is_pair = (lines[:, order[:-1]] == lines[:, order[1:]]).all(axis=0)
    is_pair &= (before.normals * after.normals).sum(axis=0) < _FACING
    widths = np.abs(((after.points - before.points) * before.normals).sum(axis=0))
    return _thinnest(widths[is_pair], ((before.points + after.points) / 2)[:, is_pair])


def hidden(grid: DistributedMesh, inside: Array, is_far: Array, contains: Predicate) -> Feature:
    """The thinnest that lies between the nodes, found by one stray point near many of them."""
    every = 1 + grid.ndim // 2 + (grid.ndim == 3)  # a sheet has nodes to spare
    axes = [np.arange(-b.start % every, b.stop - b.start, every) for b in grid.local_slices]
    local = np.reshape(np.meshgrid(*axes, indexing="ij"), (grid.ndim, -1))
    local = local[:, is_far[tuple(local)]]
    nodes = local + [[mine.start] for mine in grid.local_slices]
    # Multiples of the golden ratio spread evenly, along any line of nodes.
    phase = (np.arange(1, grid.ndim + 1) ** 0.5 @ nodes) * 0.618034
    points = nodes + every * (np.outer([1, 1.3247, 1.7549][: grid.ndim], phase) % 1 - 0.5)
    odd = contains(points) != inside[tuple(local)]
    points, side, widths = points[:, odd], contains(points[:, odd]), []
    for step in np.eye(grid.ndim)[..., None]:
        ways = (bisect(lambda p: contains(p) == side, points, sign * step, 14) for sign in (-1, 1))
        widths.append(sum(ways, np.zeros(len(side))))
    return _thinnest(np.min(widths, axis=0), points)


def warn(grid: DistributedMesh, *features: Feature) -> None:
    """Collective."""
    width, place = grid.comm.allreduce(min(features), MPI.MIN)
    if width < _LEAST_WIDTH and grid.comm.rank == 0:
        enough = math.ceil(grid.n * _GOOD_WIDTH / width)
        axes = zip(AXES, grid.box, place, strict=False)
        where = ", ".join(
            f"{name} = {lower + grid.h * (1 + x):.3g}" for name, (lower, _), x in axes
        )
        logging.getLogger(__name__).warning(
            f"The domain has a part or a gap only {width * grid.h:.2g} wide, near {where}, which "
            f"is too thin for h = {grid.h:.2g}. n = {enough} would do."
        )


def _thinnest(widths: Array, places: Array) -> Feature:
    real = np.flatnonzero(widths > 1e-3)  # below that, two sides touch
    if not real.size:
        return NONE
    index = real[widths[real].argmin()]
    return float(widths[index]), tuple(places[:, index].tolist())
