"""A compressed form of a stencil, whose symbol costs far less than a transform of the grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block


@dataclass(frozen=True)
class TuckerTensor:
    """The tensor t_ijk = Σ core[a, b, c]·X[i, a]·Y[j, b]·Z[k, c], or the like with two axes.

    Every rank holds the small `core` and the `factors` X, Y and Z. A transform along an axis acts
    on that axis's factor alone.
    """

    core: Array
    factors: list[Array]

    def block(self, indices: Block) -> Array:
        """Return a block of the tensor's entries.

        >>> TuckerTensor(np.eye(1), [np.array([[1], [2]])] * 2).block((slice(0, 2),) * 2).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
        """
        entries = self.core
        for factor, rows in zip(self.factors, indices, strict=True):
            entries = np.tensordot(entries, factor[rows], axes=(0, 1))  # the new axis comes last
        return entries


# A stencil's entries t_m at the offsets m ≥ 0: this rank's block, or all of them compressed.
Entries = Array | TuckerTensor


def as_block(stencil: Entries, indices: Block) -> Array:
    """Return this rank's block of a stencil's entries, which has these indices."""
    return stencil.block(indices) if isinstance(stencil, TuckerTensor) else stencil
