"""Transforms of a few lines at a time, in buffers that stay in cache.

The zero padding lives only in these buffers. Each method returns a view of one, which the next
call overwrites.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms import planning
from fraclap_mpi.transforms.planning import Planner

BUFFER_BYTES = 2**18
# A transposing copy needs about this many lines to reach its speed. An odd count avoids aliasing.
TRANSPOSED_LINES = 25
_LONG_LINE = 4096


def lines_per_block(length: int, dtype: DTypeLike, available: int, transposed: bool) -> int:
    itemsize = np.dtype(dtype).itemsize
    least = 1 if not transposed else TRANSPOSED_LINES if itemsize > 4 else 2 * TRANSPOSED_LINES - 1
    block = max(BUFFER_BYTES // (length * itemsize), least)
    # A short last block costs a full FFT, so a few blocks are made equal.
    count = max(1, round(available / block))
    return block if count > 8 else -(-available // count)


class Lines:
    """An FFT of length `length` of `block` lines with `count` entries each, padded with zeros."""

    def __init__(
        self,
        count: int,
        length: int,
        dtype: DTypeLike,
        block: int,
        planner: Planner,
        *,
        once: bool = False,
    ) -> None:
        real = np.dtype(dtype).kind == "f"
        self.count, self.block = count, block
        self.spectrum_dtype = np.dtype(dtype)
        self._padded = planning.aligned((block, length), dtype)
        frequencies = length // 2 + 1 if real else length
        complex_type = np.result_type(dtype, np.complex64)
        self._spectrum = planning.aligned((block, frequencies), complex_type)
        kind = planning.REAL_TO_COMPLEX if real else planning.FORWARD
        self._transform = planner.plan(self._padded, self._spectrum, kind, once=once)

    def forward(self, lines: Array) -> Array:
        self._padded[: len(lines), : self.count] = lines
        self._transform()
        return self._spectrum[: len(lines)]

    def backward(self, spectrum: Array) -> Array:
        raise NotImplementedError

    def filter(self, lines: Array, multiplier: Array) -> Array:
        """Transform, multiply and transform back in one visit."""
        raise NotImplementedError


class FourierLines(Lines):
    """The padded DFT. There and back multiplies by `length`."""

    def __init__(
        self, count: int, length: int, dtype: DTypeLike, block: int, planner: Planner
    ) -> None:
        super().__init__(count, length, dtype, block, planner)
        self.spectrum_dtype = self._spectrum.dtype
        self._parts = self._spectrum.view(self._spectrum.real.dtype)
        # The inverse must spare the padding. In place is the faster only for long lines.
        real = np.dtype(dtype).kind == "f"
        in_place = not real and length >= _LONG_LINE
        self._result = self._spectrum if in_place else planning.aligned((block, length), dtype)
        kind = planning.COMPLEX_TO_REAL if real else planning.BACKWARD
        self._inverse = planner.plan(self._spectrum, self._result, kind)

    def backward(self, spectrum: Array) -> Array:
        self._spectrum[: len(spectrum)] = spectrum
        self._inverse()
        return self._result[: len(spectrum), : self.count]

    def filter(self, lines: Array, multiplier: Array) -> Array:
        """`multiplier` holds each value twice: NumPy is slow at complex times real."""
        self.forward(lines)
        parts = self._parts[: len(lines)]
        np.multiply(parts, multiplier, out=parts)
        self._inverse()
        return self._result[: len(lines), : self.count]


class SineLines(Lines):
    """Minus the DST-I, which is its own inverse. There and back multiplies by (count + 1)/2.

    It is the imaginary part of a padded real FFT, which is twice as fast as FFTW's own DST-I.
    """

    def __init__(self, count: int, dtype: DTypeLike, block: int, planner: Planner) -> None:
        super().__init__(count, 2 * count + 2, dtype, block, planner)
        self._input = self._padded[:, 1 : count + 1]
        self._output = self._spectrum.imag[:, 1 : count + 1]

    def forward(self, lines: Array) -> Array:
        self._input[: len(lines)] = lines
        self._transform()
        return self._output[: len(lines)]

    def backward(self, spectrum: Array) -> Array:
        return self.forward(spectrum)

    def filter(self, lines: Array, multiplier: Array) -> Array:
        spectrum = self.forward(lines)
        np.multiply(spectrum, multiplier, out=self._input[: len(lines)])
        self._transform()
        return spectrum


class CosineLines(Lines):
    """Σ t_|j|·cos(2πjk/length) over offsets j of either sign, at the given frequencies k."""

    def __init__(
        self, count: int, length: int, frequencies: range, block: int, planner: Planner
    ) -> None:
        super().__init__(count, length, np.float64, block, planner, once=True)
        wanted = np.array(frequencies)
        self._wanted = np.minimum(wanted, length - wanted)

    def forward(self, lines: Array) -> Array:
        # The sum is 2·Re(DFT) with t_0 halved. Halving first spares a cancellation.
        self._padded[: len(lines), : self.count] = lines
        self._padded[:, 0] *= 0.5
        self._transform()
        return (2 * self._spectrum.real[: len(lines)]).take(self._wanted, axis=1)
