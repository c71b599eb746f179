"""Closed forms of the fractional Laplacian, as functions of x, y, z."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from fraclap_mpi.grid.mesh import Array

Function = Callable[..., Array]


def gaussian(alpha: float) -> tuple[Function, Function]:
    """u = exp(−r²), and (−Δ)^s u = 4^s·Γ(d/2 + s)/Γ(d/2)·₁F₁(d/2 + s; d/2; −r²) with s = α/2."""

    def image(*x: Array) -> Array:
        half, s = len(x) / 2, alpha / 2
        factor = 4**s * math.gamma(half + s) / math.gamma(half)
        return factor * special.hyp1f1(half + s, half, -_radius_squared(x))

    return lambda *x: np.exp(-_radius_squared(x)), image


def slowly_decaying(alpha: float) -> tuple[Function, Function]:
    """u = (1 + r²)^(s − d/2), and 4^s·Γ(d/2 + s)/Γ(d/2 − s)·(1 + r²)^(−s − d/2), for α < d."""
    s = alpha / 2

    def image(*x: Array) -> Array:
        half = len(x) / 2
        factor = 4**s * math.gamma(half + s) / math.gamma(half - s)
        return np.asarray(factor * (1 + _radius_squared(x)) ** (-s - half))

    return lambda *x: (1 + _radius_squared(x)) ** (s - len(x) / 2), image


def on_unit_ball(alpha: float) -> tuple[Function, Function]:
    """u and f: the sum of two modes of Dyda, Kuznetsov and Kwaśnicki, (n, l) = (0, 0) and (1, 1).

    With b = l + d/2 − 1 and V = x^l·P_n^(s,b)(2r² − 1), inside the ball
    (−Δ)^s [(1 − r²)₊^s·V] = 4^s·Γ(1 + s + n)·Γ(1 + b + s + n)/(n!·Γ(1 + b + n))·V.
    """
    s = alpha / 2

    def modes(x: tuple[Array, ...], scaled: bool) -> Array:
        total = np.zeros(())
        for n in (0, 1):
            b = n + len(x) / 2 - 1
            factor = (
                4**s * math.gamma(1 + s + n) * math.gamma(1 + b + s + n) / math.gamma(1 + b + n)
            )
            mode = x[0] ** n * special.eval_jacobi(n, s, b, 2 * _radius_squared(x) - 1)
            total = total + (factor if scaled else 1) * mode
        return total

    def u(*x: Array) -> Array:
        return np.maximum(1 - _radius_squared(x), 0) ** s * modes(x, scaled=False)

    return u, lambda *x: modes(x, scaled=True)


def _radius_squared(x: tuple[Array, ...]) -> Array:
    return np.asarray(sum(axis**2 for axis in x))
