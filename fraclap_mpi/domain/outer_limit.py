"""Takes exterior data on the boundary itself as its limit from outside.

A node on the boundary stands for the data just beyond it, and for α near 2 it has most of the
weight. But a formula such as x > 1 gives it the value that holds inside.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, Mesh, uncertainty


def limit_from_outside(
    data: Callable[[Sequence[Array]], Array],
    mesh: Mesh,
    points: Sequence[Array],
    directions: Sequence[Array],
) -> Array:
    """Evaluate data at some points, or just beyond each in its direction if it jumps there."""
    step = _step(mesh)
    on, near, further = (
        1.0 * data([x + count * step * sign for x, sign in zip(points, directions, strict=True)])
        for count in range(3)
    )
    with np.errstate(all="ignore"):
        has_jump = abs(near - on) > 100 * abs(further - near) + 1e-9 * abs(on)
    return np.where(has_jump, near, on)


def away_from_box(mesh: Mesh, points: Sequence[Array]) -> list[Array]:
    """Return, for each axis, −1 or 1 at points on the box's lower or upper face, and else 0."""
    reach = _step(mesh) / 2
    return [
        1 * (abs(x - upper) < reach) - (abs(x - lower) < reach)
        for x, (lower, upper) in zip(points, mesh.box, strict=True)
    ]


def away_from_domain(domain: Domain) -> list[Array]:
    """Return, for each axis, the direction from a node's neighbour in the domain. Collective.

    It is −1 or 1, or 0 if both neighbours or neither of them are in the domain.
    """
    grid, directions = domain.grid, []
    wanted = tuple(slice(nodes.start - 1, nodes.stop + 1) for nodes in grid.local_slices)
    with_halo = fetch_block(grid, domain.mask, wanted).astype(np.int8)
    for axis in range(grid.ndim):
        below, above = ([slice(1, -1)] * grid.ndim for _ in range(2))
        below[axis], above[axis] = slice(None, -2), slice(2, None)
        directions.append(with_halo[tuple(below)] - with_halo[tuple(above)])
    return directions


def _step(mesh: Mesh) -> float:
    """Return a length far below h, and well above the round-off of the coordinates."""
    return mesh.h * min(1e-6 + 100 * uncertainty(mesh), 0.1)
