"""A distributed field as a stream of small pieces, for formats that are written front to back."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from fraclap_mpi.grid.mesh import Array, Block, Mesh, pieces

PIECE_ITEMS = 2**18

# Gives the values on a block of the whole array's nodes.
Pick = Callable[[Block], Array]


def raw_bytes(mesh: Mesh, pick: Pick, dtype: str, x_fastest: bool) -> Iterator[bytes]:
    turn = -1 if x_fastest else 1
    for piece in pieces(mesh.shape[::turn], PIECE_ITEMS):
        yield pick(piece[::turn]).astype(dtype).tobytes("F" if x_fastest else "C")
