"""The V-cycle for an operator with a flow, or with closed walls.

The sine preconditioner suits neither. A flow dominates the grid's highest frequencies if α < 1, and
a no-flux boundary allows smooth modes that do not vanish there, as sines do. So each level here is
discretised anew, with first-order upwinding, and is smoothed once before and once after its
coarse-grid correction.
Without a flow the cycle is symmetric, in the inner product with the nodes' volumes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Shift
from fraclap_mpi.operator.preconditioners.near_far.coarsening import Coarsening
from fraclap_mpi.operator.preconditioners.near_far.level import (
    CoarseLevel,
    FineLevel,
    Level,
    Speeds,
)
from fraclap_mpi.operator.preconditioners.near_far.smoother import Smoother
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.petsc.objects import PetscObjects

# A grid of at most so many nodes is solved densely.
_COARSEST_NODES = 100


class NearFarCycle:
    """An approximate inverse of shift + K, where the shift may vary in space. Collective."""

    def __init__(self, objects: PetscObjects, operator: DiscreteOperator) -> None:
        self._operator = operator
        with operator.grid.timers.phase("setup"):
            self._level = FineLevel(operator)
            self._cycle = _Cycle(objects, self._level, bool(operator.flow_field))
        self._fitted_flow: Sequence[Array] | None = None
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        self._new_shift: Array | None = shift * self._level.volumes

    def apply(self, source: Array, target: Array) -> None:
        operator = self._operator
        if has_new_flow := self._fitted_flow is not operator.flow_field:
            self._cycle.set_flow(self._level.speeds(), operator.is_conservative)
            self._fitted_flow = operator.flow_field
        if has_new_flow or self._new_shift is not None:
            self._cycle.fit(self._cycle.shift if self._new_shift is None else self._new_shift)
            self._new_shift = None
        target[...] = self._cycle.solve(self._level.volumes * source)


class _Cycle:
    """The cycle from one level downwards. Its `shift` is multiplied by the nodes' volumes."""

    def __init__(self, objects: PetscObjects, level: Level, has_flow: bool) -> None:
        self._level, self._before = level, Smoother(objects, level)
        self._after = Smoother(objects, level, is_mirrored=True) if has_flow else self._before
        self._coarsening = Coarsening(objects, level)
        self._coarse: _Cycle | _DenseSolve | None = None
        with collective_errors(level.grid.comm):
            if (coarse := self._coarsening.level) is not None:
                is_small = coarse.grid.size <= _COARSEST_NODES
                self._coarse = (
                    _DenseSolve(coarse) if is_small else _Cycle(objects, coarse, has_flow)
                )

    def set_flow(self, speeds: Speeds, is_conservative: bool) -> None:
        """Set the flow's speeds on this level, and local averages of them on the coarser ones."""
        self._level.set_flow(speeds, is_conservative)
        means = {key: self._coarsening.average(speed) for key, speed in speeds.items()}
        if self._coarse is not None:
            self._coarse.set_flow(means, is_conservative)

    def fit(self, shift: Array) -> None:
        """Set the smoothers' shift. Skip coarser levels if it is nowhere below the diagonal."""
        self.shift, level = shift, self._level
        for smoother in {self._before, self._after}:
            smoother.fit(shift)
        is_weak = level.grid.comm.allreduce(int((shift < level.diagonal).any()))
        self._needs_coarse = bool(is_weak) and not self._coarsening.is_empty
        if self._needs_coarse:
            coarse_shift = self._coarsening.restrict(shift)
            if self._coarse is not None:
                self._coarse.fit(coarse_shift)

    def solve(self, rhs: Array) -> Array:
        """Return an approximate solution of this level's equations."""
        u = self._before.apply(rhs)
        if self._needs_coarse:
            coarse = self._coarsening.restrict(self._residual(rhs, u))
            u += self._coarsening.prolong(self._coarse.solve(coarse) if self._coarse else coarse)
        u += self._after.apply(self._residual(rhs, u))
        return u

    def _residual(self, rhs: Array, u: Array) -> Array:
        """Return rhs − (shift + the level's matrix)·u."""
        return np.asarray(rhs - self.shift * u - self._level.multiply(u))


class _DenseSolve:
    """The exact solve on the coarsest level, which one rank holds."""

    def __init__(self, level: CoarseLevel) -> None:
        self._level = level

    def set_flow(self, speeds: Speeds, is_conservative: bool) -> None:
        """Assemble the matrix with a flow."""
        self._level.set_flow(speeds, is_conservative)
        self._matrix = self._level.dense_matrix()

    def fit(self, shift: Array) -> None:
        """Invert the shifted matrix, with its diagonal raised a little in case it is singular."""
        diagonal = np.diag(self._matrix)
        added = shift.ravel() + 1e-6 * diagonal
        is_active = diagonal + added > 0
        self._inverse = np.zeros(self._matrix.shape)
        active = np.ix_(is_active, is_active)
        self._inverse[active] = np.linalg.inv((self._matrix + np.diag(added))[active])

    def solve(self, rhs: Array) -> Array:
        """Return the solution of this level's equations."""
        return np.asarray(self._inverse @ rhs.ravel()).reshape(rhs.shape)
