"""The boundary layer of a tempered or truncated kernel in a half-space. Lengths are in cells.

The solution of L φ = 0 that vanishes for t ≤ 0 is φ = m(t)·t^s, with s = α/2. For the plain kernel
m is constant. Here φ becomes linear beyond the kernel's range, and for a small α it departs from
t^s even within the first cell. The Wiener–Hopf factorisation of L's symbol k^α·μ(k) gives φ's
Laplace transform (Kwaśnicki, Małecki and Ryznar, *Suprema of Lévy processes*, 2013):

    p^(−1−s)·exp(−Λ(p)),   Λ(p) = ∫ p·ln μ(k)/(p² + k²) dk/π   over k > 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.stencils.tempered import TemperedStencil

# The spacing in ln t, ln k and ln r. With one for all, the integrals are discrete correlations.
_STEP = 0.01
# m is tabulated from this distance on.
_NEAREST = 1e-7
# Abate and Whitt's M, for about ten digits in double precision.
_EULER_ORDER = 16


def extent(stencil: TemperedStencil) -> float:
    """Return the distance beyond which the kernel is zero, or below round-off."""
    return min(stencil.horizon, 45 / stencil.tempering if stencil.tempering else math.inf)


def profile_factor(stencil: TemperedStencil) -> Callable[[Array], Array]:
    """Return the function m(t), scaled so that m(1) = 1."""
    log_t = np.arange(math.log(_NEAREST), math.log(extent(stencil) + 1e4), _STEP)
    # Λ's integrand decays like k/p and p/k, so k goes 20 e-folds beyond the range of 1/t.
    log_k = -log_t[-1] - 20 + _STEP * np.arange(len(log_t) + round(40 / _STEP))
    # The product k·t, for each sum of an index of k and one of t.
    kt = np.exp(log_k[0] + log_t[0] + _STEP * np.arange(len(log_k) + len(log_t) - 1))
    size = 2 ** len(kt).bit_length()
    log_symbol = np.fft.fft(np.log(_relative_symbol(stencil, log_k)), size).conj()
    factor = np.zeros(len(log_t))
    for z, weight in zip(*_euler_inversion_rule(), strict=True):  # p = z/t
        kernel = np.fft.fft(_STEP / math.pi / (z / kt + kt / z), size)
        exponent = np.fft.ifft(kernel * log_symbol)[: len(log_t)]
        factor += weight * (z ** (-1 - stencil.alpha / 2) * np.exp(-exponent)).real
    factor /= np.interp(0, log_t, factor)
    return lambda t: np.interp(np.log(np.maximum(t, _NEAREST)), log_t, factor)


def far_line_stencil(
    stencil: TemperedStencil, offsets: Array, window: Callable[[Array], Array]
) -> Array:
    """Integrate the stencil's asymptotic form times 1 − window(r) over the planes at `offsets`."""
    d, step = stencil.ndim, 0.02
    r, measure = offsets[:, None], np.ones((1, 1))
    if d > 1:  # the midpoint rule in u, where offset·sinh u is the distance from the axis
        u = np.arange(step / 2, 18, step)
        r = offsets[:, None] * np.cosh(u)
        measure = step * r * (2 if d == 2 else 2 * math.pi * offsets[:, None] * np.sinh(u))
    terms = sum(size / r ** round(a - stencil.alpha) for size, a in stencil.far_terms)
    # A weight is a mean over two cells along each axis, which spreads the horizon likewise.
    within_horizon = np.clip((stencil.horizon - r + 1) / 2, 0, 1)
    entries = terms * r ** (-d - stencil.alpha) * np.exp(-stencil.tempering * r) * within_horizon
    return np.asarray((entries * (1 - window(r)) * measure).sum(axis=1))


def _relative_symbol(stencil: TemperedStencil, log_k: Array) -> Array:
    """Return a multiple of μ(k) = ∫ (1 − J(kr))·(kr)^(−α)·exp(−λr) dr/r, up to the horizon.

    J(z) is the mean of cos(z·ω₁) over the unit sphere. `log_k` rises in steps of `_STEP`.
    """
    from scipy.special import j0

    d, alpha, last = stencil.ndim, stencil.alpha, math.log(extent(stencil))
    count = math.ceil((last + log_k[-1] + 7) / _STEP)  # the midpoint rule begins at kr < 10⁻³
    log_r = last + _STEP * (np.arange(-count, 0) + 0.5)
    z = np.exp(log_k[0] + log_r[0] + _STEP * np.arange(len(log_k) + count - 1))
    wave = np.cos(z) if d == 1 else j0(z) if d == 2 else np.sin(z) / z
    wave *= np.exp(-((z / 40) ** 4))  # oscillations that the rule cannot resolve average out
    integrand = np.where(z < 1e-3, z**2 / (2 * d), 1 - wave) * z**-alpha
    summed = _STEP * np.correlate(integrand, np.exp(-stencil.tempering * np.exp(log_r)))
    first = np.exp(log_k + last - count * _STEP)
    return np.asarray(summed + first ** (2 - alpha) / (2 * d * (2 - alpha)))


def _euler_inversion_rule() -> tuple[Array, Array]:
    """Return z and w for which Σ w·Re F(z/t)/t is a multiple of F's inverse Laplace transform.

    It is the Euler algorithm of Abate and Whitt (2006).
    """
    order, index = _EULER_ORDER, np.arange(2 * _EULER_ORDER + 1)
    binomial_sums = np.cumsum([math.comb(order, j) for j in range(order)]) / 2**order
    weights = np.r_[0.5, np.ones(order), binomial_sums[::-1]] * (-1.0) ** index
    return order * math.log(10) / 3 + 1j * math.pi * index, weights
