"""Dense solutions with Caputo's derivative, which keep the whole past and use no exponentials.

Each method is a lower triangular matrix D and a time for each of its rows. The states V at those
times solve D·(V − v₀) = f(V), one after the other.
"""

import itertools
import math

import numpy as np
from scipy import linalg

from .reference import EPSILON, Reference, newton, uncertain_residual
from .reference_in_time import ABOUT, just_within
from .solving import Undecided

HISTORY_ERROR = 1e-6  # to which the manual says that the history is kept
L1_STEPS = 40


def runge_kutta(problem, times):
    """The package's steps: D is the joint Butcher matrix of all of them, to the power −β."""
    count, stage_times = 2 * (len(times) - 1), []
    butcher = np.zeros((count, count))
    for index, (start, stop) in enumerate(itertools.pairwise(times)):
        is_damped = index < 2 and problem.case["time"].get("damped_start")
        gamma, length, row = 0.5 if is_damped else 1 - 0.5**0.5, stop - start, 2 * index
        butcher[row, row] = gamma * length
        butcher[row + 1 :, row : row + 2] = (1 - gamma) * length, gamma * length
        stage_times += [start + gamma * length, just_within(start, stop)[1]]
    # SciPy takes an upper triangular matrix as its own Schur form.
    return linalg.fractional_matrix_power(butcher.T, -problem.caputo).T.real, stage_times


def l1_scheme(problem, steps):
    """The derivative of the piecewise linear interpolant, on a mesh graded after each event."""
    end, power = problem.case["time"]["end"], 1 - problem.caputo
    stops = sorted({0, *problem.times_of(problem.switches | problem.peaks), end})
    fractions = np.linspace(0, 1, steps + 1)[1:] ** 2.5
    times = np.concatenate([[0], *(a + (b - a) * fractions for a, b in itertools.pairwise(stops))])
    ages = np.maximum(times[1:, None] - times, 0) ** power
    weights = -np.diff(ages, axis=1) / np.diff(times) / math.gamma(1 + power)
    return -np.diff(weights, axis=1, append=0), times[1:] * (1 - 1e-14)


def march(system, derivative, times):
    """The states u, and the largest factor by which a change in one species shows in each."""
    start, count = system.field("initial") - system.constant, len(system.names)
    identity, moved = np.eye(len(start)), np.zeros((len(times), len(start)))
    # The linearised equation, from a change of 1 in all the initial values of one species.
    seeds = np.kron(np.eye(count), np.ones((system.size, 1)))
    responses, v = np.zeros((len(times), *seeds.shape)), start
    for row, (weights, t) in enumerate(zip(derivative, times, strict=True)):
        sigma = weights[row]
        known = start - weights[:row] @ moved[:row] / sigma
        v = newton(
            lambda v, t=t, s=sigma, b=known: v - system.rate(t, v) / s - b,
            lambda v, t=t, s=sigma: identity - system.jacobian(t, v) / s,
            v,
        )
        moved[row] = v - start
        known = seeds - np.tensordot(weights[:row], responses[:row], 1) / sigma
        responses[row] = np.linalg.solve(identity - system.jacobian(t, v) / sigma, known) - seeds
    gains = abs(responses + seeds).reshape(len(times), count, -1, count).max(axis=(0, 2))
    states = np.r_[[start], start + moved] + system.constant
    return states, np.maximum(gains, np.eye(count))


def amplified_sizes(system, states, gains):
    """Each species' largest |u|, and that of the others as far as their errors show in it."""
    sizes = abs(states).reshape(len(states), len(system.names), -1).max(axis=(0, 2))
    return gains @ np.maximum(sizes, abs(system.constant[:: system.size]))


def converged(system):
    """The final u by the L1 scheme, a bound on its error from a coarser run, and its scales."""
    coarse, _ = march(system, *l1_scheme(system.problem, L1_STEPS))
    states, gains = march(system, *l1_scheme(system.problem, 2 * L1_STEPS))
    correction = (states[-1] - coarse[-1]) / (2 ** (2 - system.problem.caputo) - 1)
    doubt = abs(correction).reshape(len(system.names), -1).max(axis=1)
    scales = amplified_sizes(system, states, gains)
    if (doubt > 0.05 * scales).any():
        raise Undecided("the L1 scheme has not converged")
    return system.split(states[-1] + correction), doubt + 1e-11, scales, gains.sum(axis=1)


def adaptive(system, answer):
    """The error is about the tolerance, times the size of u and the growth of perturbations."""
    time, steps = system.problem.case["time"], len(answer.diagnostics["time"]) - 1
    values, doubt, scales, growth = converged(system)
    bounds = ABOUT * time["tolerance"] * scales + steps * time.get("absolute_tolerance", 0) * growth
    allowed = dict(zip(system.names, bounds + doubt, strict=True))
    return Reference(values, allowed, time["tolerance"], order=np.inf)


def unannounced(system, answer):
    """Fixed steps warn if they estimate an error above 1 % of the largest norm that u has had."""
    values, doubt, scales, _ = converged(system)
    steps, root = len(answer.diagnostics["time"]) - 1, system.size**0.5
    allowed = dict(zip(system.names, (ABOUT * 0.01 * scales + doubt) * root, strict=True))
    # A stage that meets a singularity is solved to 1e-6 at best.
    repeatable = dict.fromkeys(system.names, ABOUT * steps * 1e-6 * scales.max() * root + 1e-12)
    rtol = system.problem.case["solver"]["rtol"]
    return Reference(values, allowed, rtol, 2, repeatable, "is too long")


def same_steps(system, answer):
    """The package differs from this by the error of its history, and by each stage's residual."""
    derivative, times = runge_kutta(system.problem, answer.diagnostics["time"])
    states, gains = march(system, derivative, times)
    rtol, v = system.problem.case["solver"]["rtol"], states[-1] - system.constant
    scale = amplified_sizes(system, states, gains).max() * len(v) ** 0.5
    uncertain = uncertain_residual(system, v) * times[-1] ** system.problem.caputo * gains.max()
    solves = ABOUT * (len(times) * (rtol + EPSILON) * scale + uncertain)
    allowed = dict.fromkeys(system.names, ABOUT * HISTORY_ERROR * scale + solves)
    return Reference(system.split(states[-1]), allowed, HISTORY_ERROR)


def reaction_diffusion(system, answer):
    if system.problem.is_adaptive:
        return adaptive(system, answer)
    return (unannounced if system.problem.is_singular else same_steps)(system, answer)
