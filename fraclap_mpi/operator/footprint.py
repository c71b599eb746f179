"""A model of the memory and the messages of a run's filters. It allocates nothing."""

from __future__ import annotations

import math

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.transforms.compiled import library, plans
from fraclap_mpi.transforms.compiled.tiling import Tiling, best_width
from fraclap_mpi.transforms.engines import is_compiled
from fraclap_mpi.transforms.layout import Layout, fourier_frequencies

_COMPLEX_BYTES = 16


def field_bytes(split: Decomposition) -> float:
    return 8 * split.imbalance * math.prod(split.shape) / split.ranks


def operator_bytes(split: Decomposition, engine: str, stencils: int = 1) -> float:
    """On the fullest rank: the buffers, and the symbol, which FFTW's path has four times over."""
    if stencils > 1:  # each one's symbol and share, the spectrum, and four more fields
        ndim = len(split.shape)
        symbol = 1 if uses_kernel(split, engine) else min(2 ** (ndim - 1), 2)
        fields = stencils * (1 + symbol) + 2**ndim + 4
        return operator_bytes(split, engine) + fields * field_bytes(split)
    if _is_too_large_to_lay_out(split):
        return 3 * field_bytes(split)
    # Line buffers and the weights' tables grow with the side, and MPI keeps buffers for each peer.
    small = 4096 * min(split.shape[-1], math.prod(split.shape) / 25)
    small += 2**19 * min(max(split.parts), 32)
    if tiling := _tiling(split, 0, engine):
        return tiling.bytes() + small
    layout = Layout(split, fourier_frequencies(split.shape), rank=0)
    return _COMPLEX_BYTES * (_buffer_items(layout) + math.prod(layout.multiplier_shape())) + small


def sine_bytes(split: Decomposition, engine: str) -> float:
    """The buffers and the eigenvalues in single precision, and for FFTW also their inverses."""
    if _is_too_large_to_lay_out(split):
        return field_bytes(split)
    if all(map(plans.takes_sine, split.shape)) and (tiling := _tiling(split, 0, engine, True)):
        return tiling.bytes()
    layout = Layout(split, split.shape, rank=0)
    return 4 * (_buffer_items(layout) + 2 * math.prod(layout.multiplier_shape()))


def traffic(split: Decomposition, rank: int, engine: str) -> tuple[int, int]:
    """The messages and the bytes that a rank sends for one product."""
    if tiling := _tiling(split, rank, engine):
        return tiling.traffic()
    messages, items = Layout(split, fourier_frequencies(split.shape), rank).traffic()
    return messages, _COMPLEX_BYTES * items


def balance(split: Decomposition, engine: str) -> float:
    """A rank's mean share of the kernel's blocks of frequencies, over the largest share."""
    if (tiling := _tiling(split, 0, engine)) is None:
        return 1.0
    blocks = tiling.blocks
    return blocks.count / (len(blocks.pairs) * len(blocks.share()))


def uses_kernel(split: Decomposition, engine: str) -> bool:
    return bool(library.widths()) and is_compiled(engine, len(split.shape), is_built=True)


def vector_bytes(split: Decomposition, engine: str) -> int | None:
    """The widest vectors that the model allows the kernel, or None where FFTW would run."""
    return max(library.widths()) if uses_kernel(split, engine) else None


def _tiling(split: Decomposition, rank: int, engine: str, is_sine: bool = False) -> Tiling | None:
    """As on this machine's processor, or None where FFTW would run."""
    if not uses_kernel(split, engine):
        return None
    itemsize = 4 if is_sine else 8
    width = best_width(split, is_sine, itemsize, tuple(library.widths()))
    return Tiling(split, rank, is_sine, itemsize, width)


def _is_too_large_to_lay_out(split: Decomposition) -> bool:
    return math.prod(split.shape) / split.ranks > 2**40


def _buffer_items(layout: Layout) -> int:
    return sum(map(sum, layout.buffer_items()))
