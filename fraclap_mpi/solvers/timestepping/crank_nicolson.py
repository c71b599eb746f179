"""Fully implicit Crank–Nicolson for u_t = −(−Δ)^(α/2) u + r(u, x, t), with a fixed step.

With v = u − far_field inside the domain, s the exterior data's pull and σ = 2/τ, a step solves

    σ·v⁺ + K·v⁺ − r⁺ = σ·v + s⁺ − (K·v − r − s).

Without the bracket, the same equation is a backward Euler step of length τ/2. All arrays are
stacks [species, …].
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array, cache_blocked
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.linear_part import Diffusion
from fraclap_mpi.solvers.nonlinear.newton import Newton
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species, backgrounds
from fraclap_mpi.solvers.timestepping.clock import Clock, Schedule, Span

# Rannacher's start: this many steps are each two of backward Euler, which keeps order 2.
DAMPED_STEPS = 2
# In a checkpoint, the states from the newest back.
_STATE_NAMES = ("v", "previous", "earlier")


class StepFailure(ConvergenceError):
    """`diagnosis.advice` finds out what would help, which can take as long as many steps."""


class Stepper:
    """Collective throughout. A failed step leaves the state untouched."""

    kept_states = 2
    most_newton_iterations = 30

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        schedule: Schedule,
        settings: SolverSettings,
        linear: Diffusion | None = None,
    ) -> None:
        self.species, self.reaction, self.schedule = species, reaction, schedule
        self.linear = linear = linear or Diffusion([each.operator for each in species])
        self.grid, self.domain = linear.grid, linear.domain
        self.background = backgrounds(species)
        self.newton = Newton(
            objects, linear, reaction, self.background, settings, self.most_newton_iterations
        )
        self._outside = {
            index: ExteriorSource(objects, each.operator, each.boundary)
            for index, each in enumerate(species)
            if not each.boundary.is_uniform
        }
        self._pulls: dict[int, tuple[float, Array]] = {}

    def start(self, v: Array) -> None:
        self.clock, self.scale = Clock(self.schedule.dt), np.zeros(len(v))
        self._take([v])

    def state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The blocks by name, and numbers that JSON can hold."""
        blocks = {
            self._label(name, each): block
            for name, stack in zip(_STATE_NAMES, self.states, strict=False)
            for each, block in zip(self.species, stack, strict=True)
        }
        scale = self.scale.squeeze().tolist()
        return blocks, {"clock": {**dataclasses.asdict(self.clock), "scale": scale}}

    def restore(self, blocks: dict[str, Array], numbers: Mapping[str, Any]) -> None:
        """From what `state` gave, perhaps with another schedule. `blocks` is emptied."""
        clock = dict(numbers["clock"])
        self.scale, self.clock = np.ravel(clock.pop("scale")), Clock(**clock)
        names = [name for name in _STATE_NAMES if self._label(name, self.species[0]) in blocks]
        labels = [[self._label(name, each) for each in self.species] for name in names]
        self._take([np.stack([blocks.pop(x) for x in row]) for row in labels[: self.kept_states]])
        blocks.clear()
        self._resume(numbers)

    @property
    def v(self) -> Array:
        return self.states[0]

    @property
    def steps_left(self) -> int:
        return self.clock.steps_to(self.schedule.end)

    @property
    def time(self) -> float:
        return self.clock.time_at(self.clock.step) if self.steps_left else self.schedule.end

    @property
    def statistics(self) -> dict[str, float]:
        """For the run's summary."""
        return {}

    def solutions(self) -> dict[str, Field]:
        pairs = zip(self.species, self.v, strict=True)
        return {each.name: each.boundary.solution(v, self.time) for each, v in pairs}

    def solution(self) -> Field:
        (u,) = self.solutions().values()
        return u

    def advance(self) -> None:
        span = self.clock.fixed_span(self.schedule)
        try:
            self._try(span)
        except ConvergenceError as error:
            raise self._failure(error) from None
        self._accept(span)

    def mass(self, index: int = 0) -> float:
        """h^d Σ v."""
        return float(Field(self.grid, self.v[index]).integral())

    def extremes(self, index: int = 0) -> tuple[float, float]:
        """The least and the largest u in the domain."""
        (least, most), background = (
            self.domain.extremes(self.v[index]),
            self.background[index].item(),
        )
        return least + background, most + background

    def energy(self, potential: Callable[[Array], Array]) -> float:
        """h^d (½ vᵀKv − sᵀv + Σ W(u)), for one species with a reaction r = −W′."""
        grid, v, inside = self.grid, self.v[0], self.domain.inside
        density = potential(v + self.background.item())
        local = np.vdot(v, self.products[0]) / 2
        local += np.sum(density, where=True if inside is None else inside)
        if self._outside:
            local -= np.vdot(v, self._pull_at(0, self.time))
        return float(grid.h**grid.ndim * grid.comm.allreduce(local))

    def _label(self, name: str, each: Species) -> str:
        return name if [s.name for s in self.species] == ["u"] else f"{name}-of-{each.name}"

    def _take(self, states: list[Array]) -> None:
        self.states, self.products = states, list(map(self.linear.product, states))
        while len(self.states) < self.kept_states:
            self.states.append(self.states[-1].copy())
            self.products.append(self.products[-1].copy())

    def _resume(self, numbers: Mapping[str, Any]) -> None:
        self.clock.change_to(self.schedule.dt)

    def _try(self, span: Span) -> None:
        """Leave the new state in `newton`."""
        sizes = [Field(self.grid, v).norm("max") for v in self.v]
        self._new_scale = np.maximum(sizes + np.abs(self.background.ravel()), self.scale)
        with np.errstate(all="ignore"):
            if self.schedule.damped_start and self.clock.step < DAMPED_STEPS:
                self._backward_euler_halves(span)
            else:
                self._crank_nicolson(span)

    def _accept(self, span: Span) -> None:
        for kept, new in ((self.states, self.newton.v), (self.products, self.newton.product)):
            kept.insert(0, kept.pop())
            kept[0][...] = new
        self.scale = self._new_scale
        self.clock.record(span)

    def _failure(self, cause: object) -> StepFailure:
        return StepFailure(
            f"Step {self.clock.step + 1}, from t = {self.time:.6g}, failed: {cause}."
        )

    def _reaches(self, length: float) -> list[float]:
        """The guess is v plus these multiples of the last steps' changes."""
        last = self.clock.last_length
        return [length / last] if length < 4 * last else []

    def _extrapolate(self, reaches: Sequence[float], kept: Sequence[Array], target: Array) -> None:
        for guess, *states in cache_blocked(target, *kept):
            guess[...] = states[0]
            for reach, new, old in zip(reaches, states, states[1:], strict=False):
                change = new - old
                guess += np.multiply(change, reach, out=change)

    def _guess(self, reaches: Sequence[float]) -> None:
        """K is linear, so the extrapolated guess gets its product for nothing."""
        self._extrapolate(reaches, self.states, self.newton.v)
        self._extrapolate(reaches, self.products, self.newton.product)

    def _crank_nicolson(self, span: Span) -> None:
        sigma, rhs, reaches = 2 / span.length, self._known_rate(span), self._reaches(span.length)
        for piece, product, v in cache_blocked(rhs, self.products[0], self.v):
            piece -= product
            piece += sigma * v
        self._add_pulls(rhs, span.then)
        self._guess(reaches)
        try:
            self.newton.solve(sigma, rhs, span.then, self._new_scale)
        except ConvergenceError:
            if not reaches:
                raise
            self._guess([])  # it may have left the range where r is defined, or Newton's basin
            self.newton.solve(sigma, rhs, span.then, self._new_scale)

    def _known_rate(self, span: Span) -> Array:
        """r + s at the step's start."""
        rate = self.domain.apply_mask(self.reaction.rate(self.v + self.background, span.now))
        return self._add_pulls(rate, span.now)

    def _backward_euler_halves(self, span: Span) -> None:
        sigma = 2 / span.length
        self._guess([])
        for time in ((span.now + span.then) / 2, span.then):
            rhs = self._add_pulls(sigma * self.newton.v, time)
            self.newton.solve(sigma, rhs, time, self._new_scale)

    def _add_pulls(self, stack: Array, time: float) -> Array:
        for index in self._outside:
            stack[index] += self._pull_at(index, time)
        return stack

    def _pull_at(self, index: int, time: float) -> Array:
        time = time if self.species[index].boundary.uses_time else 0.0
        if index not in self._pulls or self._pulls[index][0] != time:
            self._pulls[index] = time, self._outside[index].total(time)
        return self._pulls[index][1]
