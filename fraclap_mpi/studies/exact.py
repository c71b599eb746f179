"""Closed forms of the fractional Laplacian, as functions of x, y, z."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import integrate, special

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import kernel_constant

Function = Callable[..., Array]


def gaussian(alpha: float | Function) -> tuple[Function, Function]:
    """u = exp(−r²), and (−Δ)^s u = 4^s·Γ(d/2 + s)/Γ(d/2)·₁F₁(d/2 + s; d/2; −r²) with s = α/2."""

    def image(*x: Array) -> Array:
        half, s = len(x) / 2, (alpha(*x) if callable(alpha) else alpha) / 2
        factor = 4**s * special.gamma(half + s) / math.gamma(half)
        if callable(alpha):
            return factor * special.hyp1f1(half + s, half, -_radius_squared(x))
        return factor * _by_radius(lambda squares: special.hyp1f1(half + s, half, -squares), x)

    return lambda *x: np.exp(-_radius_squared(x)), image


def short_range_gaussian(alpha: float, tempering: float, horizon: float) -> Function:
    """The tempered and truncated operator on exp(−r²), as an integral over the distance ρ.

    On the sphere of radius ρ around x, the Gaussian's mean is exp(−r² − ρ²)·₀F₁(d/2; r²ρ²).
    """

    def radial(d: int, squares: Array) -> Array:
        reach = min(horizon, math.sqrt(squares[-1]) + 7)  # beyond it, the mean is zero
        # Gauss and Jacobi's rule takes the factor ρ^(1−α).
        nodes, weights = special.roots_jacobi(80, 0, 1 - alpha)
        rho, weights = (nodes + 1) * reach / 2, weights * (reach / 2) ** (2 - alpha)
        ratio = np.exp(-(rho**2)) * special.hyp0f1(d / 2, squares[:, None] * rho**2)
        near = (1 - ratio) * np.exp(-tempering * rho) / rho**2 @ weights
        far = integrate.quad(lambda r: r ** (-1 - alpha) * math.exp(-tempering * r), reach, horizon)
        sphere = 2 * math.pi ** (d / 2) / math.gamma(d / 2)
        return np.asarray(kernel_constant(d, alpha) * sphere * np.exp(-squares) * (near + far[0]))

    return lambda *x: _by_radius(partial(radial, len(x)), x)


def gaussian_in_a_lens(alpha: float, height: float) -> tuple[Function, Function]:
    """κ = a² with a = 1 + height·exp(−r²), and a·L(a·u) − a·u·L(a) for u = exp(−r²)."""
    u, image = gaussian(alpha)

    def result(*x: Array) -> Array:
        of_square = 2 ** (alpha / 2) * image(*(math.sqrt(2) * axis for axis in x))
        return np.asarray(
            (1 + height * u(*x)) * ((1 - height * u(*x)) * image(*x) + height * of_square)
        )

    return lambda *x: (1 + height * u(*x)) ** 2, result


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


def _by_radius(function: Function, x: tuple[Array, ...]) -> Array:
    """A costly function of the rising squares r², once for each."""
    squares = _radius_squared(x)
    distinct, places = np.unique(squares, return_inverse=True)
    return np.asarray(function(distinct)[places].reshape(squares.shape))


def _radius_squared(x: tuple[Array, ...]) -> Array:
    return np.asarray(sum(axis**2 for axis in x))
