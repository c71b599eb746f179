"""A stencil's cosine sums in the kernel's tiles, by mpi4py-fft's transforms and pencils."""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled import plans
from fraclap_mpi.transforms.compiled.tiling import Sharing, Tiling
from fraclap_mpi.transforms.layout import blocks
from fraclap_mpi.transforms.planning import COMPLEX_TO_REAL, Planner, aligned

_BUFFER_ITEMS = 2**15
_PLANE_ITEMS = 2**18  # so many go along y and then x while they are in cache


def fill(multiplier: Array, stencil: Array, grid: Grid, tiling: Tiling, planner: Planner) -> None:
    """From this rank's block of the stencil. Unused places get some other frequency. Collective."""

    def transform(axis: int, source: Array, target: Array) -> None:
        if source.size:
            _cosine_sums(source, target, tiling.lengths[axis], tiling.is_sine, planner)

    held, size = tiling.local_shape[:-1], tiling.block_size
    tiles = np.empty((_padded(tiling.blocks), math.prod(held), size))
    transform(-1, stencil.reshape(1, math.prod(held), 1, -1), tiles.swapaxes(0, 1)[None, :, None])
    tiles = _gathered(tiles.reshape(-1, *held, size), tiling.blocks, grid)
    target = multiplier.reshape(*multiplier.shape[:3], size).swapaxes(2, 3)
    if tiling.planes is None:
        transform(0, tiles.swapaxes(1, 2)[None], target.swapaxes(0, 1))
        return
    rows = _padded(tiling.planes)
    for few in blocks(len(tiles), max(1, _PLANE_ITEMS // (rows * grid.shape[0] * size))):
        planes = np.empty((rows, len(tiles[few]), tiling.plane_x, size))
        transform(1, tiles[few].swapaxes(2, 3), planes.transpose(1, 2, 3, 0))
        transform(0, _gathered(planes, tiling.planes, grid, 2).transpose(1, 0, 3, 2), target[few])


def _cosine_sums(source: Array, target: Array, m: int, is_sine: bool, planner: Planner) -> None:
    """Σ t_|j|·cos(jθ) for the lines [outer, inner, lane, j], a few at a time.

    At θ = πk/m, that is the inverse real FFT of t, of length 2m. At θ = (2πk + π/2)/m it is that
    of (t_j − i·t_(m−j))·exp(iπj/2m), of length m.
    """
    outer, inner, lanes, count = source.shape
    length = 2 * m if is_sine else m
    # The sine transform's unused frequency 0 would divide by next to nothing.
    order = np.maximum(plans.sine_frequencies(m), 1) if is_sine else plans.plan(m).turns // 4
    order = np.resize(order, math.prod(target.shape[3:]))
    block, half = min(inner, max(1, _BUFFER_ITEMS // (length * lanes))), length // 2 + 1
    rows, sums = aligned((block * lanes, half), complex), aligned((block * lanes, length), float)
    plan, spectra = (
        planner.plan(rows, sums, COMPLEX_TO_REAL, once=True),
        rows.reshape(-1, lanes, half),
    )
    turns = np.exp(0.5j * math.pi * np.arange(half) / m)
    for index in range(outer):
        for lines in blocks(inner, block):
            given, wanted = source[index, lines], target[index, lines]
            rows[...] = 0
            spectra.real[: len(given), :, :count] = given[..., :half]
            if not is_sine:
                mirrored = given[..., : m - half : -1]
                np.negative(mirrored, out=spectra.imag[: len(given), :, m - count + 1 :])
                rows *= turns
            plan()
            found = sums[: len(given) * lanes].take(order, axis=1).reshape(wanted.shape)
            for lane in range(lanes):  # NumPy would make the few lanes its innermost loop
                wanted[:, lane] = found[:, lane]


def _padded(sharing: Sharing) -> int:
    """mpi4py-fft leaves no rank empty."""
    return max(sharing.count, len(sharing.pairs))


def _gathered(array: Array, sharing: Sharing, grid: Grid, x_axis: int = 1) -> Array:
    """This rank's share of the first axis, with the cut axis whole."""
    if sharing.gathered is None:
        return array
    from fraclap_mpi.transforms.exchange import Exchange  # mpi4py-fft starts MPI

    shape, axis = list(array.shape), x_axis + sharing.gathered
    shape[axis] = grid.shape[sharing.gathered]
    if not array.size:  # on all of these peers alike
        return np.empty((len(sharing.share()), *shape[1:]))
    exchange = Exchange(grid.axis_comms[sharing.gathered], shape, axis, array.dtype)
    whole = np.empty(exchange.subshapeB)
    exchange.forward(array, whole)
    exchange.destroy()
    return whole[: len(sharing.share())]
