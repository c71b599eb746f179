"""Descent to a local minimum of the energy on the sphere, by Newton's method in a trust region.

Each step solves the Hessian's equation in the tangent space by preconditioned conjugate gradients,
which stop at the region's edge or follow a direction of negative curvature to it (Steihaug).

A soliton that is almost free to move lies in a flat, curved valley. A straight step along the
valley raises the energy, though it is a good one. So a few *corrections* may follow a step before
it is judged against its starting point, the *anchor*. That is the watchdog technique.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.preconditioners.base import Preconditioner
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.least_energy.energy import Energy, Point

_LARGEST_RADIUS = 0.5  # relative to the state's norm
_MOST_CORRECTIONS = 8
_MOST_INNER_ITERATIONS = 500
_LOOSEST_SOLVE = 0.1
# A state counts as changing its sign if it has values below −_WRONG_SIGN times its maximum.
_WRONG_SIGN = 1e-4


@dataclass
class Progress:
    """The numbers that the next step of a descent depends on, as a checkpoint stores them."""

    radius: float = _LARGEST_RADIUS
    corrections: int = 0  # steps since the anchor
    first_length: float = 0.0  # of the step from the anchor
    least_residual: float = 1e300
    idle_steps: int = 0  # steps since the energy last fell or the residual last halved


class Descent:
    """The iteration from one start. `anchor` is the lowest point so far. Collective.

    `point` is the current one, which differs from the anchor while a step is being corrected.
    """

    def __init__(self, energy: Energy, inverse: Preconditioner, settings: SolverSettings) -> None:
        self._energy, self._inverse, self._settings = energy, inverse, settings
        self.krylov_iterations = 0

    def start(self, values: Array) -> None:
        """Begin at these values, rescaled to lie on the sphere."""
        self.anchor = self.point = self._energy.at(values)
        self.progress = Progress()

    def step(self) -> None:
        """Take one step of Newton's method, and accept it, go on correcting it, or drop it."""
        energy, progress, anchor = self._energy, self.progress, self.anchor
        step, predicted_fall = self._newton_step()
        if not progress.corrections:
            progress.first_length = energy.norm(step)
        with np.errstate(all="ignore"):  # a high power may overflow, and the step is then dropped
            self.point = point = self._without_sign_changes(energy.at(self.point.v + step))
        rise, round_off = point.energy - anchor.energy, energy.round_off(anchor)
        progress.idle_steps += 1
        if rise <= round_off:
            if rise < -round_off or point.residual < progress.least_residual / 2:
                progress.idle_steps, progress.least_residual = 0, point.residual
            if progress.first_length > 0.9 * progress.radius:
                progress.radius = min(2 * progress.radius, _LARGEST_RADIUS)
            self.anchor, progress.corrections = point, 0
            return
        is_promising = not progress.corrections or predicted_fall > rise / 2
        if is_promising and progress.corrections < _MOST_CORRECTIONS and rise < anchor.scale:
            progress.corrections += 1
        else:
            self.point, progress.corrections = anchor, 0
            progress.radius = progress.first_length / 4

    def _without_sign_changes(self, point: Point) -> Point:
        """Replace a state that changes its sign by its modulus, if that lowers the energy.

        Only the spectral stencil can give the modulus a higher energy. The replacement keeps the
        descent from converging to an excited state.
        """
        least, most = self._energy.domain.extremes(point.v)
        if least >= -_WRONG_SIGN * most:
            return point
        positive = self._energy.at(abs(point.v))
        return positive if positive.energy < point.energy else point

    def _newton_step(self) -> tuple[Array, float]:
        """Return a step in the tangent space, and the fall in energy that the Hessian predicts."""
        energy, point, radius = self._energy, self.point, self.progress.radius
        inner, v, operator = energy.inner, point.v, energy.operator
        diagonal = self._linearise()
        # The preconditioner P, projected onto the tangent space, is P − P·v·(P·v)ᵀ/(vᵀ·P·v).
        normal = self._precondition(v)
        normal /= inner(normal, v)
        step, image = np.zeros_like(v), np.empty_like(v)
        residual = -point.gradient / point.scale
        direction, size, target, fall = np.zeros_like(v), math.inf, 0.0, 0.0
        for iteration in range(_MOST_INNER_ITERATIONS):
            residual -= inner(residual, normal) * v
            search = self._precondition(residual)
            search -= inner(search, v) * normal
            size, last_size = inner(residual, search), size
            target = target if iteration else self._forcing_term() ** 2 * size
            if not size > max(target, 0):
                break
            direction *= size / last_size
            direction += search
            operator.multiply(direction, image, diagonal)
            image /= point.scale
            self.krylov_iterations += 1
            curvature = inner(direction, image)
            # How far along the direction the edge of the trust region lies.
            square, cross = inner(direction, direction), inner(step, direction)
            room = max(radius**2 - inner(step, step), 0.0)
            length = (math.sqrt(cross**2 + square * room) - cross) / square
            is_inside = curvature * length > size
            length = size / curvature if is_inside else length
            step += length * direction
            fall += length * (2 * size - length * curvature)
            if not is_inside:
                break
            residual -= length * image
        return step, fall * point.scale

    def _forcing_term(self) -> float:
        """Return the factor by which the linear solve is to lower its residual.

        A correction is solved loosely, so that it goes down the valley's sides and not along it.
        """
        residual = self.point.residual
        if self.progress.corrections or not residual:
            return _LOOSEST_SOLVE
        return min(_LOOSEST_SOLVE, max(math.sqrt(residual), 0.1 * self._settings.rtol / residual))

    def _linearise(self) -> Array:
        """Fit the preconditioner to the Hessian, and return the Hessian's diagonal term.

        Half the Hessian is K + V + (2p + 1)·γ·|v|^(2p) − μ. The preconditioner's shift is the
        positive part of the terms after K, without a focusing one. To that it adds the kinetic
        energy, as an estimate of the gap between the two lowest eigenvalues.
        """
        energy, point, operator = self._energy, self.point, self._energy.operator
        linear = energy.potential - point.chemical_potential
        diagonal = linear + (2 * energy.power + 1) * energy.nonlinear_potential(point.v)
        gap = max(point.kinetic, operator.lowest_eigenvalue if energy.domain.is_closed else 0.0)
        shift = np.maximum(np.maximum(diagonal, linear), 0) + gap
        self._inverse.set_shift(energy.domain.apply_mask(shift))
        return np.asarray(diagonal if operator.diagonal is None else diagonal + operator.diagonal)

    def _precondition(self, source: Array) -> Array:
        """Apply the preconditioner of the dimensionless matrix Hessian/`point.scale`."""
        if self._settings.preconditioner == "none":
            return source.copy()
        target = np.empty_like(source)
        self._inverse.apply(source, target)
        target *= self.point.scale
        return target
