"""A distributed field as a stream of small pieces, for formats that are written front to back."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fraclap_mpi.grid.mesh import BlockReader, Mesh, cache_blocks

PIECE_ITEMS = 2**18  # the most values that are gathered at a time


def is_complex_field(mesh: Mesh, read_block: BlockReader) -> bool:
    """Tell whether a field is complex, by reading its first node."""
    return bool(np.iscomplexobj(read_block((slice(0, 1),) * mesh.ndim)))


def raw_bytes(mesh: Mesh, read_block: BlockReader, dtype: str, x_fastest: bool) -> Iterator[bytes]:
    """Yield a field's values as `dtype`, in Fortran order if `x_fastest` and else in C order."""
    direction = -1 if x_fastest else 1
    for piece in cache_blocks(mesh.shape[::direction], PIECE_ITEMS):
        yield read_block(piece[::direction]).astype(dtype).tobytes("F" if x_fastest else "C")
