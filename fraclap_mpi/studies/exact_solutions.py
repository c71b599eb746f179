"""Functions of x, y, z whose fractional Laplacian, their *image*, is known in closed form.

Throughout, d is the number of dimensions, r = |x| and s = α/2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from math import gamma

import numpy as np
from scipy import integrate, special

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.duo_zhang import kernel_constant

Function = Callable[..., Array]


def gaussian(alpha: float | Function) -> tuple[Function, Function]:
    """Return u = exp(−r²) and its fractional Laplacian, for a constant α or a function α(x).

    With s = α/2, (−Δ)^s u = 4^s·Γ(d/2 + s)/Γ(d/2)·₁F₁(d/2 + s; d/2; −r²).
    """

    def image(*x: Array) -> Array:
        """Evaluate (−Δ)^s exp(−r²)."""
        half = len(x) / 2
        s = (alpha(*x) if callable(alpha) else alpha) / 2
        factor = 4**s * special.gamma(half + s) / gamma(half)
        if callable(alpha):
            return factor * special.hyp1f1(half + s, half, -_radius_squared(x))
        return factor * _by_radius(lambda squares: special.hyp1f1(half + s, half, -squares), x)

    return lambda *x: np.exp(-_radius_squared(x)), image


def short_range_gaussian(alpha: float, tempering: float, horizon: float) -> Function:
    """Return the function that the tempered and truncated operator makes of exp(−r²).

    It is an integral over the distance ρ from x. On the sphere of radius ρ around x, the
    Gaussian's mean is exp(−r² − ρ²)·₀F₁(d/2; r²ρ²).
    """

    def radial(d: int, squares: Array) -> Array:
        """Evaluate the operator applied to exp(−r²) at increasing values of r², by quadrature."""
        reach = min(horizon, math.sqrt(squares[-1]) + 7)  # beyond it, the mean is zero
        # Gauss–Jacobi quadrature has the singular factor ρ^(1−α) as its weight.
        nodes, weights = special.roots_jacobi(80, 0, 1 - alpha)
        rho, weights = (nodes + 1) * reach / 2, weights * (reach / 2) ** (2 - alpha)
        ratio = np.exp(-(rho**2)) * special.hyp0f1(d / 2, squares[:, None] * rho**2)
        near = (1 - ratio) * np.exp(-tempering * rho) / rho**2 @ weights
        far = integrate.quad(lambda r: r ** (-1 - alpha) * math.exp(-tempering * r), reach, horizon)
        area = 2 * math.pi ** (d / 2) / gamma(d / 2)
        return np.asarray(kernel_constant(d, alpha) * area * np.exp(-squares) * (near + far[0]))

    return lambda *x: _by_radius(partial(radial, len(x)), x)


def gaussian_in_a_lens(alpha: float, height: float) -> tuple[Function, Function]:
    """Return a bump-shaped coefficient κ, and the operator with that κ applied to exp(−r²).

    κ = a² with a = 1 + height·exp(−r²). For u = exp(−r²), the result is a·L(a·u) − a·u·L(a), where
    L = (−Δ)^s.
    """
    u, image = gaussian(alpha)

    def lens_image(*x: Array) -> Array:
        """Evaluate the operator with the bump-shaped coefficient, applied to exp(−r²)."""
        image_of_square = 2 ** (alpha / 2) * image(*(math.sqrt(2) * axis for axis in x))
        bump = height * u(*x)
        return np.asarray((1 + bump) * ((1 - bump) * image(*x) + height * image_of_square))

    return lambda *x: (1 + height * u(*x)) ** 2, lens_image


def slowly_decaying(alpha: float) -> tuple[Function, Function]:
    """Return u = (1 + r²)^(s − d/2) and its fractional Laplacian, for s = α/2 and α < d.

    The latter is 4^s·Γ(d/2 + s)/Γ(d/2 − s)·(1 + r²)^(−s − d/2).
    """
    s = alpha / 2

    def image(*x: Array) -> Array:
        """Evaluate (−Δ)^s (1 + r²)^(s − d/2)."""
        half = len(x) / 2
        factor = 4**s * gamma(half + s) / gamma(half - s)
        return np.asarray(factor * (1 + _radius_squared(x)) ** (-s - half))

    return lambda *x: (1 + _radius_squared(x)) ** (s - len(x) / 2), image


def on_unit_ball(alpha: float) -> tuple[Function, Function]:
    """Return a function u that vanishes outside the unit ball, and (−Δ)^(α/2) u inside it.

    u is the sum of two modes of Dyda, Kuznetsov and Kwaśnicki, (n, l) = (0, 0) and (1, 1). With
    b = l + d/2 − 1 and V = x^l·P_n^(s,b)(2r² − 1), inside the ball
    (−Δ)^s [(1 − r²)₊^s·V] = 4^s·Γ(1 + s + n)·Γ(1 + b + s + n)/(n!·Γ(1 + b + n))·V.
    """
    s = alpha / 2

    def modes(x: tuple[Array, ...], as_image: bool) -> Array:
        """Sum u's two Jacobi modes, or with `as_image` the modes of its fractional Laplacian."""
        total = np.zeros(())
        # In both modes l = n and n! = 1.
        for n in (0, 1):
            b = n + len(x) / 2 - 1
            factor = 4**s * gamma(1 + s + n) * gamma(1 + b + s + n) / gamma(1 + b + n)
            mode = x[0] ** n * special.eval_jacobi(n, s, b, 2 * _radius_squared(x) - 1)
            total = total + (factor if as_image else 1) * mode
        return total

    def u(*x: Array) -> Array:
        return np.maximum(1 - _radius_squared(x), 0) ** s * modes(x, as_image=False)

    return u, lambda *x: modes(x, as_image=True)


def _by_radius(function: Function, x: tuple[Array, ...]) -> Array:
    """Evaluate a costly function of r² once for each distinct value, in increasing order."""
    squares = _radius_squared(x)
    distinct, inverse = np.unique(squares, return_inverse=True)
    return np.asarray(function(distinct)[inverse].reshape(squares.shape))


def _radius_squared(x: tuple[Array, ...]) -> Array:
    """Return r² at the points with these coordinates."""
    return np.asarray(sum(axis**2 for axis in x))
