"""The energy of the nonlinear Schrödinger equation on the sphere of given mass, free of units.

A real state of mass M is u = a·v, where v has the mean square 1 over the domain. With ⟨·⟩ the mean
over the domain, weighted by the nodes' volumes, its energy per mass is

    e(v) = ⟨v·Kv⟩ + ⟨V·v²⟩ + γ/(p + 1)·⟨|v|^(2p + 2)⟩,    γ = g·a^(2p).

The three terms are the kinetic, the potential and the interaction energy. Half the gradient of e on
the sphere is the residual (K + V + γ·|v|^(2p) − μ)·v, where the chemical potential μ makes it
orthogonal to v.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator

EPSILON = float(np.finfo(float).eps)


@dataclass
class Point:
    """A state v on the sphere, with its energies per mass. V is taken relative to its minimum.

    `scale` measures the size of the equation's terms, and stays the same if a constant is added to
    V. `gradient` is half the gradient of e on the sphere. `residual` is its norm, weighted by
    `Energy.row_weights` and divided by `scale`.
    """

    v: Array
    kinetic: float
    interaction: float
    energy: float
    chemical_potential: float
    scale: float
    gradient: Array
    residual: float


class Energy:
    """The function e(v) and its derivatives, on this rank's blocks. All methods are collective.

    `potential` is V less its minimum `least_potential`, `strength` is γ and `amplitude` is a.
    """

    def __init__(
        self,
        operator: DiscreteOperator,
        potential: Array | None,
        interaction: float,
        power: float,
        mass: float,
    ) -> None:
        self.operator, self.domain, self.grid = operator, operator.domain, operator.grid
        domain, self.power, self.mass = self.domain, power, mass
        self.potential, self.least_potential = np.zeros(self.grid.local_shape), 0.0
        if potential is not None:
            self.least_potential = domain.extremes(potential)[0]
            self.potential = domain.apply_mask(potential - self.least_potential)
        self.volume = domain.integral(domain.mask.astype(float))
        self.amplitude = math.sqrt(mass) / math.sqrt(self.volume)
        with np.errstate(all="ignore"):
            factor = np.float64(self.amplitude) ** (2 * power)
        self.strength = float(interaction * factor) if interaction else 0.0
        if not abs(self.strength) < 1e100 * operator.diagonal_entry:
            raise InputError(
                f"interaction*density^power is {self.strength:.1e} for a uniform state, which is "
                "out of all proportion to the operator. Check interaction, power and mass."
            )

    def inner(self, first: Array, second: Array) -> float:
        """Return the mean of the product of two blocks."""
        return self.domain.mean(first * second)

    def norm(self, values: Array) -> float:
        """Return the root mean square of a block."""
        return math.sqrt(self.inner(values, values))

    def nonlinear_potential(self, v: Array) -> Array:
        """Return γ·|v|^(2p)."""
        if not self.strength:
            return np.zeros_like(v)
        return np.asarray(self.strength * (v * v) ** self.power)

    def at(self, values: Array) -> Point:
        """Scale a block onto the sphere, and evaluate the energy and its gradient there."""
        return self.at_unit_vector(values / self.norm(values))

    def at_unit_vector(self, v: Array) -> Point:
        """Evaluate the energy and its gradient at a state that lies on the sphere."""
        domain, operator = self.domain, self.operator
        # Between closed walls K maps constants to 0. Subtracting the mean first avoids round-off.
        gradient = operator.product(v - domain.mean(v) * domain.mask if domain.is_closed else v)
        density, local = v * v, self.nonlinear_potential(v)
        kinetic, nonlinear = self.inner(v, gradient), self.inner(local, density)
        trapping = self.inner(self.potential, density)
        interaction = nonlinear / (self.power + 1)
        chemical_potential = kinetic + trapping + nonlinear
        local += self.potential - chemical_potential
        gradient += local * v
        scale = abs(kinetic) + self.inner(abs(self.potential - trapping), density) + abs(nonlinear)
        scale += operator.lowest_eigenvalue if domain.is_closed else 0.0
        residual = self.norm(gradient * self.row_weights(scale) / scale)
        energy = kinetic + trapping + interaction
        return Point(v, kinetic, interaction, energy, chemical_potential, scale, gradient, residual)

    def row_weights(self, scale: float = 0.0) -> Array:
        """Return weights that scale down the rows in which V or the boundary correction is large.

        They bring those rows' diagonal entries down to about that of the others. Without them, such
        a row would magnify an error that is of no importance.
        """
        operator, extra = self.operator, self.potential
        if operator.correction is not None:
            extra = extra + np.maximum(operator.correction, 0)
        return np.asarray(1 / (1 + extra / (operator.diagonal_entry + scale)))

    def round_off(self, point: Point) -> float:
        """Estimate the rounding error in the energy of a point."""
        of_product = self.operator.diagonal_entry / math.sqrt(self.domain.size)
        return 16 * EPSILON * (point.scale + abs(point.energy) + of_product)

    def width(self, point: Point) -> float:
        """Return the side, in cells, of a cube with the state's volume (∫ρ)²/∫ρ², for ρ = v²."""
        share = 1 / self.domain.mean(point.v**4)
        return float((share * self.volume) ** (1 / self.grid.ndim) / self.grid.h)
