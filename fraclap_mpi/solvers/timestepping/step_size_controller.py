"""Chooses the length of each step, from how far its result lies from the extrapolated guess.

Crank–Nicolson's local error is τ³·u‴/12, and the parabola through the last three states misses the
new one by τ(τ + τ₁)(τ + τ₁ + τ₂)·u‴/6. With fewer states, Euler's error τ²·u″/2 stands in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from fraclap_mpi.grid.mesh import Array

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 2.0, 0.1
# Lengths are powers of 2^(1/8), so that round-off, and with it the rank count, changes none.
_RUNGS_AN_OCTAVE = 8
# As shares of the time so far: a step that gets nowhere, and one to which Newton's method must not
# hold a run for long.
_SHORTEST, _CRAWL, _MOST_CRAWLING = 1e-13, 1e-7, 2000


@dataclass
class StepSizeController:
    """Chooses the length of the next step from the last one's error. Checkpoints store it."""

    earlier_length: float = 0.0  # of the step before the last, or 0 if that state is not at hand
    ceiling: float = 0.0  # below a length at which Newton's method failed, or 0
    least_sizes: list[float] = field(default_factory=list)
    rejected: int = 0
    crawled: int = 0

    def error_share(self, length: float, last: float) -> tuple[float, int]:
        """Return the ratio of the local error to the guess's miss, and the error's order."""
        if not self.earlier_length:
            return length / (length + last), 2
        return length**2 / (2 * (length + last) * (length + last + self.earlier_length)), 3

    def sizes(self, before: Array, after: Array, largest: Array) -> Array:
        """Return the size of each species, against which its error is measured.

        A species that starts from nothing has no relative error below 1 in any step, so it is given
        the size that the first attempt at such a step has reached. One that has died out keeps the
        round-off of its `largest` size so far.
        """
        least = np.array(self.least_sizes or np.zeros(len(after)))
        least = np.where((before <= 1e-6 * after) & (least <= 1e-6 * after), after, least)
        self.least_sizes = least.tolist()
        return np.asarray(np.max([before, after, least, 1e-14 * largest], axis=0).clip(1e-130))

    def after_try(self, length: float, excess: float, order: int) -> float:
        """Return the next length, from the last attempt's error over the tolerance."""
        factor = _SAFETY * max(excess, 1e-9) ** (-1 / order)
        length *= min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
        self.ceiling *= 1.1
        self.ceiling *= self.ceiling < 1e3 * length
        self.rejected += excess > 1
        return _rounded_down(min(length, self.ceiling or length))

    def after_failure(self, length: float) -> float:
        """Return the next length after Newton's method has failed."""
        self.ceiling, self.rejected = length / 2, self.rejected + 1
        return _rounded_down(length / 4)

    def gets_nowhere(self, length: float, now: float, first_length: float) -> bool:
        """Tell whether steps have become too short for the run ever to end."""
        self.crawled = self.crawled + 1 if self.ceiling and length < _CRAWL * now else 0
        return length < _SHORTEST * (now or 1e-7 * first_length) or self.crawled > _MOST_CRAWLING


def _rounded_down(length: float) -> float:
    """Round a length down to a power of 2^(1/8)."""
    rung = math.floor(_RUNGS_AN_OCTAVE * math.log2(length) + 1e-3)
    return float(2 ** (rung / _RUNGS_AN_OCTAVE))
