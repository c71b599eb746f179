"""A distributed field as a stream of small pieces, for formats that are written front to back."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block, Mesh, pieces

PIECE_ITEMS = 2**18

# Gives the values on a block of the whole array's nodes.
Pick = Callable[[Block], Array]


def holds_complex(mesh: Mesh, pick: Pick) -> bool:
    return bool(np.iscomplexobj(pick((slice(0, 1),) * mesh.ndim)))


def raw_bytes(
    mesh: Mesh, pick: Pick, dtype: str, x_fastest: bool, part: Callable[[Array], Array] = np.asarray
) -> Iterator[bytes]:
    turn = -1 if x_fastest else 1
    for piece in pieces(mesh.shape[::turn], PIECE_ITEMS):
        yield part(pick(piece[::turn])).astype(dtype).tobytes("F" if x_fastest else "C")
