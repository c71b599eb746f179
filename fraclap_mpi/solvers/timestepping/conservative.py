"""Crank–Nicolson for i·ψ_t = K·ψ + (V + F′(|ψ|²))·ψ, in the form that conserves mass and energy.

With ρ = |ψ|², the step of Delfour, Fortin and Payre is

    i·(ψ⁺ − ψ)/τ = (K + V + (F(ρ⁺) − F(ρ))/(ρ⁺ − ρ))·(ψ⁺ + ψ)/2.

PETSc gets ψ as a stack of its two parts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.linear_part import Dispersion
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.clock import Schedule, Span
from fraclap_mpi.solvers.timestepping.crank_nicolson import Stepper


@dataclass
class Interaction:
    """F(ρ) = strength·ρ^(power + 1)/(power + 1)."""

    strength: float
    power: float

    def __call__(self, density: Array) -> Array:
        return np.asarray(self.strength / (self.power + 1) * density ** (self.power + 1))

    def secant(self, one: Array, other: Array) -> Array:
        """F's slope between two densities, without cancellation where they are close."""
        if self.power == 1:
            return np.asarray(self.strength / 2 * (one + other))
        high, q = np.maximum(one, other), self.power + 1
        with np.errstate(all="ignore"):
            log = np.log(np.minimum(one, other) / high)
            share = np.where(log < 0, np.expm1(q * log) / (q * np.expm1(log)), 1.0)
        return np.asarray(self.strength * high**self.power * share)


class _Rotation(Reaction):
    """−i·(V + F's secant)·(ψ⁺ + ψ) as a function of ψ⁺, for the step that has begun."""

    def __init__(self, interaction: Interaction) -> None:
        self._interaction = interaction

    def begin(self, before: Array, potential: Array) -> None:
        self._before, self._density, self._potential = before, _density(before), potential

    def rate(self, u: Array, time: float) -> Array:
        factor = self._potential
        if self._interaction.strength:
            factor = factor + self._interaction.secant(_density(u), self._density)
        rate = u[::-1] + self._before[::-1]
        rate *= factor
        rate[1] *= -1
        return rate


class UnitaryStepper(Stepper):
    def __init__(
        self,
        objects: PetscObjects,
        wave: Species,
        potential: Callable[[float], Array],
        interaction: Interaction,
        schedule: Schedule,
        settings: SolverSettings,
    ) -> None:
        self._name, self._potential, self._interaction = wave.name, potential, interaction
        self._rotation, parts = (
            _Rotation(interaction),
            [replace(wave, name=p) for p in ("real", "imag")],
        )
        super().__init__(
            objects, parts, self._rotation, schedule, settings, Dispersion(wave.operator)
        )

    def solutions(self) -> dict[str, Field]:
        return {self._name: self.domain.solution(self.v[0] + 1j * self.v[1], far_field=0.0)}

    def invariants(self) -> dict[str, float]:
        """h^d Σ ρ and h^d Σ (ψ̄·Kψ + V·ρ + F(ρ)), with the extremes of |ψ|."""
        (real, imag), turned, density = self.v, self.products[0], _density(self.v)
        energy = real * turned[1] - imag * turned[0] + self._interaction(density)
        energy += self._potential(self.time) * density
        least, most = np.sqrt(self.domain.extremes(density)).tolist()
        mass, energy = (Field(self.grid, values).integral() for values in (density, energy))
        return {"mass": mass, "energy": energy, "min": least, "max": most}

    def _known_rate(self, span: Span) -> Array:
        self._rotation.begin(self.v, self._potential((span.now + span.then) / 2))
        return np.zeros(self.linear.shape)


def _density(parts: Array) -> Array:
    return np.asarray(parts[0] ** 2 + parts[1] ** 2)
