"""The checked input that all equations have: operators, boundary conditions and settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from fraclap_mpi.equations.base import identity
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource, evaluate_function
from fraclap_mpi.fields.validation import require_finite
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.drift.operator import DriftOperator
from fraclap_mpi.parallel.collective import collective_errors
from fraclap_mpi.petsc import objects as petsc
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.solvers.nonlinear.reaction import Reaction
from fraclap_mpi.solvers.species import Species, backgrounds

Solver = TypeVar("Solver")


class Problem:
    """The unknowns of an equation, and the settings for solving it. All methods are collective.

    Making one checks the input but does no heavy work. `operator` and `boundary` are those of the
    *main* species, which is the one named u, or else the first.
    """

    def __init__(
        self,
        species: Sequence[Species],
        settings: SolverSettings,
        exact: Mapping[str, FieldSource | None],
        end: float,
        *,
        is_system: bool,
        is_complex: bool,
    ) -> None:
        self.species, self.settings, self.is_system = species, settings, is_system
        self.species_main_first = sorted(species, key=lambda unknown: unknown.name != "u")
        main = self.species_main_first[0]
        self.operator, self.boundary = main.operator, main.boundary
        self.grid, self.domain = self.operator.grid, self.operator.domain
        self.background = backgrounds(species)
        self._exact = {name: source for name, source in exact.items() if source is not None}
        self._end, self._is_complex = end, is_complex
        self.sample_times = sorted({0.0, 0.37 * end, end})  # at which users' functions are checked
        for unknown in species:
            unknown.boundary.check(self.sample_times)
            if isinstance(unknown.operator, DriftOperator):
                unknown.operator.flow.check(self.sample_times)
        for name in self._exact:
            self._exact_values(name, end)  # finds a fault now, and not after hours of work

    def key_prefix(self, name: str) -> str:
        """Return the prefix of a species' keys: "species.NAME." in a system, and otherwise none."""
        return f"species.{name}." if self.is_system else ""

    def key(self, species: str, name: str) -> str:
        """Return the case key of one species' data: "problem.initial" or "species.v.initial"."""
        return (self.key_prefix(species) or "problem.") + name

    def field(self, values: Array) -> Field:
        """Wrap this rank's block of the main species (u, or else the first) as a field."""
        return self.domain.wrap_as_field(values, self.boundary.constant_far_field)

    def fields(self, blocks: Mapping[str, Array]) -> dict[str, Field]:
        """Wrap this rank's block of each species' u as a field, with the main species first."""
        far_fields = {s.name: s.boundary.constant_far_field for s in self.species_main_first}
        return {name: self.domain.wrap_as_field(blocks[name], c) for name, c in far_fields.items()}

    def potential(self, source: FieldSource | None) -> Array | None:
        """Evaluate a potential in the domain. Return None if it is zero everywhere."""
        if source is None:
            return None
        values = self.domain.values(source, "potential")
        return values if Field(self.grid, values).any() else None

    def initial_state(self, initial: Mapping[str, FieldSource], reaction: Reaction) -> Array:
        """Return each species' initial u minus its constant far field, as [species, *block].

        The reaction is checked on that state.
        """
        keys = {s.name: f"{self.key_prefix(s.name)}initial" for s in self.species}
        u = np.stack([self.domain.values(initial[name], key) for name, key in keys.items()])
        v = self.domain.apply_mask(u - self.background)
        reaction.check(u := v + self.background, self.sample_times)
        with collective_errors(self.grid.comm), np.errstate(all="ignore"):
            rates = self.domain.apply_mask(reaction.rate(u, 0.0))
        for unknown, rate in zip(self.species, rates, strict=True):
            whose = f" for {unknown.name}" if self.is_system else ""
            require_finite(self.grid, rate, f"The reaction of the initial state{whose}")
        return v

    @contextmanager
    def solving(self, make: Callable[[petsc.PetscObjects], Solver]) -> Iterator[Solver]:
        """Build the operators and yield a solver, whose PETSc objects are destroyed afterwards."""
        with petsc.PetscObjects(self.grid) as objects, self.operator.engine.single_threaded_blas():
            with petsc.stage(self.grid, "set-up"), self.grid.timers.phase("setup"):
                for unknown in self.species:
                    unknown.operator.build()
                solver = make(objects)
            with petsc.stage(self.grid, "solve"), self.grid.timers.phase("other"):
                yield solver

    def errors(self, fields: Mapping[str, Field], time: float = 0.0) -> dict[str, float] | None:
        """Return the largest and the L² error over the species that have an exact solution."""
        sizes = []
        for name in self._exact:
            error = fields[name].local - self._exact_values(name, time)
            field = self.domain.wrap_as_field(self.domain.apply_mask(error), None)
            sizes.append((field.norm("max"), field.norm()))
        if not sizes:
            return None
        return {"max": max(size for size, _ in sizes), "l2": math.hypot(*(l2 for _, l2 in sizes))}

    def identity(self) -> Identity:
        """Return the grid, domain, operators and exterior data that a resumed run must match."""
        is_corrected = any(unknown.operator.is_corrected for unknown in self.species)
        keys = identity.of_grid_and_domain(self.operator, is_corrected)
        for unknown in self.species:
            keys.update(identity.of_species(unknown, self.key_prefix(unknown.name), self._end))
        return keys

    def _exact_values(self, name: str, time: float) -> Array:
        """Evaluate one species' exact solution in the domain."""
        exact, key = self._exact[name], f"{self.key_prefix(name)}exact"
        grid, may_be_complex = self.grid, self._is_complex
        if is_function(exact):
            function = NodeFunction(exact, grid, key, of_time=True, may_be_complex=may_be_complex)
            exact = Field(grid, evaluate_function(function, time))
        return self.domain.values(exact, key, may_be_complex)
