"""The ordinary differential equations that remain once space has been discretised.

The unknown v is u less its constant background value, on the nodes in the domain. It obeys

    dv/dt = −K·v + r(u, t) + s(t),

where K is the discrete operator, r the reaction and s the exterior source term. Every array here is
a *stack*: this rank's block for each species, indexed [species, ix, iy, iz].
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.nonlinear.linear_part import Diffusion
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species, backgrounds


class SemiDiscreteSystem:
    """The terms of dv/dt = −K·v + r + s, for a time scheme to evaluate. All methods are collective.

    `linear` applies K. By default it consists of the species' own operators.
    """

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        linear: Diffusion | None = None,
    ) -> None:
        self.objects, self.species, self.reaction = objects, species, reaction
        self.linear = linear or Diffusion([unknown.operator for unknown in species])
        self.grid, self.domain = self.linear.grid, self.linear.domain
        self.background = backgrounds(species)
        self._sources = {
            index: ExteriorSource(objects, unknown.operator, unknown.boundary)
            for index, unknown in enumerate(species)
            if not unknown.boundary.is_uniform
        }
        self._latest_sources: dict[int, tuple[float, Array]] = {}

    def forcing(self, v: Array, time: float) -> Array:
        """Return r + s, which is dv/dt without the term −K·v."""
        rate = self.domain.apply_mask(self.reaction.rate(v + self.background, time))
        return self.add_exterior_source(rate, time)

    def add_exterior_source(self, stack: Array, time: float) -> Array:
        """Add s(time) to a stack in place, and return that stack."""
        for index, source in self._sources.items():
            at = time if self.species[index].boundary.uses_time else 0.0
            if index not in self._latest_sources or self._latest_sources[index][0] != at:
                self._latest_sources[index] = at, source.total(at)
            stack[index] += self._latest_sources[index][1]
        return stack

    def fields(self, v: Array, time: float) -> dict[str, Field]:
        """Return u on the whole box, exterior data included, by the name of each species."""
        pairs = zip(self.species, v, strict=True)
        return {unknown.name: unknown.boundary.solution(block, time) for unknown, block in pairs}

    def max_norms(self, stack: Array) -> Array:
        """Return the largest absolute value of each species in a stack."""
        return np.array([Field(self.grid, block).norm("max") for block in stack])

    def mass_and_extremes(self, v: Array, index: int = 0) -> tuple[float, float, float]:
        """Return one species' mass h^d·Σ v, and its least and largest u in the domain."""
        (least, most), background = self.domain.extremes(v[index]), self.background[index].item()
        return float(Field(self.grid, v[index]).integral()), least + background, most + background

    def energy(self, v: Array, product: Array, density: Array, time: float) -> float:
        """Return h^d·(½·vᵀKv − sᵀv + Σ W) of one species. `product` is K·v, and `density` W."""
        grid, inside = self.grid, self.domain.inside
        local = np.vdot(v, product) / 2 + np.sum(density, where=True if inside is None else inside)
        if self._sources:
            local -= np.vdot(v, self.add_exterior_source(np.zeros_like(v), time))
        return float(grid.h**grid.ndim * grid.comm.allreduce(local))
