"""What the stationary Newton method needs of the equations K·v = r(u, x) + s that it solves.

Here v = u − background, where background is the constant far field, or 0 if that is a formula. r is
the reaction, and s the exterior data's source term. For one field, v is this rank's block. For a
system it is a *stack*, an array with one such block for each species.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species

JacobianT = TypeVar("JacobianT")


class NewtonFailure(Exception):
    """Ends Newton's method. Its arguments are the cause, and if there is any, the advice."""


@dataclass
class Iterate:
    """One Newton iterate v, with the equation's terms and residual there."""

    v: Array
    rate: Array  # r
    defect: Array  # r + s − K·v
    norm: float  # the defect's norm, which a line search lowers
    residual: float  # the defect's relative size, which rtol bounds


class LinearTerms:
    """The terms K·v and s of one species. All methods are collective.

    The constant part c of a far-field formula, its `level`, adds K·c to both terms. That would
    inflate the scale of the relative residual, so K·c is left out of `source` and of `product`.
    """

    def __init__(self, unknown: Species) -> None:
        self._operator = operator = unknown.operator
        self.source: Array | float = 0.0
        if unknown.has_source:
            with PetscObjects(operator.grid) as scratch:
                self.source = ExteriorSource(scratch, operator, unknown.boundary).total(0.0)
        self.level = unknown.boundary.far_field_level(0.0)
        if self.level:
            self.source = self.source - operator.product(self.level * operator.domain.mask)

    def product(self, v: Array) -> Array:
        """Return K·(v − c)."""
        return self.change(v - self.level * self._operator.domain.mask if self.level else v)

    def change(self, step: Array) -> Array:
        """Return K·step. With a no-flux boundary, the mean is treated apart to avoid round-off."""
        operator, domain = self._operator, self._operator.domain
        if not domain.is_closed:
            return operator.product(step)
        mean, row_sums = domain.mean(step), operator.row_and_column_sums[0]
        return operator.product(domain.apply_mask(step - mean)) + mean * row_sums


class NewtonProblem(ABC, Generic[JacobianT]):
    """The equations with their norms and their linear solver. All methods are collective."""

    # After a pseudo-time step, the damping is multiplied by this factor times the ratio of the new
    # norm to the old, but by 1.5 at most.
    relaxation: float
    krylov_iterations = 0

    def __init__(self, unknown: Species, reaction: Reaction, rtol: float) -> None:
        self._grid, self._domain = unknown.operator.grid, unknown.operator.domain
        self._reaction, self._rtol = reaction, rtol

    @abstractmethod
    def evaluate(self, v: Array) -> Iterate:
        """Compute the residual at v. It is infinite where the terms overflow or are NaN."""

    @abstractmethod
    def trial(self, current: Iterate, step: Array) -> Iterate:
        """Evaluate the equations after a step.

        If the step is rejected, the result has the array `current.v` and an infinite norm.
        """

    @abstractmethod
    def has_converged(self, iterate: Iterate) -> bool:
        """Tell whether the iterate is a solution.

        A species that has almost vanished is set to v = 0 in place, if that solves its equation.
        """

    @abstractmethod
    def jacobian(self, iterate: Iterate) -> JacobianT:
        """Return ∂r/∂u at each node. For a system, this iterate then sets the norms' scales."""

    @abstractmethod
    def newton_step(self, iterate: Iterate, jacobian: JacobianT, damping: float) -> Array:
        """Solve (damping + K − jacobian)·δ = defect inexactly, and return δ."""

    @abstractmethod
    def max_norm(self, values: Array) -> float:
        """Return the maximum norm of an iterate or a step."""

    @abstractmethod
    def safe_damping(self, jacobian: JacobianT) -> float:
        """Return a damping that is about enough to make the Newton matrix definite."""

    @abstractmethod
    def damping_of_bounded_step(self, jacobian: JacobianT) -> float:
        """Return the small damping with which a bounded step follows a valley of the residual."""

    @abstractmethod
    def trust_radius(self, iterate: Iterate, fallback: Array) -> float:
        """Return the longest bounded step, in `max_norm`."""

    @abstractmethod
    def is_at_round_off(self, iterate: Iterate, jacobian: JacobianT) -> bool:
        """Tell whether the residual is so near round-off that it cannot fall."""

    @abstractmethod
    def _rate(self, v: Array) -> Array:
        """Return the reaction at u = v + background, with zeros outside the domain."""

    def is_within_reaction_noise(self, iterate: Iterate) -> bool:
        """Tell whether cancellation within r makes errors as large as the defect."""
        return False

    def advice_at_round_off(self, iterate: Iterate) -> str:
        """Say what to do about a residual that round-off keeps above the tolerance."""
        if iterate.residual > 0.1:
            return "Round-off in u hides the solution. Take a large constant out of u."
        return f"Round-off allows no less on this grid. Set rtol = {3 * iterate.residual:.0e}."

    def advice_without_progress(self, iterate: Iterate) -> str:
        """Say what to do if Newton's method has come near no solution."""
        return "There may be no solution. Try a guess that is nearer to one."

    def is_isolated(self, root: Iterate) -> bool:
        """Return False if a root is found to be one of a continuous family."""
        return True

    def has_no_solution(self, iterate: Iterate) -> bool:
        """Tell whether an iterate that has not converged proves that there is no solution."""
        return False

    def has_pole_between(self, first: Array, second: Array) -> bool:
        """Tell whether r is unbounded, at some node, between two values of v.

        Each node's interval is narrowed again and again around the largest |r| in it.
        """
        if self._reaction.is_smooth:
            return False
        centre, reach = (first + second) / 2, 0.499 * (second - first)
        low, high = (
            np.minimum(centre - reach, centre + reach),
            np.maximum(centre - reach, centre + reach),
        )
        peaks, shape = [], self._grid.local_shape
        with np.errstate(all="ignore"):
            for count in (65, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9):
                peak, around = np.zeros(shape), centre.copy()
                for offset in np.linspace(-1, 1, count):
                    v = np.clip(around + offset * reach, low, high)
                    size = abs(self._rate(v)).reshape(-1, *shape).max(axis=0)
                    np.copyto(centre, v, where=size > peak)
                    np.fmax(peak, size, out=peak)
                peaks.append(peak)
                reach = 2 * reach / (count - 1)
        # A bounded r has levelled off in the last rounds, which narrow the interval 256-fold.
        return bool(self._grid.comm.allreduce(int((peaks[-1] > 10 * peaks[-5]).any())))
