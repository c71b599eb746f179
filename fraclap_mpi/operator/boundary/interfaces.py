"""Where the boundary correction must give way, because the coefficient or the order jumps.

The correction assumes the profile dist^(α/2). A jump at or near the boundary changes that
exponent, by an amount that depends on where between the nodes it lies. The plain scheme's error at
the jump may also be the larger one, and of the other sign. So near a jump the plain scheme is kept.
"""

from __future__ import annotations

import logging

import numpy as np

from fraclap_mpi.grid.access import fetch_block
from fraclap_mpi.grid.mesh import Array, grow_block
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.parallel.collective import global_max

# A jump counts in full within _NEAR cells along every axis, and not at all from _FAR cells on.
_NEAR, _FAR = 6, 10
# `jump_strengths` needs values so many nodes beyond this rank's block.
HALO = _FAR + 2


def jump_strengths(values: Array, harmless: float) -> Array:
    """Return, for each node of a block, a number from 0 to 1 for the strongest jump near it.

    `values` covers the block and `HALO` nodes around it, with NaN where there is none. A jump's
    size is half the third difference, which is O(h³) where the values are smooth. Its strength
    rises from 0 at the size `harmless` to 1 at twice that.
    """
    sizes = np.zeros(values.shape)
    for axis in range(values.ndim):
        third = np.abs(np.diff(np.moveaxis(values, axis, 0), 3, axis=0)) / 2
        lines = np.moveaxis(sizes, axis, 0)
        for middle in (lines[1:-2], lines[2:-1]):
            np.fmax(middle, third, out=middle)
    strengths = np.clip(sizes / harmless - 1, 0, 1)
    if strengths.any():
        for axis in range(values.ndim):
            before = np.moveaxis(strengths, axis, 0).copy()
            lines = np.moveaxis(strengths, axis, 0)
            for offset in range(1, _FAR):
                faded = before * min((_FAR - offset) / (_FAR - _NEAR), 1)
                np.maximum(lines[offset:], faded[:-offset], out=lines[offset:])
                np.maximum(lines[:-offset], faded[offset:], out=lines[:-offset])
    return np.asarray(strengths[(slice(HALO, -HALO),) * values.ndim])


def correction_factor(
    operator: DiscreteOperator, strengths: Array, name: str, root: Array | float = 1.0
) -> Array | float:
    """Return the factor on D for jumps of these strengths in the option `name`. Collective.

    D at a node makes up for quadrature errors at the boundary, which the kernel carries to it. So
    the factor is 1 − strength at the nodes next to the boundary, and the kernel-weighted mean of
    that elsewhere. `root` is √κ, whose value at the boundary enters the kernel likewise.
    """
    grid, mask = operator.grid, operator.domain.mask
    with_halo = fetch_block(grid, mask, grow_block(grid.local_slices, 1))
    neighbours = [np.roll(with_halo, step, axis) for axis in range(grid.ndim) for step in (-1, 1)]
    is_next = mask & ~np.all(neighbours, axis=0)[(slice(1, -1),) * grid.ndim]
    local = [strengths.max(), strengths.max(where=is_next, initial=0)]
    anywhere, at_boundary = global_max(grid.comm, local)
    if not anywhere:
        return 1.0
    if at_boundary == 1 and grid.comm.rank == 0:
        logging.getLogger(__name__).warning(
            f"{name} jumps, or is not resolved, within {_NEAR} cells of the boundary. The boundary "
            "correction is left out there, so expect the plain scheme's accuracy."
        )
    kept = (1 - strengths) * root * is_next
    kernel_sums, mean = operator.box_product(is_next.astype(float)), np.zeros(mask.shape)
    is_in_range = kernel_sums < -1e-12 * operator.local_diagonal_entry
    np.divide(operator.box_product(kept), kernel_sums, out=mean, where=is_in_range)
    factor = np.clip(np.where(is_next, kept, mean) / root, 0, 1)
    return np.asarray(1 + anywhere * (factor - 1))
