"""The history of Caputo's derivative, and the two-stage Runge–Kutta step that advances it.

With its kernel as a sum of exponentials, D^β v = f is a system of ordinary differential equations
for v and the fields y_j. `kernel.py` defines those, the rates s_j, and the weights c_j and m. A
step of length h applies the diagonally implicit method with the Butcher tableau

    γ |   γ
    1 | 1 − γ   γ

to that system. Each stage is a backward Euler step of length τ = γ·h from a known state, marked *.
Let V and Y_j be the stage's values of v and y_j.
With a_j = 1/(1 + s_j·τ), it has Y_j = a_j·(Y*_j + V − V*), which leaves one equation for V:

    σ·(V − V*) + Σ c_j·a_j·Y*_j = f(V),    σ = m/τ + Σ c_j·a_j ≈ τ^(−β).

The first stage starts from the current state x. The second starts from x + κ·(X − x), where X is
the first stage and κ = (1 − γ)/γ, and it is the new state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.caputo.kernel import TERMS, ExponentialSum

# Two values of γ. The first gives Alexander's method (SDIRK2), which is L-stable and has order 2.
# The second gives two steps of backward Euler, which have order 1 but keep the solution's sign.
GAMMA_SDIRK2, GAMMA_EULER = 1 - math.sqrt(0.5), 0.5
# This many nodes of all the fields y_j fit in the cache together.
_CACHED_NODES = 2**11

# Takes σ, b and the stage's time as a fraction of the step, and returns V with σ·V − f(V) = b.
StageSolver = Callable[[float, Array, float], Array]


class Stages(NamedTuple):
    """A step that has been computed: its length, γ and σ, and V − V* of each stage."""

    length: float
    gamma: float
    sigma: float
    increments: Array

    @property
    def curvature(self) -> Array:
        """The new state minus the linear extrapolation from the old one through the first stage.

        For a smooth solution it is γ·(1 − γ)·h²·v″.
        """
        return np.asarray(self.increments[1] - self.increments[0])


class CaputoHistory:
    """The `fields` y_j, each of which has the shape of v. It needs no MPI."""

    def __init__(self, kernel: ExponentialSum, shape: tuple[int, ...]) -> None:
        self.kernel, self.fields = kernel, np.zeros((TERMS, *shape))

    def solve_stages(self, v: Array, length: float, gamma: float, solve: StageSolver) -> Stages:
        """Compute a step from v, and change nothing. The last call of `solve` gives the new v."""
        kappa, damping, decay = self._coefficients(length, gamma)
        weights, sigma = self.kernel.weights, self.kernel.symbol(1 / (gamma * length))
        # One pass through the history serves both stages. Each stage overwrites its part of it.
        first, second = work = np.empty((2, *v.shape))
        matrix = weights * np.array([damping, decay])
        for fields, sums in self._cache_blocks(work):
            np.matmul(matrix, fields, out=sums)
        np.subtract(solve(sigma, sigma * v - first, gamma), v, out=first)
        second += kappa * (weights @ damping**2) * first
        start = v + kappa * first
        np.subtract(solve(sigma, sigma * start - second, 1.0), start, out=second)
        return Stages(length, gamma, sigma, work)

    def record(self, stages: Stages) -> None:
        """Advance the history over a step that `solve_stages` has computed."""
        kappa, damping, decay = self._coefficients(stages.length, stages.gamma)
        matrix = np.c_[kappa * damping**2, damping]
        for fields, increments in self._cache_blocks(stages.increments):
            fields *= decay[:, None]
            fields += matrix @ increments

    def extend_to(self, end: float) -> None:
        """Move the kernel's span to later times, if it does not reach the end of a resumed run."""
        if end > self.kernel.longest * (1 + 1e-9):
            self.kernel, transfer = self.kernel.reaching(end)
            for (fields,) in self._cache_blocks():
                fields[...] = transfer @ fields

    def _coefficients(self, length: float, gamma: float) -> tuple[float, Array, Array]:
        """Return κ, the a_j, and the method's approximations of exp(−s_j·h)."""
        kappa, damping = (1 - gamma) / gamma, 1 / (1 + gamma * length * self.kernel.rates)
        return kappa, damping, damping * (1 - kappa * (1 - damping))

    def _cache_blocks(self, *others: Array) -> Iterator[list[Array]]:
        """Yield matching views [field, node] of the history and of further arrays of fields."""
        tables = [array.reshape(len(array), -1) for array in (self.fields, *others)]
        for start in range(0, tables[0].shape[1], _CACHED_NODES):
            yield [table[:, start : start + _CACHED_NODES] for table in tables]
