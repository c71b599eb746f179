"""The dense ground state, and the proof or the evidence that no state has a lower energy."""

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from .reference import EPSILON, Reference, inverse_norm, uncertain_residual
from .solving import Failure, Undecided


class DenseEnergy:
    """The energy per mass, of the unit vectors y that are proportional to √volume·u."""

    def __init__(self, system):
        keys, nodes = system.problem.case["problem"], system.nodes
        roots, potential = np.sqrt(system.volumes), system.field("potential")
        self.g, self.p, self.mass = keys["interaction"], keys["power"], keys["mass"]
        self.to_u = np.sqrt(self.mass / nodes.h**nodes.ndim) / roots
        self.offset, self.potential = potential.min(), potential - potential.min()
        self.kinetic = roots[:, None] * system.matrix / roots
        self.linear = self.kinetic + np.diag(self.potential)
        # Between closed walls, the scale of the residual includes about the second eigenvalue.
        self.gap = 0.0
        if system.problem.is_closed:
            x = system.points[:, np.argmax(nodes.shape)]
            x = roots * (x - np.average(x, weights=system.volumes))
            self.gap = x @ self.kinetic @ x / (x @ x)

    def local(self, y):
        """g·|u|^(2p), for one vector or for several rows."""
        return self.g * abs(self.to_u * y) ** (2 * self.p)

    def __call__(self, y):
        return (y * (y @ self.linear + self.local(y) * y / (self.p + 1))).sum(axis=-1)

    def scale(self, y):
        return y @ (self.linear @ y + (self.potential + abs(self.local(y))) * y) + self.gap


def ground_state(system, answer):
    """The stationary state nearest to the answer, by Newton's method with μ as an unknown too."""
    energy, rtol = DenseEnergy(system), system.problem.case["solver"]["rtol"]
    y = system.joined(answer) / energy.to_u
    y = y / norm(y)
    scale = energy.scale(y)
    rows = 1 / (1 + energy.linear.diagonal() / (energy.kinetic.diagonal().min() + scale))
    for _ in range(4):
        image = energy.linear @ y + energy.local(y) * y
        hessian = energy.linear + np.diag((2 * energy.p + 1) * energy.local(y) - y @ image)
        bordered = np.block([[rows[:, None] * hessian / scale, (rows * y)[:, None]], [y, 0]])
        step = np.linalg.solve(bordered, np.r_[rows * (image - y @ image * y) / scale, 0])[:-1]
        y = (y - step) / norm(y - step)
    residual = rtol + uncertain_residual(system, y) / scale + 10 * EPSILON
    allowed, u = 4 * inverse_norm(bordered) * residual, energy.to_u * y
    if not max(allowed, norm(step)) < 1e-2:
        raise Undecided("the ground state is almost degenerate")
    return Reference({"u": u}, {"u": allowed * system.distortion * norm(u)}, rtol)


def least_energy(trial):
    """The energy and μ are those of u, and no state has a lower energy.

    Without focusing, that is so if μ is the lowest eigenvalue of K + V + g·|u|^(2p). With it, a
    gradient flow from many random places must find nothing lower that is two cells wide.
    """
    system, answer = trial.system, trial.answer
    energy = DenseEnergy(system)
    y = system.joined(answer) / energy.to_u
    found, mu = energy(y), y @ (energy.linear @ y + energy.local(y) * y)
    slack = 1e-11 * (norm(energy.kinetic, 1) + energy.scale(y) + abs(energy.offset))
    reported = answer.diagnostics["energy"] / energy.mass, answer.diagnostics["chemical_potential"]
    if not abs(np.subtract(reported, energy.offset) - [found, mu]).max() <= slack:
        raise Failure(f"the energy per mass and mu are {reported}, which are not those of u")
    slack += 1e-6 * energy.scale(y)
    identity = np.eye(len(y))
    if energy.g >= 0:
        try:
            linalg.cholesky(energy.linear + np.diag(energy.local(y)) - (mu - slack) * identity)
        except linalg.LinAlgError:
            raise Failure("mu is not the lowest eigenvalue, so u is an excited state") from None
        return
    shift = 2 * abs(energy.local(y)).max()
    inverse = np.linalg.inv(energy.linear + shift * identity)
    centres = system.points[trial.dice.integers(len(y), size=24)]
    states = np.exp(-norm(system.points - centres[:, None], axis=2) / (2 * system.nodes.h))
    states = states @ inverse
    for _ in range(200):
        states /= norm(states, axis=1, keepdims=True)
        local = energy.local(states)
        mus = energy(states) + energy.p / (energy.p + 1) * (local * states**2).sum(axis=1)
        states = (np.maximum(mus[:, None] + shift, 0) - local) * states @ inverse
    states /= norm(states, axis=1, keepdims=True)
    is_resolved = (states**4 / system.volumes).sum(axis=1) < 2.0**-system.nodes.ndim
    if (lowest := energy(states)[is_resolved].min(initial=np.inf)) < found - slack:
        if answer.warns("many local minima", "cells wide"):
            raise Undecided("a warning announced further local minima")
        raise Failure(f"the energy per mass is {found - lowest:.3g} above that of another state")
