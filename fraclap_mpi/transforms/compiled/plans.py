"""Lengths, radices and twiddles for the kernel, and the order in which it leaves the frequencies.

A Toeplitz matrix on up to m nodes needs no padding. At θ_k = (2πk + π/2)/m, the roots of z^m = i,

    T_ij = (1/m)·Re Σ_k σ(θ_k)·exp(iθ_k(i − j)),   with σ(θ) = Σ_j t_|j|·cos(jθ).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.mesh import Array

# The radices with butterflies of their own, and what a pass with each costs an entry.
PASS_COSTS = {2: 0.55, 3: 0.95, 4: 1.0, 5: 1.45}
LARGEST_RADIX = 61


@dataclass
class Level:
    radix: int
    span: int
    twiddles: Array  # [block, power − 1], complex
    roots: Array | None  # of unity, for a radix without a butterfly of its own


@dataclass
class Plan:
    """Its values stand at the angles 2π·`turns`/(4·length)."""

    length: int
    levels: list[Level]
    turns: Array


def radices(length: int) -> list[int]:
    """The 4s come last, where the kernel has code for their spans."""
    factors = _prime_factors(length)
    twos, odd = factors.count(2), [factor for factor in factors[::-1] if factor > 2]
    return [2] * (twos % 2) + odd + [4] * (twos // 2)


@functools.cache
def toeplitz_length(count: int) -> int:
    """The cheapest length for so many nodes. Each frequency also costs on the other axes.

    >>> [toeplitz_length(count) for count in (99, 999, 1020, 1499)]
    [100, 1024, 1024, 1536]
    """
    least = max(count, 8)
    odd_parts = (3**a * 5**b for a in range(6) for b in range(4))
    lengths = (odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)
    return min(lengths, key=lambda m: m * (4 + sum(PASS_COSTS[r] for r in radices(m))))


def takes_sine(count: int) -> bool:
    """The sine transform's length is fixed, and a large prime in it would be slow."""
    return max(_prime_factors(count + 1)) <= LARGEST_RADIX


@functools.lru_cache(maxsize=256)
def plan(length: int, quarter_turns: int = 1) -> Plan:
    """For the roots of z^length = i^quarter_turns. Angles are whole numbers, and so exact."""
    full, levels, span = 4 * length, [], length
    turns = np.array([quarter_turns * length])  # of each block's ρ
    for radix in radices(length):
        span, turns = span // radix, turns // radix
        twiddles = _on_circle(np.outer(turns, range(1, radix)), full)
        roots = None if radix in PASS_COSTS else _on_circle(np.arange(radix), radix)
        levels.append(Level(radix, span, twiddles, roots))
        turns = (turns[:, None] + np.arange(radix) * (full // radix)).ravel()
    return Plan(length, levels, turns)


def sine_plans(length: int) -> tuple[list[Plan], Array]:
    """One for each halving and one for the odd part, and where the last leaves each value."""
    halvings = _prime_factors(length).count(2)
    odd = plan(2 * length >> halvings, quarter_turns=0)
    return [plan(length >> k + 1) for k in range(halvings)] + [odd], np.argsort(odd.turns)


def sine_frequencies(length: int) -> Array:
    """For each of the kernel's places, the k of sin(π·j·k/length). The first is unused."""
    if length % 2:
        return np.arange(length)
    turns = plan(length // 2).turns
    return np.concatenate(
        [2 * sine_frequencies(length // 2), np.minimum(turns, 2 * length - turns)]
    )


def _on_circle(turns: Array, full: int) -> Array:
    return np.asarray(np.exp(2j * math.pi * ((turns + full // 2) % full - full // 2) / full))


def _prime_factors(number: int) -> list[int]:
    factors: list[int] = []
    trial = 2
    while trial * trial <= number:
        if number % trial:
            trial += 1
        else:
            factors, number = [*factors, trial], number // trial
    return factors + [number] * (number > 1)
