"""The semi-discrete nonlinear Schrödinger equation, i·dψ/dt = K·ψ + (V + F′(ρ))·ψ, for ρ = |ψ|².

ψ is the manual's u. PETSc is built for real numbers, so ψ is a stack of its two parts. V may be
complex, and W = −Im V is then the rate of absorption.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.nonlinear.linear_part import WaveLinearPart
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species
from fraclap_mpi.solvers.timestepping.potential import Potential
from fraclap_mpi.solvers.timestepping.system import SemiDiscreteSystem


@dataclass
class Interaction:
    """The energy density of the nonlinear term, F(ρ) = strength·ρ^(power + 1)/(power + 1)."""

    strength: float
    power: float

    def __call__(self, density: Array) -> Array:
        """Return F(density)."""
        return np.asarray(self.strength / (self.power + 1) * density ** (self.power + 1))

    def difference_quotient(self, first: Array, second: Array) -> Array:
        """Return (F(first) − F(second))/(first − second), also where the two are close or equal."""
        if self.power == 1:
            return np.asarray(self.strength / 2 * (first + second))
        larger, q = np.maximum(first, second), self.power + 1
        with np.errstate(all="ignore"):
            log_ratio = np.log(np.minimum(first, second) / larger)
            factor = np.where(log_ratio < 0, np.expm1(q * log_ratio) / (q * np.expm1(log_ratio)), 1)
        return np.asarray(self.strength * larger**self.power * factor)


class ConservativeReaction(Reaction):
    """The term −i·(V + (F(ρ⁺) − F(ρ))/(ρ⁺ − ρ))·(ψ⁺ + ψ) of one step, as a function of ψ⁺.

    It stands for r⁺ + r, the two ends of the step together, and so has no factor ½.
    """

    def __init__(self, interaction: Interaction, functions: Sequence[NodeFunction]) -> None:
        self._interaction, self.functions = interaction, functions

    def begin_step(self, psi: Array, potential: Array) -> None:
        """Fix ψ at the step's start, and V at its middle."""
        self._psi, self._density, self._potential = psi, density_of(psi), potential

    def rate(self, u: Array, time: float) -> Array:
        factor = self._potential
        if self._interaction.strength:
            factor = factor + self._interaction.difference_quotient(density_of(u), self._density)
        return _local_slope(factor, u + self._psi)


class WaveSystem(SemiDiscreteSystem):
    """The Schrödinger equation as a real system, whose two "species" are the parts of ψ.

    Here `linear` applies i·K, and `forcing` gives the rest of dψ/dt at one instant.
    """

    reaction: ConservativeReaction
    linear: WaveLinearPart

    def __init__(
        self,
        objects: PetscObjects,
        wave: Species,
        potential: Potential,
        interaction: Interaction,
    ) -> None:
        self._name, self.potential, self.interaction = wave.name, potential, interaction
        parts = [replace(wave, name=part) for part in ("real", "imag")]
        super().__init__(
            objects,
            parts,
            ConservativeReaction(interaction, potential.functions),
            WaveLinearPart(wave.operator),
        )

    def local_frequency(self, psi: Array, time: float) -> Array:
        """Return V + F′(ρ), whose real part is the rate at which a node's phase turns without K."""
        potential, interaction = self.potential.at(time), self.interaction
        if not interaction.strength:
            return potential
        return np.asarray(potential + interaction.strength * density_of(psi) ** interaction.power)

    def forcing(self, v: Array, time: float) -> Array:
        return _local_slope(self.local_frequency(v, time), v)

    def fields(self, v: Array, time: float) -> dict[str, Field]:
        return {self._name: self.domain.wrap_as_field(v[0] + 1j * v[1], far_field=0.0)}

    def invariants(self, psi: Array, quadratic_form: float, time: float) -> dict[str, float]:
        """Return the mass h^d·Σ ρ, the energy and the extremes of |ψ|.

        The energy is h^d·Σ (ψ̄·Kψ + Re V·ρ + F(ρ)).
        """
        density = density_of(psi)
        local_energy = self.interaction(density) + self.potential.at(time).real * density
        least, most = np.sqrt(self.domain.extremes(density)).tolist()
        mass, energy = map(self.domain.integral, (density, local_energy))
        energy += self.grid.h**self.grid.ndim * quadratic_form
        return {"mass": mass, "energy": energy, "min": least, "max": most}


def _local_slope(frequency: Array, psi: Array) -> Array:
    """Return the stack −i·frequency·ψ, for a frequency that is real or complex."""
    slope = psi[::-1] * frequency.real
    slope[1] *= -1
    if np.iscomplexobj(frequency):
        slope += frequency.imag * psi
    return slope


def density_of(psi: Array) -> Array:
    """Return |ψ|², from the stack of ψ's two parts."""
    return np.asarray(psi[0] ** 2 + psi[1] ** 2)
