"""A model of the memory that a run needs on its fullest rank. It allocates nothing."""

from __future__ import annotations

import math

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.transforms.layout import Layout, fourier_frequencies


def field_bytes(split: Decomposition) -> float:
    return 8 * split.imbalance * math.prod(split.shape) / split.ranks


def operator_bytes(split: Decomposition) -> float:
    """The complex buffers, and the symbol with each value twice."""
    if math.prod(split.shape) / split.ranks > 2**40:  # too large even to lay out
        return 6 * field_bytes(split)
    layout = Layout(split, fourier_frequencies(split.shape), rank=0)
    # Line buffers and the weights' tables grow with the side, and MPI keeps buffers for each peer.
    small = 4096 * min(split.shape[-1], math.prod(split.shape) / 25) + 2**20 * min(
        max(split.parts), 32
    )
    return 16 * (_buffer_items(layout) + math.prod(layout.multiplier_shape())) + small


def sine_bytes(split: Decomposition) -> float:
    """The buffers, the eigenvalues and their inverses, in single precision."""
    if math.prod(split.shape) / split.ranks > 2**40:
        return 1.5 * field_bytes(split)
    layout = Layout(split, split.shape, rank=0)
    return 4 * (_buffer_items(layout) + 2 * math.prod(layout.multiplier_shape()))


def _buffer_items(layout: Layout) -> int:
    return sum(map(sum, layout.buffer_items()))
