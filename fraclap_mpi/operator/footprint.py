"""A model of the memory and the MPI messages that the transforms need. It allocates nothing.

Sizes are those on the fullest rank of the decomposition `split`, for the engine of that name.
Memory that ranks share counts once, for the rank that allocates it.
"""

from __future__ import annotations

import math

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.transforms.compiled import library
from fraclap_mpi.transforms.compiled.tiling import Tiling, best_tiling
from fraclap_mpi.transforms.compiled.transpose import CHUNKS_IN_FLIGHT
from fraclap_mpi.transforms.engines import is_compiled
from fraclap_mpi.transforms.fftw.layout import Layout, fourier_frequencies

_COMPLEX_BYTES = 16


def field_bytes(split: Decomposition) -> float:
    """Return the bytes of one real field's block."""
    return 8 * split.imbalance * math.prod(split.shape) / split.ranks


def operator_bytes(split: Decomposition, engine: str, stencils: int = 1) -> float:
    """Estimate the bytes that one rank needs for an operator's FFT buffers and its symbol.

    `stencils` counts the convolutions, of which a varying α has several.
    """
    if stencils > 1:  # a symbol and a weight for each stencil, the spectrum, and four more fields
        ndim = len(split.shape)
        symbol = 1 if uses_kernel(split, engine) else min(2 ** (ndim - 1), 2)
        fields = stencils * (1 + symbol) + 2**ndim + 4
        return operator_bytes(split, engine) + fields * field_bytes(split)
    if _is_too_large_to_lay_out(split):
        return 3 * field_bytes(split)
    # Line buffers and the weights' tables grow with the side, and MPI keeps buffers for each peer.
    overhead = 4096 * min(split.shape[-1], math.prod(split.shape) / 25)
    if len(split.shape) > 1:  # in a long, thin box, the stencil's tables dominate the memory
        overhead = max(overhead, 3300 * max(split.local_shape(0)) - 12 * field_bytes(split))
    overhead += 2**19 * min(max(split.parts), 32)
    if tiling := _tiling(split, 0, engine):
        return _workspace_bytes(tiling) + _unshared_bytes(tiling) + overhead
    layout = Layout(split, fourier_frequencies(split.shape), rank=0)
    items = _buffer_items(layout) + math.prod(layout.multiplier_shape())
    return _COMPLEX_BYTES * items + overhead


def single_precision_bytes(split: Decomposition, engine: str) -> float:
    """Estimate the bytes that products in single precision add to an operator's."""
    if not _is_too_large_to_lay_out(split) and (tiling := _tiling(split, 0, engine)):
        return _unshared_bytes(tiling) / 2
    return operator_bytes(split, engine) / 2


def sine_bytes(split: Decomposition, engine: str, shares_buffers: bool = True) -> float:
    """Estimate the sine preconditioner's bytes.

    It holds buffers and eigenvalues in single precision, and with FFTW also their inverses. With
    the C kernel, `shares_buffers` says that it uses the operator's buffers and needs none itself.
    """
    if _is_too_large_to_lay_out(split):
        return field_bytes(split)
    if tiling := _tiling(split, 0, engine, is_sine=True):
        return _unshared_bytes(tiling) + (0 if shares_buffers else _workspace_bytes(tiling))
    layout = Layout(split, split.shape, rank=0)
    return 4 * (_buffer_items(layout) + 2 * math.prod(layout.multiplier_shape()))


def traffic(split: Decomposition, rank: int, engine: str) -> tuple[int, int]:
    """Count the messages and the bytes that a rank sends for one matrix-vector product."""
    if tiling := _tiling(split, rank, engine):
        return tiling.traffic()
    messages, items = Layout(split, fourier_frequencies(split.shape), rank).traffic()
    return messages, _COMPLEX_BYTES * items


def load_balance(split: Decomposition, engine: str) -> float:
    """Return the load balance of the compiled kernel: the mean work of a rank over the largest."""
    if (tiling := _tiling(split, 0, engine)) is None:
        return 1.0
    blocks = tiling.blocks
    return blocks.count / (len(blocks.pairs) * len(blocks.assigned_items()))


def uses_kernel(split: Decomposition, engine: str) -> bool:
    """Tell whether the compiled C kernel, and not FFTW, would do the transforms."""
    return bool(library.widths()) and is_compiled(engine, len(split.shape), is_built=True)


def vector_bytes(split: Decomposition, engine: str) -> int | None:
    """Return the width of the C kernel's widest SIMD vectors, or None where FFTW would run."""
    return max(library.widths()) if uses_kernel(split, engine) else None


def _tiling(split: Decomposition, rank: int, engine: str, is_sine: bool = False) -> Tiling | None:
    """Return the C kernel's data layout on this processor, or None where FFTW would run."""
    if not uses_kernel(split, engine):
        return None
    return best_tiling(split, rank, is_sine, 4 if is_sine else 8, library.widths())


def _workspace_bytes(tiling: Tiling) -> int:
    """Count the bytes of the C kernel's tiles, and in 3D of its buffer for a plane."""
    pairs = tiling.blocks.count * tiling.blocks.pairs[tiling.blocks.peer]
    if (planes := tiling.planes) is not None:
        spectra = 1 if planes.gathered is None else tiling.n_spectra
        pairs += planes.count * spectra * tiling.plane_x
    return 2 * tiling.width * pairs


def _unshared_bytes(tiling: Tiling) -> int:
    """Count the bytes of one compiled matrix's eigenvalues, and of its buffers for messages."""
    pairs = sum(
        min(CHUNKS_IN_FLIGHT, layout.chunk_count()) * len(layout.chunk(0)) * layout.remote_pairs
        for layout, _ in tiling.transposes()
    )
    return tiling.width * (2 * pairs + math.prod(tiling.multiplier_shape()[:-1]))


def _is_too_large_to_lay_out(split: Decomposition) -> bool:
    """Tell whether a block is so far beyond any memory that a rough estimate must do."""
    return math.prod(split.shape) / split.ranks > 2**40


def _buffer_items(layout: Layout) -> int:
    """Count the numbers in all the buffers of an FFTW layout."""
    return sum(map(sum, layout.buffer_items()))
