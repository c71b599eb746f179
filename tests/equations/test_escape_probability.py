"""The probability of leaving a disc to the right, against a simulation of the stable process."""

import numpy as np
import pytest

import fraclap_mpi as fl

START, DRIFT = (-0.25, 0.25), (1.0, 0.0)
PATHS = 100_000


def stable_jumps(rng, alpha, count):
    """Points of the plane, as complex numbers, with the characteristic function exp(−|k|^α).

    Each is a normal one of the variance 2S, where S is positive and stable of the order α/2
    (Kanter's formula).
    """
    a, angle = alpha / 2, rng.uniform(0, np.pi, count)
    ratio = np.sin((1 - a) * angle) / rng.exponential(size=count)
    s = np.sin(a * angle) / np.sin(angle) ** (1 / a) * ratio ** (1 / a - 1)
    return np.sqrt(2 * s) * (rng.normal(size=count) + 1j * rng.normal(size=count))


def simulated(alpha, fineness, paths=PATHS):
    """The share of paths of dX = b·dt + jumps that first land outside the unit disc at x > 0.

    A constant drift makes each step exact. The only bias is from exits between two steps. So a
    step is the fraction `fineness` of the time in which the jumps or the drift reach the boundary.
    """
    rng, b = np.random.default_rng(1), complex(*DRIFT)
    x, hits = np.full(paths, complex(*START)), 0
    while len(x):
        distance = np.maximum(1 - abs(x), 1e-4)
        dt = fineness * np.minimum(distance**alpha, distance / abs(b))
        x = x + b * dt + dt ** (1 / alpha) * stable_jumps(rng, alpha, len(x))
        has_left = abs(x) >= 1
        hits += np.count_nonzero(x.real[has_left] > 0)
        x = x[~has_left]
    return hits / paths


def computed(alpha, n, drift=DRIFT):
    A = fl.FractionalLaplacian(fl.Grid([(-1, 1)] * 2, n), alpha, domain=fl.Ball((0, 0), 1))
    return fl.solve_poisson(A, 0, drift=drift, far_field="0.5 + 0.5*sign(x)").u(*START)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_escape_probability_is_within_the_error_of_a_simulation(alpha):
    share = simulated(alpha, fineness=0.02)
    standard_error = np.sqrt(share * (1 - share) / PATHS)
    assert computed(alpha, 128) == pytest.approx(share, abs=3 * standard_error)
