"""Finds the walls, necks and slits of a domain that are too thin for the grid, and warns."""

from __future__ import annotations

import logging
import math

import numpy as np

from fraclap_mpi.geometry.crossings import Crossings, Predicate, bisect
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.mesh import AXES, Array, format_coordinate
from fraclap_mpi.parallel.mpi import MPI

# In cells: a feature below the first width gets a warning, which advises an n for the second.
_LEAST_WIDTH = 1.9
_ADVISED_WIDTH = 3.0
# Two sides face each other if the cosine between their normals is below this. Others form a corner.
_FACING_COSINE = -0.97

# A feature's width in cells, and its position in node indices.
Feature = tuple[float, tuple[float, ...]]


def thinnest_between_crossings(crossings: Crossings) -> Feature:
    """Find the domain's thinnest wall or gap, from where the boundary cuts a grid line twice."""
    # A grid line's key is its indices on the other axes, with −9 for the axis along which it runs.
    lines = np.rint(crossings.points)
    lines[crossings.along_line] = -9
    order = np.lexsort([crossings.points[crossings.along_line], *lines])
    before, after = crossings[order[:-1]], crossings[order[1:]]
    is_pair = (lines[:, order[:-1]] == lines[:, order[1:]]).all(axis=0)
    is_pair &= (before.normals * after.normals).sum(axis=0) < _FACING_COSINE
    widths = np.abs(((after.points - before.points) * before.normals).sum(axis=0))
    return _thinnest(widths[is_pair], ((before.points + after.points) / 2)[:, is_pair])


def thinnest_between_nodes(
    grid: DistributedMesh, inside: Array, is_far: Array, contains: Predicate
) -> Feature:
    """Find the domain's thinnest wall or gap among those that the nodes miss. Collective.

    It probes a quasi-random point near nodes that are far from the known boundary. A probe has hit
    such a feature if it is inside while its node is outside, or the reverse.
    """
    stride = grid.ndim  # in more dimensions a wall passes more nodes, so fewer need a probe
    axes = [np.arange(-b.start % stride, b.stop - b.start, stride) for b in grid.local_slices]
    local = np.reshape(np.meshgrid(*axes, indexing="ij"), (grid.ndim, -1))
    local = local[:, is_far[tuple(local)]]
    nodes = local + [[b.start] for b in grid.local_slices]
    # Multiples of the golden ratio, modulo 1, spread evenly along any line of nodes.
    phase = (np.arange(1, grid.ndim + 1) ** 0.5 @ nodes) * 0.618034
    probes = nodes + stride * (np.outer([1, 1.3247, 1.7549][: grid.ndim], phase) % 1 - 0.5)
    hits = probes[:, contains(probes) != inside[tuple(local)]]
    side, widths = contains(hits), []
    for step in np.eye(grid.ndim)[..., None]:
        back, ahead = (bisect(lambda p: contains(p) == side, hits, s, 14) for s in (-step, step))
        widths.append(back + ahead)
    return _thinnest(np.min(widths, axis=0), hits)


def warn_if_too_thin(grid: DistributedMesh, *features: Feature) -> None:
    """Warn if the domain's thinnest wall or gap is too thin for the grid. Collective."""
    width, position = grid.comm.allreduce(min(features), MPI.MIN)
    if width < _LEAST_WIDTH and grid.comm.rank == 0:
        advised_n = math.ceil(grid.n * _ADVISED_WIDTH / width)
        point = [low + grid.h * (1 + x) for (low, _), x in zip(grid.box, position, strict=True)]
        texts = [format_coordinate(x, grid.n * grid.h, digits=3) for x in point]
        where = ", ".join(f"{name} = {text}" for name, text in zip(AXES, texts, strict=False))
        logging.getLogger(__name__).warning(
            f"The domain has a part or a gap only {width * grid.h:.2g} wide, near {where}, which "
            f"is too thin for h = {grid.h:.2g}. n = {advised_n} would do."
        )


def _thinnest(widths: Array, positions: Array) -> Feature:
    """Return the least of some widths with its position, or an infinite width if there is none."""
    candidates = np.flatnonzero(widths > 1e-3)  # below that width, two sides merely touch
    if not candidates.size:
        return math.inf, ()
    index = candidates[widths[candidates].argmin()]
    return float(widths[index]), tuple(positions[:, index].tolist())
