"""Plans for the kernel's FFTs: lengths, radices, twiddle factors and the order of the frequencies.

A real symmetric Toeplitz matrix is the real part of an i-circulant (a right-angle convolution): the
terms that wrap around are multiplied by i, and so land in the imaginary part. An FFT of any length
m ≥ count therefore serves for `count` nodes, in place of 2·count. Zeros only fill a line up to m.
With θ_k = (2πk + π/2)/m, the angles of the roots of z^m = i,

    T_ij = (1/m)·Re Σ_k σ(θ_k)·exp(iθ_k(i − j)),   with σ(θ) = Σ_j t_|j|·cos(jθ).

An angle is kept exactly, as an integer number of steps of 2π/(4m).
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The radices with butterflies of their own, and the relative cost per entry of a pass with each.
PASS_COSTS = {2: 0.55, 3: 0.95, 4: 1.0, 5: 1.45, 8: 1.3}
# The largest prime that the kernel's general butterfly has room for.
LARGEST_RADIX = 61


class Level(NamedTuple):
    """One pass of an FFT, which splits blocks of radix·span entries into blocks of `span`."""

    radix: int
    span: int
    twiddles: Array  # [block, power − 1], complex
    roots: Array | None  # of unity, for a radix without a butterfly of its own


class Plan(NamedTuple):
    """The passes of an FFT, whose output k is the value at the angle 2π·angles[k]/(4·length)."""

    length: int
    levels: list[Level]
    angles: Array


def radices(length: int, width: int = 64) -> list[int]:
    """Factorise an FFT's length into its passes' radices, for vectors of `width` bytes.

    The last passes have radix 8 with AVX-512, which has enough registers, and otherwise radix 4.
    The C code expects that.

    >>> radices(192), radices(1024), radices(1024, width=32)
    ([3, 8, 8], [4, 4, 8, 8], [4, 4, 4, 4, 4])
    """
    factors = prime_factors(length)
    bits = 3 if width == 64 and length > 8 else 2  # the FFT of a real line needs two passes
    last, twos = divmod(factors.count(2), bits)
    first = [2**twos] if twos else []
    if bits == 3 and twos == 1 and last:  # two passes of 4 are faster than one of 2 and one of 8
        first, last = [4, 4], last - 1
    return first + [factor for factor in factors[::-1] if factor > 2] + [2**bits] * last


def fft_cost(length: int) -> float:
    """The relative cost per entry of an FFT. That of the general butterfly grows with its radix."""
    return sum(PASS_COSTS.get(radix, 2 + radix / 4) for radix in radices(length))


def smooth_lengths(least: int) -> list[int]:
    """Lengths from `least` to twice that, with no prime factor above 5 and few odd ones."""
    odd_parts = (3**a * 5**b for a in range(6) for b in range(4))
    lengths = (odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)
    return [length for length in lengths if length < 2 * least]


@functools.cache
def toeplitz_length(count: int) -> int:
    """The cheapest FFT length for a Toeplitz matrix on `count` nodes.

    The cost of a frequency is that of its passes, plus 4 for the work it causes on the other axes.

    >>> [toeplitz_length(count) for count in (99, 999, 1020, 1499)]
    [100, 1024, 1024, 1536]
    """
    return min(smooth_lengths(max(count, 8)), key=lambda m: m * (4 + fft_cost(m)))


def transform_length(count: int, is_sine: bool) -> int:
    """The length of the sine transform, or else of the FFT, along an axis of `count` nodes."""
    return count + 1 if is_sine else toeplitz_length(count)


@functools.lru_cache(maxsize=256)
def plan(length: int, width: int, quarter_turns: int = 1) -> Plan:
    """Plan the FFT that evaluates a polynomial at the roots of z^length = i^quarter_turns."""
    full, levels, span = 4 * length, [], length
    angles = np.array([quarter_turns * length])  # of each block's ρ, as c/passes.h defines it
    for radix in radices(length, width):
        span, angles = span // radix, angles // radix
        twiddles = _unit_roots(np.outer(angles, range(1, radix)), full)
        roots = None if radix in PASS_COSTS else _unit_roots(np.arange(radix), radix)
        levels.append(Level(radix, span, twiddles, roots))
        angles = (angles[:, None] + np.arange(radix) * (full // radix)).ravel()
    return Plan(length, levels, angles)


def _unit_roots(angles: Array, full: int) -> Array:
    """The numbers exp(2πi·angles/full), with the angles first reduced to [−π, π) for accuracy."""
    return np.asarray(np.exp(2j * math.pi * ((angles + full // 2) % full - full // 2) / full))


def prime_factors(number: int) -> list[int]:
    """The prime factors in increasing order, each as often as it divides the number."""
    for trial in range(2, math.isqrt(number) + 1):
        if number % trial == 0:
            return [trial, *prime_factors(number // trial)]
    return [number] if number > 1 else []
