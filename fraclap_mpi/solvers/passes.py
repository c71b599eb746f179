"""Several NumPy operations in one pass through memory."""

from __future__ import annotations

from collections.abc import Iterator

from fraclap_mpi.grid.mesh import Array, pieces

# On smaller pieces, NumPy's calls cost more than the cache saves.
CACHED_ITEMS = 2**17


def in_pieces(*blocks: Array) -> Iterator[list[Array]]:
    """The same piece of each block, which stays in cache from one operation to the next."""
    for piece in pieces(blocks[0].shape, CACHED_ITEMS):
        yield [block[piece] for block in blocks]
