"""Plans for the kernel's sine transform (DST-I), X_k = ±2·Σ_j x_j·sin(πjk/m) for 0 < j, k < m.

Unlike the length of a product's FFT, m cannot be chosen: it is the number of intervals. If it has
large or many odd factors, the transform is interpolated from that of a longer, fast length.
`transforms/sine_interpolation.py` gives the weights. The order of the frequencies depends on the
vectors' `width` in bytes, since the radices do.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.transforms import sine_interpolation
from fraclap_mpi.transforms.compiled import plans

# Up to this length the transform is always exact, since no prime factor exceeds the largest radix.
_ALWAYS_EXACT = 64
# The cost per entry of interpolating, in the units of `plans.PASS_COSTS`, rounded generously up.
_INTERPOLATION_COST = 6


class SparseMatrix(NamedTuple):
    """A sparse matrix with equally many entries in each row. Both arrays are [row, entry]."""

    columns: Array
    values: Array

    def transposed(self, rows: int) -> SparseMatrix:
        """Return the transpose, which has so many rows. Short ones are filled up with zeros."""
        row, entry = np.nonzero(self.values)
        order = np.argsort(self.columns[row, entry], kind="stable")
        row, entry = row[order], entry[order]
        column = self.columns[row, entry]
        place = np.arange(len(column)) - np.searchsorted(column, column)
        shape = (rows, place.max() + 1)
        result = SparseMatrix(np.zeros(shape, int), np.zeros(shape))
        result.columns[column, place], result.values[column, place] = row, self.values[row, entry]
        return result


@functools.cache
def computed_length(length: int) -> int:
    """The length whose sine transform the kernel computes: this one, or one to interpolate from.

    >>> [computed_length(m) for m in (61, 1000, 1021, 1023, 1024)]
    [61, 1000, 1280, 1280, 1024]
    """
    if length <= _ALWAYS_EXACT:
        return length
    longer = min(plans.smooth_lengths(sine_interpolation.least_length(length)), key=_exact_cost)
    is_possible = max(plans.prime_factors(length)) <= plans.LARGEST_RADIX
    is_cheaper = _exact_cost(length) <= _exact_cost(longer) + _INTERPOLATION_COST * length
    return length if is_possible and is_cheaper else longer


def frequencies(length: int, width: int) -> Array:
    """The k of sin(π·j·k/length) for each output of the sine transform. The first is unused."""
    is_exact = computed_length(length) == length
    return np.abs(_signed_frequencies(length, width)) if is_exact else np.arange(length)


def fft_plans(length: int, width: int) -> tuple[list[plans.Plan], Array]:
    """Plan the FFTs that make up an exact sine transform, and locate the last one's frequencies.

    There is one FFT for each halving of the length, and one for its odd part. The array gives each
    frequency's position in the output of that one. See c/sine.h.
    """
    halvings = plans.prime_factors(length).count(2)
    odd = plans.plan(2 * length >> halvings, width, quarter_turns=0)
    halves = [plans.plan(length >> k + 1, width) for k in range(halvings)]
    return [*halves, odd], np.argsort(odd.angles)


@functools.lru_cache(maxsize=16)
def interpolation(length: int, width: int) -> list[SparseMatrix]:
    """Return the matrices D, Dᵀ, W and Wᵀ of c/interpolated_sine.h."""
    longer = computed_length(length)
    factors, nearest, weights = sine_interpolation.weights(length, longer)
    padding = (0, longer - length)
    scaling = SparseMatrix(*(np.pad(a, padding)[:, None] for a in (np.arange(length), factors)))
    signed = _signed_frequencies(longer, width)
    outputs = np.argsort(np.abs(signed))[nearest]
    gathering = SparseMatrix(outputs, weights * np.sign(signed[outputs]))
    return [scaling, scaling.transposed(length), gathering, gathering.transposed(longer)]


def _signed_frequencies(length: int, width: int) -> Array:
    """The k of 2·Σ_j x_j·sin(π·j·k/length) for each output of the exact transform, with signs."""
    if length % 2:
        return np.arange(length)
    angles = plans.plan(length // 2, width).angles
    odd = np.where(angles <= length, angles, angles - 2 * length)
    return np.concatenate([2 * _signed_frequencies(length // 2, width), odd])


def _exact_cost(length: int) -> float:
    """The relative cost of the exact transform of a line: its FFTs, and the passes around them."""
    if length % 2:
        return 2 * length * (1.5 + plans.fft_cost(2 * length))
    half = length // 2
    return half * (1.6 + plans.fft_cost(half)) + _exact_cost(half)
