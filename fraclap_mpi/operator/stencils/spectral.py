"""The spectral stencil of Zhou and Zhang (arXiv 2311.07814), for h = 1. Its symbol is |k|^α itself:

    t_m = π^(−d) ∫ |k|^α Π cos(k_a·m_a) dk over [0, π]^d.

With |k|^α = Σ k_a²·|k|^(α−2), and the last factor as a sum of Gaussians, every term is a product of
integrals along the axes.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.grid.mesh import Array, Block
from fraclap_mpi.operator.stencils import duo_zhang

# Beyond this rate, a Gaussian has died out before k = π.
_NARROW_RATE = 4.2
# Beyond this offset, the integrals come from their asymptotic series.
_SUMMED_OFFSETS = 128


class SpectralStencil:
    """The stencil whose Fourier symbol is exactly |k|^α, up to the grid's highest frequency.

    At α = 2 in 1D, it is minus the second derivative of sinc interpolation:

    >>> SpectralStencil(ndim=1, alpha=2.0, gamma=2.0, n=8).block((slice(0, 4),)).round(6).tolist()
    [3.289868, -2.0, 0.5, -0.222222]
    """

    least_margin, tempering, horizon = 32, 0.0, math.inf

    def __init__(self, ndim: int, alpha: float, gamma: float, n: int) -> None:
        self.ndim, self.alpha = ndim, alpha
        self._rates, self._weights = np.zeros(1), np.ones(1)
        self.far_terms: list[tuple[float, float]] = []
        if alpha < 2:
            # |k|^(α−2) = ∫ τ^p·exp(−τ|k|²) d(ln τ)/Γ(p), with p = 1 − α/2 and ln τ = u − e^(−u) − 5
            p, stop = 1 - alpha / 2, 2 * math.log(n + 64) + 5 + 72 / (ndim + alpha)
            nodes, weights = duo_zhang.double_exponential_rule(-math.log(45 / p), stop, step=0.2)
            log_rates = nodes - 5
            self._rates = np.exp(log_rates)
            self._weights = weights * np.exp(p * log_rates) / math.gamma(p)
            self.far_terms = [(-duo_zhang.kernel_constant(ndim, alpha), alpha)]
        self.diagonal = float(self.block((slice(0, 1),) * ndim).sum())
        self.eigenvalue_bound = (ndim * math.pi**2) ** (alpha / 2)

    def block(self, offsets: Block) -> Array:
        """Return the stencil's weights for a block of offsets m ≥ 0."""
        factors = [self._along_axis(np.arange(axis.start, axis.stop)) for axis in offsets]
        entries = np.zeros([len(plain) for plain, _ in factors])
        for squared in range(self.ndim):
            chosen = [pair[1 if axis == squared else 0] for axis, pair in enumerate(factors)]
            entries += duo_zhang.separable_sum(self._weights, chosen)
        return entries

    def _along_axis(self, offsets: Array) -> tuple[Array, Array]:
        """Tabulate [m, q], the mean of f(k)·cos(km) on [0, π], for f = exp(−τ_q·k²) and k²·f."""
        m, wide = offsets[:, None].astype(float), self._rates < _NARROW_RATE
        plain, squared = (np.empty((len(m), len(self._rates))) for _ in range(2))
        rate = self._rates[~wide]
        plain[:, ~wide] = np.exp(-(m**2) / (4 * rate)) / (2 * np.sqrt(math.pi * rate))
        squared[:, ~wide] = plain[:, ~wide] * (1 - m**2 / (2 * rate)) / (2 * rate)
        near = offsets < _SUMMED_OFFSETS
        k, weight = _composite_gauss_rule()
        gaussians = np.exp(-np.outer(k**2, self._rates[wide]))
        for power, table in ((0, plain), (2, squared)):
            table[np.ix_(near, wide)] = (np.cos(m[near] * k) * weight * k**power) @ gaussians
            table[np.ix_(~near, wide)] = _asymptotic_series(m[~near], self._rates[wide], power)
        return plain, squared


def _composite_gauss_rule() -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss rule on 32 panels, for the mean over [0, π]."""
    nodes, weights = duo_zhang.gauss_legendre(20)
    return (np.arange(32)[:, None] + nodes).ravel() * math.pi / 32, np.tile(weights, 32) / 32


def _asymptotic_series(m: Array, rates: Array, power: int) -> Array:
    """Return the mean of f(k)·cos(km) on [0, π] for large m, where f = k^power·exp(−τk²).

    Integration by parts gives (−1)^m·(f′/m² − f‴/m⁴ + …)/π, with the derivatives at k = π.
    """
    terms = 8
    factor = np.zeros((2 * terms + 4, len(rates)))  # f's derivative is this polynomial · exp(−τk²)
    factor[power] = 1
    degrees, odd_derivatives = np.arange(len(factor)), []
    for order in range(1, 2 * terms):
        factor = np.roll(degrees[:, None] * factor, -1, 0) - 2 * rates * np.roll(factor, 1, 0)
        if order % 2:
            odd_derivatives.append(math.pi**degrees @ factor)
    series = -((-1 / m**2) ** np.arange(1, terms + 1)) @ odd_derivatives
    return np.asarray((1 - 2 * (m % 2)) * series * np.exp(-rates * math.pi**2) / math.pi)
