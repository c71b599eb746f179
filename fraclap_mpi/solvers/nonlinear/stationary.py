"""K·v = r(u, x) + s, for v = u − far_field and the exterior data's pull s, from a guess.

Three ways take turns, each where the one before has failed:

1. Newton's steps, halved until the residual falls. They get a second start, from the multiple of
   the guess whose residual is orthogonal to it, as a solution's is.
2. Newton's steps of a bounded size, whatever the residual does. They follow a curved valley, as
   when a soliton has to move to its place.
3. Implicit steps of v_t = −K·v + r + s, which lengthen into Newton's own.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor
from fraclap_mpi.solvers.linear.krylov import KrylovSolver
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species

_MOST_STEPS = 500
_HALVINGS = 5
# A bounded step's share of the solution's size.
_LONGEST_STEP = 0.3
# So many are tried from near a solution, which is below this residual, and so many from elsewhere.
_VALLEY_STEPS, _NEAR, _BOLD_STEPS = 300, 1e-2, 24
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


@dataclass
class _Way:
    """Which kind of step comes next."""

    is_rescaled: bool = False
    bounded_steps: int = 0  # that are left
    is_on_floor: bool = False  # damped steps lead down to it, and an undamped one along it
    damping: float = 0.0  # 1/τ in the flow


class StationaryNewton:
    """`iterations` counts Newton's steps. Collective throughout."""

    def __init__(
        self,
        objects: PetscObjects,
        unknown: Species,
        reaction: Reaction,
        guess: Array,
        settings: SolverSettings,
    ) -> None:
        self._operator, self._boundary = operator, boundary = unknown.operator, unknown.boundary
        self._reaction, self._rtol = reaction, settings.rtol
        self._krylov = KrylovSolver(
            objects, operator, np.zeros_like(guess), settings, has_potential=True, is_definite=False
        )
        self._pull: Array | float = 0.0
        if not boundary.is_uniform:
            with PetscObjects(operator.grid) as scratch:
                self._pull = ExteriorSource(scratch, operator, boundary).total(0.0)
        self._scale = self._size(guess) + abs(boundary.background)
        self._has_trivial = self._is_solved_by_zero()
        self._point, self._stalled_at = self._at(guess), guess
        self._way, self._least_residual = _Way(), math.inf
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
            size = self._size(self._point.v)
            if self._has_trivial and size <= _VANISHED * self._scale:
                self._point.v[...], self._point.residual = 0, 0.0
            if self.residual <= self._rtol:
                return True
            self._least_residual = min(self._least_residual, self.residual)
            if self._way.damping and 0 < 1e3 * self._size(self._stalled_at) < size:
                raise self._failure("u grows without bound")
            if self.iterations >= last:
                raise self._failure(f"{_MOST_STEPS} steps were not enough")
            self._step()
            self.iterations += 1
            if monitor is not None and monitor.wants_state() and monitor.take_state():
                return False

    def state(self) -> dict[str, Any]:
        return {"iterate": self._point.v, "stalled_at": self._stalled_at}

    def numbers(self) -> dict[str, Any]:
        return {"way": asdict(self._way), "krylov_iterations": self.krylov_iterations}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        self._point, self._stalled_at = self._at(state.pop("iterate")), state.pop("stalled_at")
        self._way = _Way(**numbers["way"])
        self.iterations, self.krylov_iterations = iterations, numbers["krylov_iterations"]

    def solution(self) -> Field:
        return self._boundary.solution(self._point.v)

    def _step(self) -> None:
        if not self._way.damping:
            slope = self._slope(self._point)
            if not self._way.bounded_steps and self._search(slope):
                return
            if self._bounded_step(slope):
                return
        self._follow_flow()

    def _search(self, slope: Array) -> bool:
        point, change = self._point, self._newton_step(slope, 0.0)
        for length in 0.5 ** np.arange(_HALVINGS + 1):
            trial = self._at(point.v + length * change)
            if trial.norm <= (1 - 0.3 * length) * point.norm:
                self._point = trial
                return True
        self._require_above_round_off(slope)
        if not self._way.is_rescaled:
            self._way.is_rescaled = True
            if (factor := self._balancing_factor(self._stalled_at)) is not None:
                self._point = self._at(factor * self._stalled_at)
                return True
        self._stalled_at = point.v
        self._way.bounded_steps = _VALLEY_STEPS if point.residual < _NEAR else _BOLD_STEPS
        return False

    def _balancing_factor(self, v: Array) -> float | None:
        """The t nearest to 1 at which v·(r(t·v) + s − t·K·v) changes its sign."""
        grid, factors = self._operator.grid, 2 ** np.linspace(-5, 5, 41)
        own = Field(grid, v)
        stiffness = own.dot(Field(grid, self._operator.product(v)))
        with np.errstate(all="ignore"):
            pushes = [own.dot(Field(grid, self._rate(t * v) + self._pull)) for t in factors]
            signs = np.sign(pushes - factors * stiffness)
        roots = np.sqrt(factors[1:] * factors[:-1])[signs[1:] * signs[:-1] < 0]
        return min(roots.tolist(), key=lambda t: abs(math.log(t)), default=None)

    def _bounded_step(self, slope: Array) -> bool:
        """If these lead nowhere, it goes back to where they began."""
        damping = 0.0 if self._way.is_on_floor else 0.01 * self._size(slope)
        point, change = self._point, self._newton_step(slope, damping)
        bound = _LONGEST_STEP * self._size(self._stalled_at) or self._scale or 1.0
        trial = self._at(point.v + change * min(1, bound / (self._size(change) or 1)))
        self._way.bounded_steps -= 1
        self._way.is_on_floor = bool(damping) and trial.norm > 0.7 * point.norm
        if math.isfinite(trial.norm) and self._way.bounded_steps > 0:
            self._require_above_round_off(slope, unless=trial.norm < point.norm)
            self._point = trial
            return True
        self._point = self._at(self._stalled_at)
        return False

    def _follow_flow(self) -> None:
        point, slope = self._point, self._slope(self._point)
        # With this much, the Jacobian is definite.
        self._way.damping = (
            self._way.damping or 2 * self._size(slope) or self._operator.diagonal_entry
        )
        for _ in range(12):
            trial = self._at(point.v + self._newton_step(slope, self._way.damping))
            if trial.norm < 3 * point.norm:
                self._require_above_round_off(slope, unless=trial.norm < point.norm)
                self._way.damping *= min(0.9 * trial.norm / point.norm, 1.5)
                self._point = trial
                return
            self._way.damping *= 4
        raise self._failure("every step leaves the range where the reaction is finite and smooth")

    def _newton_step(self, slope: Array, damping: float) -> Array:
        krylov, domain = self._krylov, self._operator.domain
        potential = domain.apply_mask(damping - slope)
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

    def _rate(self, v: Array) -> Array:
        u = v + self._boundary.background
        return self._operator.domain.apply_mask(self._reaction.rate(u[None], 0.0)[0])

    def _at(self, v: Array) -> _Point:
        with np.errstate(all="ignore"):
            rate = self._rate(v)
            image, defect = self._operator.product(v), rate + self._pull
            terms = self._operator.weighted_norm(image), self._operator.weighted_norm(defect)
            defect -= image
            norm = math.sqrt(self._operator.grid.comm.allreduce(float(np.vdot(defect, defect))))
        if not norm < 1e100:
            return _Point(v, rate, defect, math.inf, math.inf)
        return _Point(v, rate, defect, norm, norm / max(*terms, 1e-300))

    def _slope(self, point: _Point) -> Array:
        u = (point.v + self._boundary.background)[None]
        scale, rate = np.array([self._size(u[0])]), point.rate[None]
        # A one-sided difference would hide the sign of an eigenvalue near 0.
        sides = (self._reaction.jacobian(u, 0.0, rate, scale, share) for share in (1e-6, -1e-6))
        return self._operator.domain.apply_mask((next(sides) + next(sides))[0, 0] / 2)

    def _is_solved_by_zero(self) -> bool:
        zero = self._at(np.zeros(self._operator.grid.local_shape))
        noise = 4 * _EPSILON * abs(self._boundary.background) * self._size(self._slope(zero))
        return self._size(zero.defect) <= noise < math.inf

    def _require_above_round_off(self, slope: Array, unless: bool = False) -> None:
        size = self._size(self._point.v) + abs(self._boundary.background)
        noise = _EPSILON * size * (2 * self._operator.diagonal_entry + self._size(slope))
        if not unless and self._point.norm < 10 * noise * math.sqrt(self._operator.domain.size):
            advice = f"Round-off allows no less on this grid. Set rtol = {3 * self.residual:.0e}."
            raise self._failure("it has stalled", advice)

    def _size(self, values: Array) -> float:
        return Field(self._operator.grid, values).norm("max")

    def _failure(self, cause: str, advice: str = "") -> ConvergenceError:
        least = min(self._least_residual, self.residual)
        if not advice and least < 1e-4:
            advice = (
                "It came near a solution that is almost free to move, as a soliton far from the "
                f"walls is. Centre the guess, or set rtol = {3 * least:.0e}."
            )
        return ConvergenceError(
            f"Newton's method did not converge: {cause}. The least relative residual in "
            f"{self.iterations} steps was {least:.2e}, and rtol is {self._rtol:g}. "
            + (advice or "There may be no solution. Try a guess that is nearer to one.")
        )
