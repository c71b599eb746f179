"""A stencil's symbol, Σ_m t_m·Π_a cos(m_a·θ_a), at the kernel's frequencies and in their order.

It is computed once, in double precision, with mpi4py-fft's transforms. They act on the small
factors of a compressed stencil, and otherwise on the whole grid, with mpi4py-fft's transposes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import plans, sine_plans
from fraclap_mpi.transforms.compiled.tiling import Tiling, TransposeLayout
from fraclap_mpi.transforms.fftw.layout import blocks
from fraclap_mpi.transforms.planning import COMPLEX_TO_REAL, Planner, aligned
from fraclap_mpi.transforms.tucker import Entries, TuckerTensor

_BUFFER_ITEMS = 2**15  # so many entries go through one FFT call
_PLANE_ITEMS = 2**18  # so many go along y and then x while they are in cache
_EXPANDED_ROWS = 256  # so many rows of a factor stay in cache


def evaluate(
    multiplier: Array, stencil: Entries, tiling: Tiling, planner: Planner, scale: float
) -> None:
    """Fill `multiplier` with `scale` times the eigenvalues of the stencil's matrix. Collective.

    Each rank gets the frequencies that `tiling` gives it. Unused SIMD lanes get the value at some
    other frequency.
    """
    if isinstance(stencil, TuckerTensor):
        _evaluate_compressed(multiplier, stencil, tiling, planner, scale)
        return
    _evaluate_distributed(multiplier, stencil, tiling, planner)
    if scale != 1:
        multiplier *= scale


def _evaluate_compressed(
    multiplier: Array, stencil: TuckerTensor, tiling: Tiling, planner: Planner, scale: float
) -> None:
    """Transform the factors of a stencil, and multiply out this rank's part of the result."""

    def transformed(axis: int, frequencies: int) -> Array:
        """The cosine sums of an axis's factor, as [frequency, column]."""
        factor = stencil.factors[axis]
        sums = np.empty((frequencies, factor.shape[1]))
        _cosine_sums(factor.T[None, :, None], sums.T[None, :, None], tiling, axis, planner)
        return sums

    size, assigned, core = tiling.block_size, tiling.blocks.assigned_items(), stencil.core
    target = multiplier.reshape(*multiplier.shape[:3], size)  # [block, ky, kx, lane]
    along_last = transformed(-1, tiling.blocks.count * size).reshape(tiling.blocks.count, size, -1)
    along_last = along_last[assigned.start : assigned.stop].swapaxes(1, 2)
    along_last *= scale
    if tiling.planes is None:
        along_last = core @ along_last
        _expand(transformed(0, tiling.lengths[0]), along_last, target[:, 0])
        return
    along_x = transformed(0, tiling.lengths[0])
    along_y = transformed(1, tiling.lengths[1])[tiling.planes.assigned_items()]
    for plane, lanes in zip(target, along_last, strict=True):
        _expand(along_x, np.tensordot(along_y, core @ lanes, axes=(1, 1)), plane)


def _expand(factor: Array, lines: Array, target: Array) -> None:
    """Set target[line] = factor @ lines[line], where `lines` is [line, column, lane]."""
    for batch in blocks(len(lines), _BUFFER_ITEMS // (_EXPANDED_ROWS * lines.shape[2])):
        for rows in blocks(len(factor), _EXPANDED_ROWS):
            np.matmul(factor[rows], lines[batch], out=target[batch, rows])


def _evaluate_distributed(
    multiplier: Array, stencil: Array, tiling: Tiling, planner: Planner
) -> None:
    """Transform a stencil of which each rank has a block, one axis after another."""

    def transform(axis: int, source: Array, target: Array) -> None:
        if source.size:
            _cosine_sums(source, target, tiling, axis, planner)

    grid, size = planner.grid, tiling.block_size
    *outer_shape, count = tiling.local_shape
    tiles = np.empty((tiling.blocks.padded_count, math.prod(outer_shape), size))
    transform(-1, stencil.reshape(1, -1, 1, count), tiles.swapaxes(0, 1)[None, :, None])
    tiles = _transposed(tiles.reshape(-1, *outer_shape, size), tiling.blocks, grid, x_axis=1)
    target = multiplier.reshape(*multiplier.shape[:3], size).swapaxes(2, 3)
    if tiling.planes is None:
        transform(0, tiles.swapaxes(1, 2)[None], target.swapaxes(0, 1))
        return
    rows = tiling.planes.padded_count
    for batch in blocks(len(tiles), max(1, _PLANE_ITEMS // (rows * grid.shape[0] * size))):
        planes = np.empty((rows, len(tiles[batch]), tiling.plane_x, size))
        transform(1, tiles[batch].swapaxes(2, 3), planes.transpose(1, 2, 3, 0))
        planes = _transposed(planes, tiling.planes, grid, x_axis=2)
        transform(0, planes.transpose(1, 0, 3, 2), target[batch])


def _cosine_sums(source: Array, target: Array, tiling: Tiling, axis: int, planner: Planner) -> None:
    """Write Σ_j t_|j|·cos(jθ) to `target`, for the lines t of `source`, [outer, inner, lane, j].

    At the sine transform's θ = πk/m, that is the inverse real FFT of t, of length 2m. At the FFT's
    θ = (2πk + π/2)/m, it is that of (t_j − i·t_(m−j))·exp(iπj/2m), of length m.
    """
    outer, inner, lanes, count = source.shape
    m, is_sine = tiling.lengths[axis], tiling.is_sine
    if is_sine:  # the unused frequency 0 becomes 1, or the kernel would divide by nearly zero
        length, order = 2 * m, np.maximum(sine_plans.frequencies(m, tiling.width), 1)
    else:
        length, order = m, plans.plan(m, tiling.width).angles // 4
    order = np.resize(order, math.prod(target.shape[3:]))
    block, half = min(inner, max(1, _BUFFER_ITEMS // (length * lanes))), length // 2 + 1
    inputs, sums = aligned((block, lanes, half), complex), aligned((block * lanes, length), float)
    plan = replace(planner, once=True).plan(inputs.reshape(-1, half), sums, COMPLEX_TO_REAL)
    twiddles = np.exp(0.5j * math.pi * np.arange(half) / m)
    for index in range(outer):
        for lines in blocks(inner, block):
            stencils, results = source[index, lines], target[index, lines]
            inputs[...] = 0
            inputs.real[: len(stencils), :, :count] = stencils[..., :half]
            if not is_sine:
                mirrored = stencils[..., : m - half : -1]
                np.negative(mirrored, out=inputs.imag[: len(stencils), :, m - count + 1 :])
                inputs *= twiddles
            plan()
            ordered = sums[: len(stencils) * lanes].take(order, axis=1).reshape(results.shape)
            for lane in range(lanes):  # NumPy would make the few lanes its innermost loop
                results[:, lane] = ordered[:, lane]


def _transposed(array: Array, layout: TransposeLayout, grid: Grid, x_axis: int) -> Array:
    """Redistribute an array, so that its first axis is split and a grid axis whole. Collective.

    `layout` names that grid axis and this rank's range of the first. The grid's axes are those of
    the array from `x_axis` on.
    """
    if layout.gathered is None:
        return array
    from fraclap_mpi.transforms.pencil_transpose import PencilTranspose  # this import starts MPI

    transpose = PencilTranspose(grid, layout.gathered, array, x_axis + layout.gathered)
    gathered = np.empty(transpose.subshapeB)
    transpose.forward(array, gathered)
    transpose.destroy()
    return gathered[: len(layout.assigned_items())]
