"""A distributed field as a stream of small pieces, for formats that are written front to back."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block, Mesh, cache_blocks

PIECE_ITEMS = 2**18

# Gives the values on a block of the whole array's nodes.
BlockReader = Callable[[Block], Array]


def holds_complex(mesh: Mesh, pick: BlockReader) -> bool:
    return bool(np.iscomplexobj(pick((slice(0, 1),) * mesh.ndim)))


def raw_bytes(
    mesh: Mesh,
    pick: BlockReader,
    dtype: str,
    x_fastest: bool,
    part: Callable[[Array], Array] = np.asarray,
) -> Iterator[bytes]:
    turn = -1 if x_fastest else 1
    for piece in cache_blocks(mesh.shape[::turn], PIECE_ITEMS):
        yield part(pick(piece[::turn])).astype(dtype).tobytes("F" if x_fastest else "C")
