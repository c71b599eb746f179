"""The ordinary differential equations that remain once space has been discretised.

The unknown v is u less its *background*, which is the constant far field, or 0 if the far field is
a formula. On the nodes in the domain it obeys

    dv/dt = −K·v + r(u, t) + s(t),

where K is the discrete operator, r the reaction and s the exterior source term. A *stack* is an
array of this rank's block for each species, indexed [species, ix, iy, iz].
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fraclap_mpi.expressions.time_events import TimeEvents
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.operator.exterior.source_term import ExteriorSource
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.solvers.nonlinear.linear_part import LinearPart
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species, backgrounds
from fraclap_mpi.solvers.timestepping.clock import Schedule


class SemiDiscreteSystem:
    """The terms of dv/dt = −K·v + r + s, for a time scheme to evaluate. All methods are collective.

    v is u less its constant far field, r the reaction, and s the source due to exterior data.
    `linear` applies K. By default it consists of the species' own operators.
    """

    def __init__(
        self,
        objects: PetscObjects,
        species: Sequence[Species],
        reaction: Reaction,
        linear: LinearPart | None = None,
    ) -> None:
        self.objects, self.species, self.reaction = objects, species, reaction
        self.linear = linear or LinearPart([unknown.operator for unknown in species])
        self.grid, self.domain = self.linear.grid, self.linear.domain
        self.background = backgrounds(species)
        self._sources = {
            index: ExteriorSource(objects, unknown.operator, unknown.boundary)
            for index, unknown in enumerate(species)
            if unknown.has_source
        }
        functions = [*reaction.functions, *(f for s in species for f in s.boundary.functions)]
        functions += [f for unknown in species for f in unknown.operator.time_functions]
        self.uses_time = any(function.uses_time for function in functions)
        self.may_hide_pulses = any(map(_may_hide_pulses, functions))
        # A far field's source is costly, so it is cached. The search for a pulse needs it at three
        # times: both ends of a step, and one in between.
        remember = functools.lru_cache(3 if self.may_hide_pulses else 1)
        self._source_at = {index: remember(s.total) for index, s in self._sources.items()}
        self.events = TimeEvents(filter(None, (f.expression for f in functions)), self.grid)

    def forcing(self, v: Array, time: float) -> Array:
        """Return r + s, which is dv/dt without the term −K·v."""
        rate = self.domain.apply_mask(self.reaction.rate(v + self.background, time))
        return self.add_exterior_source(rate, time)

    def time_dependent_terms(self, v: Array, time: float) -> Array:
        """Return a stack that changes with t as dv/dt does at a fixed v, to find jumps and pulses.

        It is r + s, plus a rough size of each flow's term, which needs no matrix.
        """
        signal = self.forcing(v, time)
        for index, unknown in enumerate(self.species):
            if isinstance(operator := unknown.operator, DriftOperator) and operator.time_functions:
                signal[index] += operator.flow_term_estimate(v[index], time)
        return signal

    def jumps_at(self, v: Array, time: float, schedule: Schedule) -> bool:
        """Tell whether the data jumps at a time, if that is a switch, a stop or the end."""
        sides = schedule.either_side(time)
        if not (
            self.uses_time
            and (
                time == schedule.end
                or schedule.has_stop_at(time)
                or self.events.switches_between(*sides)
            )
        ):
            return False
        with np.errstate(all="ignore"):
            before, after = (self.time_dependent_terms(v, side) for side in sides)
            return bool((self.max_norms(after - before) > 1e-6 * self.max_norms(after)).any())

    def exterior_source(self, index: int, time: float) -> Array | None:
        """Return s(time) for one species, or None if it has no such term."""
        if index not in self._sources:
            return None
        return self._source_at[index](time if self.species[index].uses_time else 0.0)

    def add_exterior_source(self, stack: Array, time: float) -> Array:
        """Add s(time) to a stack in place, and return that stack."""
        for index in self._sources:
            stack[index] += self.exterior_source(index, time)
        return stack

    def fields(self, v: Array, time: float) -> dict[str, Field]:
        """Return u on the whole box, exterior data included, by the name of each species."""
        pairs = zip(self.species, v, strict=True)
        return {unknown.name: unknown.boundary.solution(block, time) for unknown, block in pairs}

    def max_norms(self, stack: Array) -> Array:
        """Return the largest absolute value of each species in a stack."""
        rows = stack.reshape(len(stack), -1)
        return global_max(self.grid.comm, np.abs([rows.max(axis=1), rows.min(axis=1)]).max(axis=0))

    def inner_products(self, first: Array, second: Array) -> Array:
        """Return the sum over the nodes of the product of two stacks, for each species."""
        local = np.array([np.vdot(a, b) for a, b in zip(first, second, strict=True)])
        return np.asarray(self.grid.comm.allreduce(local))

    def norms(self, stack: Array) -> Array:
        """Return the 2-norm of each species in a stack."""
        return np.sqrt(self.inner_products(stack, stack))

    def extremes(self, v: Array) -> Array:
        """Return [species, 2]: the least and the largest of u in the domain and the background."""
        rows = v.reshape(len(v), -1)  # outside the domain, v is 0
        ends = global_max(
            self.grid.comm, np.c_[-rows.min(axis=1, initial=0), rows.max(axis=1, initial=0)]
        )
        return np.asarray(ends * [-1, 1] + self.background.reshape(-1, 1))

    def sizes(self, v: Array) -> Array:
        """Return each species' largest |u| in the domain."""
        if not self.background.any():
            return self.max_norms(v)
        return self.max_norms(self.domain.apply_mask(v + self.background))

    def mass_and_extremes(self, v: Array, index: int = 0) -> tuple[float, float, float]:
        """Return one species' mass ∫ v, and its least and largest u in the domain."""
        (least, most), background = self.domain.extremes(v[index]), self.background[index].item()
        return self.domain.integral(v[index]), least + background, most + background

    def energy(self, v: Array, quadratic_form: float, density: Array, time: float) -> float:
        """Return h^d·(½·vᵀKv − sᵀv + Σ W) of one species, given vᵀKv and the `density` W."""
        grid, inside = self.grid, self.domain.inside
        local = np.sum(self.domain.weighted(density), where=True if inside is None else inside)
        if self._sources:
            local -= np.vdot(v, self.add_exterior_source(np.zeros_like(v), time))
        return float(grid.h**grid.ndim * (quadratic_form / 2 + grid.comm.allreduce(local)))


def _may_hide_pulses(function: NodeFunction) -> bool:
    """Tell whether a function depends on t in a way that `TimeEvents` cannot search in full."""
    if function.expression is None:
        return function.uses_time
    return any(operation.entangled > {"t"} for operation in function.expression.operations)
