"""The Toeplitz matrix of a stencil and the inverse of its τ matrix, applied by FFTW.

The interfaces are described in `transforms/engines.py`. Making or applying a matrix is collective.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.fftw.layout import Layout, fourier_frequencies, padded_length
from fraclap_mpi.transforms.fftw.lines import CosineTransform, FourierTransform, sine_transform
from fraclap_mpi.transforms.fftw.pipeline import Pipeline, Rows
from fraclap_mpi.transforms.planning import Planner
from fraclap_mpi.transforms.tucker import Entries, as_block


class FftwMatrix:
    """A matrix M = F⁻¹·diag(eigenvalues)·F, where F is a distributed FFT or sine transform."""

    _pipeline: Pipeline
    _multiplier: Array  # its rows are in the order in which the pipeline yields the lines along x

    def apply(
        self, u: Array, out: Array, weight: Array | None = None, diagonal: Array | None = None
    ) -> None:
        """Compute out = weight·M(weight·u) + diagonal·u for this matrix M. `out` may be `u`."""
        source: Rows = _rows(u)
        target: Rows = _rows(out)
        if weight is not None or diagonal is not None:
            source = target = _WeightedRows(u, out, weight, diagonal)
        along_x = self._pipeline.transforms[0]
        for lines, results, block, rows in self._pipeline.lines_along_x(source, target):
            results[block] = along_x.round_trip(lines[block], self._multiplier[rows])


class Convolution(FftwMatrix):
    """The Toeplitz matrix of a stencil, applied by embedding it in a circulant matrix."""

    def __init__(
        self, grid: Grid, stencil: Entries, planner: Planner, dtype: DTypeLike = np.float64
    ) -> None:
        layout = _fourier_layout(grid)
        # Seen as reals, a complex array holds each eigenvalue twice, as `round_trip` needs it.
        doubled = np.result_type(dtype, np.complex64)
        self._multiplier = _fft_eigenvalues(grid, layout, stencil, planner, doubled).view(dtype)
        transforms = [FourierTransform(layout, axis, dtype, planner) for axis in range(grid.ndim)]
        self._pipeline = Pipeline(grid, layout, transforms)


class ConvolutionBank:
    """The Toeplitz matrices T_q of several stencils, which share the forward transform."""

    def __init__(self, grid: Grid, stencils: Iterable[Entries], planner: Planner) -> None:
        layout = _fourier_layout(grid)
        self._multipliers = [_fft_eigenvalues(grid, layout, t, planner) for t in stencils]
        transforms = [FourierTransform(layout, axis, float, planner) for axis in range(grid.ndim)]
        self._pipeline = Pipeline(grid, layout, transforms)
        self._ones = np.ones(grid.local_shape)

    def add(self, u: Array, weight: Array | None, factors: Sequence[Array], total: Array) -> None:
        """Add Σ_q factors_q·T_q(weight·u) to `total`, where T_q is stencil q's Toeplitz matrix."""
        along_x = self._pipeline.transforms[0]
        blocks = self._pipeline.lines_along_x(_WeightedRows(u, total, weight, None), None)
        spectra = [along_x.forward(lines[block]).copy() for lines, _, block, _ in blocks]
        for multiplier, factor in zip(self._multipliers, factors, strict=True):
            accumulator = _WeightedRows(total, total, factor, self._ones)
            blocks = self._pipeline.lines_along_x(None, accumulator)
            for (_, results, block, rows), spectrum in zip(blocks, spectra, strict=True):
                results[block] = along_x.backward(spectrum * multiplier[rows])


class SineInverse(FftwMatrix):
    """The inverse (shift·I + τ)⁻¹, where τ is the stencil's matrix that the DST-I diagonalises."""

    def __init__(self, grid: Grid, stencil: Entries, planner: Planner, dtype: DTypeLike) -> None:
        layout = Layout(grid.decomposition, grid.shape, grid.comm.rank)
        self._eigenvalues = np.empty(layout.multiplier_shape(), dtype)
        for rows, values in _symbol(grid, layout, stencil, planner, is_sine=True):
            self._eigenvalues[rows] = values
        self._normalisation = 1 / math.prod((count + 1) / 2 for count in grid.shape)
        self._multiplier = np.empty_like(self._eigenvalues)
        self._shift = math.nan
        self.set_shift(0.0)
        transforms = [sine_transform(layout, axis, dtype, planner) for axis in range(grid.ndim)]
        self._pipeline = Pipeline(grid, layout, transforms)

    def set_shift(self, shift: float) -> None:
        """Set the shift in (shift·I + τ)⁻¹, and recompute the eigenvalues if it has changed."""
        if shift != self._shift:
            self._shift = shift
            np.add(self._eigenvalues, shift, out=self._multiplier)
            np.divide(self._normalisation, self._multiplier, out=self._multiplier)


def _fourier_layout(grid: Grid) -> Layout:
    """Work out this rank's array sizes and transposes for the grid's zero-padded FFT."""
    return Layout(grid.decomposition, fourier_frequencies(grid.shape), grid.comm.rank)


def _fft_eigenvalues(
    grid: Grid, layout: Layout, stencil: Entries, planner: Planner, dtype: DTypeLike = float
) -> Array:
    """The eigenvalues of the circulant that embeds the stencil, with the FFT's normalisation.

    In a complex `dtype`, both the real and the imaginary part hold the eigenvalue.
    """
    eigenvalues = np.empty(layout.multiplier_shape(), dtype)
    unit = 1 + 1j if np.iscomplexobj(eigenvalues) else 1
    scale = unit / math.prod(map(padded_length, grid.shape))
    for rows, values in _symbol(grid, layout, stencil, planner, is_sine=False):
        np.multiply(values, scale, out=eigenvalues[rows], casting="same_kind")
    return eigenvalues


def _symbol(
    grid: Grid, layout: Layout, stencil: Entries, planner: Planner, is_sine: bool
) -> Iterator[tuple[slice, Array]]:
    """Yield the eigenvalues of the stencil's matrix a few rows at a time, as (rows, values).

    They are the symbol Σ_m t_m·Π_a cos(m_a·θ_a), at the angles θ of the sine transform or the FFT.
    """
    transforms = [CosineTransform(layout, axis, is_sine, planner) for axis in range(grid.ndim)]
    pipeline, entries = Pipeline(grid, layout, transforms), as_block(stencil, grid.local_slices)
    for lines, _, block, rows in pipeline.lines_along_x(_rows(entries), None):
        yield rows, transforms[0].forward(lines[block])


def _rows(block: Array) -> Array:
    """A block of a field as a 2D array, whose rows are its lines along the last axis."""
    return block.reshape(-1, block.shape[-1])


class _WeightedRows:
    """A field's rows for the FFT: read as weight·u, written as out = weight·values + diagonal·u.

    So these pointwise operations are done on lines that are in cache anyway.
    """

    def __init__(self, u: Array, out: Array, weight: Array | None, diagonal: Array | None) -> None:
        self._u, self._out = _rows(u), _rows(out)
        self._weight = None if weight is None else _rows(weight)
        self._diagonal = None if diagonal is None else _rows(diagonal)

    def __getitem__(self, rows: slice) -> Array:
        return self._u[rows] if self._weight is None else self._u[rows] * self._weight[rows]

    def __setitem__(self, rows: slice, values: Array) -> None:
        diagonal_term = None if self._diagonal is None else self._diagonal[rows] * self._u[rows]
        # One strided copy and then contiguous passes beat NumPy's strided arithmetic.
        out = self._out[rows]
        out[...] = values
        if self._weight is not None:
            out *= self._weight[rows]
        if diagonal_term is not None:
            out += diagonal_term
