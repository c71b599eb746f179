"""The Toeplitz matrix of a stencil and the inverse of its τ matrix, applied by the C kernel.

The interfaces are described in `transforms/engines.py`. Making or applying a matrix is collective.
All the calls of a product are prepared once, when the matrix is made.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms.compiled.axis import BACKWARD, FORWARD, ROUND_TRIP, Call, Pieces
from fraclap_mpi.transforms.compiled.pipeline import LineIndex, Pipeline
from fraclap_mpi.transforms.compiled.workspace import Workspace
from fraclap_mpi.transforms.planning import Planner, aligned
from fraclap_mpi.transforms.tucker import Entries


class CompiledMatrix:
    """A matrix M = F⁻¹·diag(eigenvalues)·F, where F is the C code's FFT or sine transform."""

    _is_sine = False

    def __init__(
        self,
        grid: Grid,
        stencil: Entries,
        planner: Planner,
        dtype: DTypeLike,
        widths: list[int],
        workspace: Workspace | None = None,
    ) -> None:
        workspace = workspace or Workspace(grid)
        self._pipeline = pipeline = Pipeline(workspace, self._is_sine, dtype, widths)
        multiplier = pipeline.multiplier(stencil, planner)

        def round_trip(lines: Pieces, index: LineIndex) -> Call:
            factors = _for_all_spectra(multiplier[index[:2]], lines)
            return pipeline.axes[0].lines(ROUND_TRIP, lines, [factors])

        self._rows = pipeline.rows()
        self._calls = pipeline.calls(ROUND_TRIP, round_trip)

    def apply(
        self, u: Array, out: Array, weight: Array | None = None, diagonal: Array | None = None
    ) -> None:
        """Compute out = weight·M(weight·u) + diagonal·u for this matrix M. `out` may be `u`."""
        u = np.ascontiguousarray(u, float)
        self._rows(FORWARD, u, out, weight, diagonal)
        for call in self._calls:
            call()
        self._rows(BACKWARD, u, out, weight, diagonal)


class Convolution(CompiledMatrix):
    """The Toeplitz matrix of a stencil, applied by the C code's FFTs without doubling the grid."""


class SineInverse(CompiledMatrix):
    """The inverse (shift·I + τ)⁻¹, where τ is the stencil's matrix that the DST-I diagonalises."""

    _is_sine = True

    def set_shift(self, shift: float) -> None:
        """Change the shift in (shift·I + τ)⁻¹. That is free, as each product does the division."""
        self._pipeline.axes[0].set_inverse(self._pipeline.normalisation, shift)


class ConvolutionBank:
    """The Toeplitz matrices T_q of several stencils, which share the forward transform."""

    def __init__(
        self, grid: Grid, stencils: Iterable[Entries], planner: Planner, widths: list[int]
    ) -> None:
        pipeline = Pipeline(Workspace(grid), is_sine=False, dtype=float, widths=widths)
        multipliers = [pipeline.multiplier(stencil, planner) for stencil in stencils]
        blocks, rows, length, _, lanes = pipeline.tiling.multiplier_shape()
        # An FFT takes a line's real and imaginary parts as two real lines, and gives two spectra.
        # Hence the first 2, for x, and in 3D the second, for y.
        spectra = aligned((2, blocks, rows, 2 if grid.ndim == 3 else 1, length, 2, lanes), float)

        def forward(lines: Pieces, index: LineIndex) -> Call:
            return pipeline.axes[0].lines(FORWARD, lines, [part[index] for part in spectra])

        def backward(multiplier: Array, lines: Pieces, index: LineIndex) -> Call:
            factors = _for_all_spectra(multiplier[index[:2]], lines)
            return pipeline.axes[0].lines(BACKWARD, lines, [s[index] for s in spectra], factors)

        self._rows, self._ones = pipeline.rows(), np.ones(grid.local_shape)
        self._forward = pipeline.calls(FORWARD, forward)
        self._backward = [pipeline.calls(BACKWARD, partial(backward, m)) for m in multipliers]

    def add(self, u: Array, weight: Array | None, factors: Sequence[Array], total: Array) -> None:
        """Add Σ_q factors_q·T_q(weight·u) to `total`, where T_q is stencil q's Toeplitz matrix."""
        self._rows(FORWARD, np.ascontiguousarray(u, float), total, weight, None)
        for call in self._forward:
            call()
        for calls, factor in zip(self._backward, factors, strict=True):
            for call in calls:
                call()
            self._rows(BACKWARD, total, total, factor, self._ones)


def _for_all_spectra(multiplier: Array, lines: Pieces) -> Array:
    """Broadcast eigenvalues [line, kx] to [line, spectrum, kx], to match the lines along x.

    In 3D the FFT along y gives two spectra, of the data's real and imaginary parts, and both are
    multiplied by the same eigenvalues.
    """
    return np.broadcast_to(multiplier[:, None], (*lines[0].shape[:2], *multiplier.shape[1:]))
