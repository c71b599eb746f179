"""Caputo's derivative as a sum of exponentials, whose history takes a fixed number of fields.

The derivative of order β is the convolution of dv/dt with t^(−β)/Γ(1 − β). Its Laplace symbol is

    z^β = sin(πβ)/π · ∫ s^β · z/(z + s) d(ln s)  ≈  m·z + Σ c_j · z/(z + s_j).

The integral is taken by the trapezoidal rule in ln s, which converges exponentially. Gauss–Radau
rules merge its infinitely many slow terms into three, of which one has s = 0, and its fast terms
into two and m·z. All weights are positive. In time, that is

    D^β v ≈ m·dv/dt + Σ c_j·y_j,    dy_j/dt = −s_j·y_j + dv/dt,    y_j(0) = 0.
"""

from __future__ import annotations

import math

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.timestepping.clock import Schedule

TERMS = 40
# The rule's spacing in ln s. Its relative error is a few times exp(−π²/spacing) = 1e-6.
_SPACING = 0.72
# The ratio of the longest to the shortest time for which the sum holds, given TERMS and _SPACING.
SPAN = 2.5e9
# The largest rate s_j of the trapezoidal rule, before its fast tail, times the shortest time.
_FASTEST = 10.0


class ExponentialSum:
    """The `rates` s_j, the `weights` c_j and the `local_weight` m. It needs no MPI.

    The sum holds for the times from `shortest` to `longest`.

    Examples
    --------
    >>> kernel = ExponentialSum(0.5, shortest=1e-3)
    >>> round(kernel.symbol(4.0), 6)
    2.0
    """

    def __init__(self, order: float, shortest: float) -> None:
        self.order, self.shortest, self.longest = order, shortest, SPAN * shortest
        middle = _FASTEST / shortest * np.exp(_SPACING * np.arange(6 - TERMS, 1))
        low, high = middle[0], middle[-1]
        slow, slow_weights = _merged_tail(order)  # in the variable s/low
        fast, fast_weights = _merged_tail(1 - order)  # in high/s
        factor = _SPACING * math.sin(math.pi * min(order, 1 - order)) / math.pi
        self.rates = np.r_[low * slow, middle, high / fast[1:]]
        tails = low**order * slow_weights, high**order * fast_weights[1:] / fast[1:]
        self.weights = factor * np.r_[tails[0], middle**order, tails[1]]
        self.local_weight = float(factor * high ** (order - 1) * fast_weights[0])

    @classmethod
    def for_run(cls, order: float, schedule: Schedule) -> ExponentialSum:
        """Choose the times for a new run, with room for a later end and for shorter steps."""
        end = schedule.end or schedule.dt
        wanted = 1e-6 * end if schedule.tolerance else 1e-3 * min(schedule.dt, end)
        first_stop = _first_stop(schedule)
        kernel = cls(order, max(min(wanted, first_stop / 10), end / SPAN))
        if first_stop < kernel.shortest:
            raise InputError(
                f"With caputo, snapshot_times cannot lie before end/{SPAN:g} = "
                f"{kernel.shortest:.3g}. Take the one at {first_stop:g} from a shorter run."
            )
        return kernel

    def require_resolves_dt(self, schedule: Schedule) -> None:
        """Refuse to resume a run with steps that are too short for its stored history."""
        if not schedule.tolerance and schedule.dt < self.shortest * (1 - 1e-9):
            raise InputError(
                f"With caputo, this run's history resolves times from {self.shortest:.3g}, so it "
                f"cannot go on with dt = {schedule.dt:g}. Choose a longer dt, or start a new run."
            )

    def reaching(self, end: float) -> tuple[ExponentialSum, Array]:
        """Return a sum that holds up to a later end, and the matrix from the old y_j to its own.

        The rates move by whole spacings, so most of them are kept. Each new exponential is fitted
        by the old ones, by least squares over the time lags from 0 to `longest`.
        """
        spacings = math.ceil(math.log(end / self.longest) / _SPACING)
        later = ExponentialSum(self.order, self.shortest * math.exp(spacings * _SPACING))
        ages = np.r_[0, np.geomspace(1e-4 * self.shortest, self.longest, 10 * TERMS)]
        old, new = (np.exp(-np.outer(ages, kernel.rates)) for kernel in (self, later))
        return later, np.linalg.lstsq(old, new, rcond=1e-9)[0].T

    def symbol(self, z: float) -> float:
        """Return the sum's approximation of z^β."""
        return float(z * (self.local_weight + np.sum(self.weights / (z + self.rates))))


def _first_stop(schedule: Schedule) -> float:
    """Return the first time after 0 at which a snapshot is due, or infinity."""
    return min((stop for stop in schedule.stops if stop > 0), default=math.inf)


def _merged_tail(power: float) -> tuple[Array, Array]:
    """Return the nodes and weights of a three-point rule for a tail of the trapezoidal rule.

    The tail has the nodes x_k = exp(−k·spacing) for k ≥ 1, with the weights x_k^power. The result
    is the Gauss–Radau rule whose first node is 0. It keeps the first five moments, each of which is
    a geometric series. The other nodes are the roots of an orthogonal polynomial.
    """
    moments = 1 / np.expm1(_SPACING * (power + np.arange(5)))
    constant, linear = np.linalg.solve([moments[1:3], moments[2:4]], -moments[3:])
    nodes = np.sort(np.roots([1, linear, constant]))
    weights = np.linalg.solve([nodes, nodes**2], moments[1:3])
    return np.r_[0, nodes], np.r_[moments[0] - weights.sum(), weights]
