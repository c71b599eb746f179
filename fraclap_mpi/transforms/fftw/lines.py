"""FFTW's transforms along one axis, of a block of lines at a time, in buffers that stay in cache.

The zero padding exists only in these buffers. Each method returns a view of a buffer, which the
next call overwrites.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms import planning, sine_interpolation
from fraclap_mpi.transforms.compiled.plans import prime_factors
from fraclap_mpi.transforms.fftw.layout import Layout, padded_length
from fraclap_mpi.transforms.planning import Planner, aligned

BUFFER_BYTES = 2**18
# A transposing copy needs about this many lines to reach its speed. An odd count avoids aliasing.
TRANSPOSED_LINES = 25
# From this length on, an inverse FFT is faster in place.
_LONG_LINE = 4096
# FFTW is slow on a length above _SHORT_LINE that has a prime factor above _LARGEST_FAST_PRIME.
_LARGEST_FAST_PRIME, _SHORT_LINE = 31, 64


def _lines_per_block(layout: Layout, axis: int, length: int, itemsize: int) -> int:
    """How many lines to transform at once: about as many as fit BUFFER_BYTES."""
    block, available = max(BUFFER_BYTES // (length * itemsize), 1), layout.most_lines()[axis]
    if axis > 0:  # these spectra are stored transposed
        block = max(block, TRANSPOSED_LINES if itemsize > 4 else 2 * TRANSPOSED_LINES - 1)
    # A short last block costs as much as a full one, so a few blocks are made equal.
    count = max(1, round(available / block))
    return block if count > 8 else -(-available // count)


class LineTransform:
    """The DFT along one axis, of up to `block` lines of `count` entries, padded to `length`."""

    def __init__(
        self, layout: Layout, axis: int, length: int, dtype: DTypeLike, planner: Planner
    ) -> None:
        self.count = layout.shape[axis]
        self.spectrum_dtype = dtype = np.dtype(dtype)  # of what `forward` returns in a subclass
        self.block = _lines_per_block(layout, axis, length, dtype.itemsize)
        is_real = dtype.kind == "f"
        frequencies = length // 2 + 1 if is_real else length
        self._padded = aligned((self.block, length), dtype)
        self._spectrum = aligned((self.block, frequencies), np.result_type(dtype, np.complex64))
        kind = planning.REAL_TO_COMPLEX if is_real else planning.FORWARD
        self._transform = planner.plan(self._padded, self._spectrum, kind)

    def forward(self, lines: Array) -> Array:
        """Transform each row of `lines`, padded with zeros. The next call overwrites the result."""
        self._padded[: len(lines), : self.count] = lines
        self._transform()
        return self._spectrum[: len(lines)]

    def backward(self, spectrum: Array) -> Array:
        """Transform each row of `spectrum` back, without normalising, and drop the padding."""
        raise NotImplementedError

    def round_trip(self, lines: Array, multiplier: Array) -> Array:
        """Compute backward(multiplier·forward(lines)) without leaving the buffers."""
        raise NotImplementedError


class FourierTransform(LineTransform):
    """The FFT of lines along one axis, zero-padded so that a circulant holds the Toeplitz matrix.

    A transform and its inverse multiply by the padded length. The last axis is transformed first,
    so its lines are real. Those of the others are complex.
    """

    def __init__(self, layout: Layout, axis: int, precision: DTypeLike, planner: Planner) -> None:
        length, is_real = padded_length(layout.shape[axis]), axis == len(layout.shape) - 1
        dtype = precision if is_real else np.result_type(precision, np.complex64)
        super().__init__(layout, axis, length, dtype, planner)
        self.spectrum_dtype = self._spectrum.dtype
        self._spectrum_as_reals = self._spectrum.view(precision)
        # The inverse must not write to the input buffer, whose padding has to stay zero.
        in_place = not is_real and length >= _LONG_LINE
        self._result = self._spectrum if in_place else aligned((self.block, length), dtype)
        kind = planning.COMPLEX_TO_REAL if is_real else planning.BACKWARD
        self._inverse = planner.plan(self._spectrum, self._result, kind)

    def backward(self, spectrum: Array) -> Array:
        self._spectrum[: len(spectrum)] = spectrum
        self._inverse()
        return self._result[: len(spectrum), : self.count]

    def round_trip(self, lines: Array, multiplier: Array) -> Array:
        """Transform, multiply and transform back, where `multiplier` holds each value twice.

        One copy serves the real part and one the imaginary: NumPy is slow at complex times real.
        """
        self.forward(lines)
        parts = self._spectrum_as_reals[: len(lines)]
        parts *= multiplier
        self._inverse()
        return self._result[: len(lines), : self.count]


class SineTransform(LineTransform):
    """The DST-I as −Σ_j x_j·sin(πjk/(count + 1)). Applied twice, it multiplies by (count + 1)/2.

    It is the imaginary part of a padded real FFT, which is twice as fast as FFTW's own DST-I.
    """

    def __init__(self, layout: Layout, axis: int, dtype: DTypeLike, planner: Planner) -> None:
        super().__init__(layout, axis, 2 * layout.shape[axis] + 2, dtype, planner)
        self._input = self._padded[:, 1 : self.count + 1]
        self._output = self._spectrum.imag[:, 1 : self.count + 1]

    def forward(self, lines: Array) -> Array:
        self._input[: len(lines)] = lines
        self._transform()
        return self._output[: len(lines)]

    def backward(self, spectrum: Array) -> Array:
        return self.forward(spectrum)

    def round_trip(self, lines: Array, multiplier: Array) -> Array:
        spectrum = self.forward(lines)
        np.multiply(spectrum, multiplier, out=self._input[: len(lines)])
        self._transform()
        return spectrum


class InterpolatedSineTransform(LineTransform):
    """Approximates `SineTransform` on lengths with a large prime factor, by `sine_interpolation`.

    `backward` is the transpose of `forward`, so that a round trip is symmetric.
    """

    def __init__(self, layout: Layout, axis: int, dtype: DTypeLike, planner: Planner) -> None:
        from scipy.sparse import csr_matrix

        length = layout.shape[axis] + 1
        longer = padded_length(sine_interpolation.least_length(length)) // 2
        super().__init__(layout, axis, 2 * longer, dtype, planner)
        factors, nearest, weights = (a[1:] for a in sine_interpolation.weights(length, longer))
        entries = weights.ravel(), (np.indices(nearest.shape)[0].ravel(), nearest.ravel())
        self._weights = csr_matrix(entries, shape=(self.count, longer), dtype=dtype)
        self._transposed, self._factors = self._weights.T.tocsr(), factors.astype(dtype)
        self._input, self._output = self._padded[:, :longer], self._spectrum.imag[:, :longer]

    def forward(self, lines: Array) -> Array:
        np.multiply(lines, self._factors, out=self._input[: len(lines), 1 : self.count + 1])
        self._input[:, self.count + 1 :] = 0
        self._transform()
        return np.asarray(self._weights @ self._output[: len(lines)].T).T

    def backward(self, spectrum: Array) -> Array:
        self._input[: len(spectrum)] = (self._transposed @ spectrum.T).T
        self._transform()
        return self._output[: len(spectrum), 1 : self.count + 1] * self._factors

    def round_trip(self, lines: Array, multiplier: Array) -> Array:
        return self.backward(self.forward(lines) * multiplier)


def has_exact_sine_transform(count: int) -> bool:
    """Whether FFTW is fast enough on the sine transform of so many nodes to compute it exactly."""
    return count < _SHORT_LINE or max(prime_factors(count + 1)) <= _LARGEST_FAST_PRIME


def sine_transform(layout: Layout, axis: int, dtype: DTypeLike, planner: Planner) -> LineTransform:
    """Plan the exact or the interpolated sine transform, whichever suits the axis's length."""
    is_exact = has_exact_sine_transform(layout.shape[axis])
    return (SineTransform if is_exact else InterpolatedSineTransform)(layout, axis, dtype, planner)


class CosineTransform(LineTransform):
    """The symbol of an even stencil: Σ_j t_|j|·cos(2πjk/length), over offsets j of either sign.

    The frequencies k are those of the axis's `SineTransform`, or else of its `FourierTransform`.
    """

    def __init__(self, layout: Layout, axis: int, is_sine: bool, planner: Planner) -> None:
        length = 2 * layout.shape[axis] + 2 if is_sine else padded_length(layout.shape[axis])
        super().__init__(layout, axis, length, np.float64, replace(planner, once=True))
        frequencies = np.arange(layout.frequencies[axis]) + (1 if is_sine else 0)
        self._frequencies = np.minimum(frequencies, length - frequencies)

    def forward(self, lines: Array) -> Array:
        # The sum is 2·Re(DFT) with t_0 halved. Subtracting t_0 afterwards would cancel digits.
        self._padded[: len(lines), : self.count] = lines
        self._padded[:, 0] *= 0.5
        self._transform()
        return (2 * self._spectrum.real[: len(lines)]).take(self._frequencies, axis=1)
