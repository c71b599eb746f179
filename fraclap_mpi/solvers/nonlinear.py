"""K·v = r(u, x) + s, for v = u − far_field and the exterior data's pull s, from a guess.

Newton's steps are shortened until the residual falls. Where that stalls, as it does near a
singular Jacobian, the iteration follows v_t = −K·v + r + s instead, in implicit steps that
lengthen into Newton's own (pseudo-transient continuation).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.solvers.iteration import Monitor
from fraclap_mpi.solvers.krylov import Krylov
from fraclap_mpi.solvers.petsc import Objects
from fraclap_mpi.solvers.pull import Pull
from fraclap_mpi.solvers.reaction import Reaction
from fraclap_mpi.solvers.settings import Settings
from fraclap_mpi.solvers.species import Species

_MOST_STEPS = 500
_HALVINGS = 6
_EPSILON = float(np.finfo(float).eps)
# An iterate that has shrunk to this share of the guess is the trivial solution, if there is one.
_VANISHED = 1e-13


@dataclass
class _Point:
    v: Array
    rate: Array
    defect: Array  # r + s − K·v
    norm: float  # the defect's
    residual: float  # the same, relative to the terms


class NonlinearSolver:
    """`iterations` counts Newton's steps. Collective throughout."""

    def __init__(
        self,
        objects: Objects,
        unknown: Species,
        reaction: Reaction,
        guess: Array,
        settings: Settings,
    ) -> None:
        self._scheme, self._exterior = scheme, exterior = unknown.scheme, unknown.exterior
        self._reaction, self._rtol = reaction, settings.rtol
        self._krylov = Krylov(
            objects, scheme, np.zeros_like(guess), settings, has_potential=True, is_definite=False
        )
        self._pull: Array | float = 0.0
        if not exterior.is_uniform:
            with Objects(scheme.grid) as scratch:
                self._pull = Pull(scratch, scheme, exterior).total(0.0)
        self._scale = self._size(guess) + abs(exterior.far_field)
        self._has_trivial = self._is_solved_by_zero()
        self._point, self._damping = self._at(guess), 0.0
        self.iterations = self.krylov_iterations = 0

    @property
    def residual(self) -> float:
        return self._point.residual

    @property
    def is_trivial(self) -> bool:
        return self._size(self._point.v) == 0

    def solve(self, monitor: Monitor | None = None) -> bool:
        last = self.iterations + _MOST_STEPS
        while True:
            if self._has_trivial and self._size(self._point.v) <= _VANISHED * self._scale:
                self._point.v[...], self._point.residual = 0, 0.0
            if self.residual <= self._rtol:
                return True
            if self.iterations >= last:
                raise self._failure(f"{_MOST_STEPS} steps were not enough")
            self._step()
            self.iterations += 1
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False

    def state(self) -> dict[str, Any]:
        return {"iterate": self._point.v}

    def numbers(self) -> dict[str, Any]:
        return {"damping": self._damping, "krylov_iterations": self.krylov_iterations}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        self._point, self.iterations = self._at(state.pop("iterate")), iterations
        self._damping, self.krylov_iterations = numbers["damping"], numbers["krylov_iterations"]

    def solution(self) -> Field:
        return self._exterior.solution(self._point.v)

    def _step(self) -> None:
        point, slope = self._point, self._slope(self._point)
        if not self._damping:
            change = self._newton_step(slope)
            for length in 0.5 ** np.arange(_HALVINGS + 1):
                trial = self._at(point.v + length * change)
                if trial.norm <= (1 - 1e-2 * length) * point.norm:
                    self._point = trial
                    return
            self._require_above_round_off(slope)
            # With this much, the Jacobian is definite.
            self._damping = 2 * self._size(slope) or self._scheme.centre
        for _ in range(2 * _HALVINGS):
            trial = self._at(point.v + self._newton_step(slope))
            if trial.norm < 3 * point.norm:
                self._require_above_round_off(slope, unless=trial.norm < point.norm)
                self._damping *= min(0.9 * trial.norm / point.norm, 1.5)
                self._point = trial
                return
            self._damping *= 4
        raise self._failure("every step leaves the range where the reaction is finite and smooth")

    def _newton_step(self, slope: Array) -> Array:
        krylov, domain = self._krylov, self._scheme.domain
        potential = domain.restrict(self._damping - slope)
        krylov.set_potential(potential, domain.mean(np.maximum(potential, 0)))
        krylov.rhs[...], krylov.iterations, krylov.residual = self._point.defect, 0, 1.0
        krylov.rtol = min(1e-2, max(self.residual, 0.1 * self._rtol / self.residual, 1e-6))
        try:
            krylov.solve()
        except ConvergenceError:  # short of that, a rough step may still do
            if krylov.is_out_of_iterations:
                raise self._failure("a linear solve reached max_iterations") from None
        self.krylov_iterations += krylov.iterations
        return krylov.iterate

    def _at(self, v: Array) -> _Point:
        with np.errstate(all="ignore"):
            u = v + self._exterior.far_field
            rate = self._scheme.domain.restrict(self._reaction.rate(u[None], 0.0)[0])
            image, defect = self._scheme.product(v), rate + self._pull
            terms = self._scheme.weighted_norm(image), self._scheme.weighted_norm(defect)
            defect -= image
            norm = math.sqrt(self._scheme.grid.comm.allreduce(float(np.vdot(defect, defect))))
        if not norm < 1e100:
            return _Point(v, rate, defect, math.inf, math.inf)
        return _Point(v, rate, defect, norm, norm / max(*terms, 1e-300))

    def _slope(self, point: _Point) -> Array:
        u = (point.v + self._exterior.far_field)[None]
        scale = np.array([self._size(u[0])])
        return self._scheme.domain.restrict(
            self._reaction.slope(u, 0.0, point.rate[None], scale)[0, 0]
        )

    def _is_solved_by_zero(self) -> bool:
        zero = self._at(np.zeros(self._scheme.grid.local_shape))
        noise = 4 * _EPSILON * abs(self._exterior.far_field) * self._size(self._slope(zero))
        return self._size(zero.defect) <= noise < math.inf

    def _require_above_round_off(self, slope: Array, unless: bool = False) -> None:
        size = self._size(self._point.v) + abs(self._exterior.far_field)
        noise = _EPSILON * size * (2 * self._scheme.centre + self._size(slope))
        if not unless and self._point.norm < 10 * noise * math.sqrt(self._scheme.domain.size):
            advice = f"Round-off allows no less on this grid. Set rtol = {3 * self.residual:.0e}."
            raise self._failure("it has stalled", advice)

    def _size(self, values: Array) -> float:
        return Field(self._scheme.grid, values).norm("max")

    def _failure(self, cause: str, advice: str = "") -> ConvergenceError:
        return ConvergenceError(
            f"Newton's method did not converge: {cause}. The relative residual is "
            f"{self.residual:.2e} after {self.iterations} steps, and rtol is {self._rtol:g}. "
            + (advice or "There may be no solution. Try a guess that is nearer to one.")
        )
