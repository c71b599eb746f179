"""Matrices that a fast transform makes diagonal, built from a stencil that is even on each axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.layout import Layout, fourier_frequencies, padded_length
from fraclap_mpi.transforms.lines import (
    CosineLines,
    FourierLines,
    Lines,
    SineLines,
    lines_per_block,
)
from fraclap_mpi.transforms.pipeline import Pipeline, Rows
from fraclap_mpi.transforms.planning import Planner


class Filter:
    """Transform, multiply by `multiplier`, transform back. All its methods are collective."""

    multiplier: Array

    def __init__(self, grid: Grid, layout: Layout, lines: Sequence[Lines]) -> None:
        self._pipeline = Pipeline(grid, layout, lines)
        self._layout, self._along_x = layout, lines[0]

    def apply(
        self,
        source: Array,
        target: Array,
        weight: Array | None = None,
        diagonal: Array | None = None,
    ) -> None:
        """target = weight·F(weight·source) + diagonal·source. The two may be the same array."""
        reader: Rows = _rows(source)
        writer: Rows = _rows(target)
        if weight is not None or diagonal is not None:
            reader = writer = _WeightedRows(source, target, weight, diagonal)
        done, along_x = 0, self._along_x
        for lines, results in self._pipeline.visit(reader, writer):
            multiplier = self.multiplier[done:]
            for rows, factors in self._layout.blocks_along_x(len(lines), along_x.block):
                results[rows] = along_x.filter(lines[rows], multiplier[factors])
            done += self._layout.multiplier_rows(len(lines))


class Convolution(Filter):
    """The Toeplitz matrix of a stencil, given as this rank's block of the offsets m ≥ 0."""

    def __init__(
        self, grid: Grid, stencil: Array, planner: Planner, dtype: DTypeLike = np.float64
    ) -> None:
        layout = _fourier_layout(grid)
        rows, columns = layout.multiplier_shape()
        self.multiplier = np.empty((rows, 2 * columns), dtype)
        # Written as s + is, each value stands twice, as `FourierLines.filter` needs it.
        pairs = self.multiplier.view(np.result_type(dtype, np.complex64))
        _fill_with_symbol(pairs, 1 + 1j, grid, layout, stencil, planner)
        super().__init__(grid, layout, _fourier_lines(grid, layout, dtype, planner))


class Bank:
    """Convolutions that share the forward transform. Collective."""

    def __init__(self, grid: Grid, stencils: Iterable[Array], planner: Planner) -> None:
        self._layout, self._multipliers = _fourier_layout(grid), []
        for stencil in stencils:
            self._multipliers.append(np.empty(self._layout.multiplier_shape()))
            _fill_with_symbol(self._multipliers[-1], 1, grid, self._layout, stencil, planner)
        lines = _fourier_lines(grid, self._layout, float, planner)
        self._pipeline, self._along_x = Pipeline(grid, self._layout, lines), lines[0]
        self._ones = np.ones(grid.local_shape)

    def add(
        self, source: Array, weight: Array | None, shares: Sequence[Array], total: Array
    ) -> None:
        layout, along_x = self._layout, self._along_x
        spectra = [
            along_x.forward(lines[rows]).copy()
            for lines, _ in self._pipeline.visit(_WeightedRows(source, total, weight, None), None)
            for rows, _ in layout.blocks_along_x(len(lines), along_x.block)
        ]
        for multiplier, share in zip(self._multipliers, shares, strict=True):
            spectrum, summing = iter(spectra), _WeightedRows(total, total, share, self._ones)
            for _, results in self._pipeline.visit(None, summing):
                for rows, factors in layout.blocks_along_x(len(results), along_x.block):
                    results[rows] = along_x.backward(next(spectrum) * multiplier[factors])
                multiplier = multiplier[layout.multiplier_rows(len(results)) :]


class SineInverse(Filter):
    """(shift + τ)⁻¹, where τ is the stencil's matrix that the DST-I makes diagonal."""

    def __init__(self, grid: Grid, stencil: Array, planner: Planner, dtype: DTypeLike) -> None:
        lengths = [2 * count + 2 for count in grid.shape]
        layout = Layout(grid.decomposition, grid.shape, grid.comm.rank)
        frequencies = [range(1, count + 1) for count in grid.shape]
        self._eigenvalues = np.empty(layout.multiplier_shape(), dtype)
        for place, sums in _cosine_sums(grid, layout, stencil, lengths, frequencies, planner):
            self._eigenvalues[place] = sums
        self._normalisation = 1 / math.prod(length / 4 for length in lengths)
        self.multiplier = np.empty_like(self._eigenvalues)
        self._shift = math.nan
        self.set_shift(0.0)
        lines = []
        for axis, available in enumerate(layout.most_lines()):
            block = lines_per_block(lengths[axis], dtype, available, transposed=axis > 0)
            lines.append(SineLines(grid.shape[axis], dtype, block, planner))
        super().__init__(grid, layout, lines)

    def set_shift(self, shift: float) -> None:
        if shift != self._shift:
            self._shift = shift
            np.add(self._eigenvalues, shift, out=self.multiplier)
            np.divide(self._normalisation, self.multiplier, out=self.multiplier)


def _fourier_layout(grid: Grid) -> Layout:
    return Layout(grid.decomposition, fourier_frequencies(grid.shape), grid.comm.rank)


def _fourier_lines(grid: Grid, layout: Layout, dtype: DTypeLike, planner: Planner) -> list[Lines]:
    lines: list[Lines] = []
    for axis, (count, available) in enumerate(zip(grid.shape, layout.most_lines(), strict=True)):
        kind = np.dtype(dtype) if axis == grid.ndim - 1 else np.result_type(dtype, np.complex64)
        block = lines_per_block(padded_length(count), kind, available, transposed=axis > 0)
        lines.append(FourierLines(count, padded_length(count), kind, block, planner))
    return lines


def _fill_with_symbol(
    target: Array, factor: complex, grid: Grid, layout: Layout, stencil: Array, planner: Planner
) -> None:
    lengths = [padded_length(count) for count in grid.shape]
    frequencies = [range(count) for count in layout.frequencies]
    for place, sums in _cosine_sums(grid, layout, stencil, lengths, frequencies, planner):
        np.multiply(sums, factor / math.prod(lengths), out=target[place], casting="same_kind")


def _cosine_sums(
    grid: Grid,
    layout: Layout,
    stencil: Array,
    lengths: Sequence[int],
    frequencies: Sequence[range],
    planner: Planner,
) -> Iterator[tuple[slice, Array]]:
    """Σ_m t_m·Π_a cos(2π·m_a·k_a/length_a), for a few rows of the multiplier at a time."""
    lines = []
    for axis, available in enumerate(layout.most_lines()):
        block = lines_per_block(lengths[axis], float, available, transposed=axis > 0)
        count = grid.shape[axis]
        lines.append(CosineLines(count, lengths[axis], frequencies[axis], block, planner))
    done = 0
    for visited, _ in Pipeline(grid, layout, lines).visit(_rows(stencil), None):
        for rows, factors in layout.blocks_along_x(len(visited), lines[0].block):
            yield slice(done + factors.start, done + factors.stop), lines[0].forward(visited[rows])
        done += layout.multiplier_rows(len(visited))


def _rows(block: Array) -> Array:
    return block.reshape(-1, block.shape[-1])


class _WeightedRows:
    """Does a filter's node-by-node work on lines that are in cache anyway."""

    def __init__(
        self, source: Array, target: Array, weight: Array | None, diagonal: Array | None
    ) -> None:
        self._source, self._target = _rows(source), _rows(target)
        self._weight = None if weight is None else _rows(weight)
        self._diagonal = None if diagonal is None else _rows(diagonal)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, rows: slice) -> Array:
        lines = self._source[rows]
        return lines if self._weight is None else lines * self._weight[rows]

    def __setitem__(self, rows: slice, values: Array) -> None:
        # One strided copy and then contiguous passes beat NumPy's strided arithmetic.
        extra = None if self._diagonal is None else self._diagonal[rows] * self._source[rows]
        target = self._target[rows]
        target[...] = values
        if self._weight is not None:
            target *= self._weight[rows]
        if extra is not None:
            target += extra
