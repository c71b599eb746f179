"""What the equations have in common: operator, exterior data, solver settings and identity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.functions import NodeFunction, is_function
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource, values_of
from fraclap_mpi.operator import stencils
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.solvers import petsc
from fraclap_mpi.solvers.exterior import Exterior
from fraclap_mpi.solvers.settings import Settings

Solver = TypeVar("Solver")


class Problem:
    """Checked input. Making one does no heavy work, and all its methods are collective."""

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        exterior: Exterior,
        exact: FieldSource | None,
        end: float,
    ) -> None:
        self.scheme, self.settings, self.exterior = scheme, settings, exterior
        self.grid, self.domain = scheme.grid, scheme.domain
        self._exact, self._end = exact, end
        self.sample_times = sorted({0.0, 0.37 * end, end})  # at which users' functions are checked
        exterior.check(self.sample_times)
        if exact is not None:
            self._exact_values(end)  # finds a fault now, and not after hours of work

    def field(self, values: Array) -> Field:
        """A solution's block as a field."""
        return self.domain.solution(values, self.exterior.value_beyond)

    @contextmanager
    def solving(self, make: Callable[[petsc.Objects], Solver]) -> Iterator[Solver]:
        """Build the operator and a solver, time the body, and destroy what PETSc made."""
        with petsc.Objects(self.grid) as objects, self.scheme.engine.sole_use_of_threads():
            with petsc.stage(self.grid, "set-up"), self.grid.timers.phase("setup"):
                self.scheme.build()
                solver = make(objects)
            with petsc.stage(self.grid, "solve"), self.grid.timers.phase("other"):
                yield solver

    def errors(self, u: Field, time: float = 0.0) -> dict[str, float] | None:
        if self._exact is None:
            return None
        error = Field(self.grid, self.domain.restrict(u.local - self._exact_values(time)))
        return {"max": error.norm("max"), "l2": error.norm()}

    def identity(self) -> Identity:
        grid, scheme, exterior = self.grid, self.scheme, self.exterior
        identity: Identity = {
            "alpha": scheme.alpha,
            "gamma": scheme.gamma,
            "grid.box": [list(edges) for edges in grid.box],
            "grid.n": grid.n,
            "domain.shape": "box",
            "domain.boundary_correction": scheme.is_corrected,
            "domain.far_field (domain.exterior)": exterior.far_field,
        }
        if scheme.stencil_name != stencils.DEFAULT:
            identity["stencil"] = scheme.stencil_name
        if self.domain.shape is not None and (keys := self.domain.shape.identity()):
            identity |= keys
        elif self.domain.inside is not None:
            identity["domain.inside (domain.mask)"] = fingerprint(grid, self._outline())
        for key, values_at, is_timed, formula in exterior.parts():
            identity[key] = fingerprint_in_time(grid, values_at, self._end * is_timed, formula)
        return identity

    def _outline(self) -> Array:
        """The mask. The correction also depends on where the boundary runs between the nodes."""
        outline = self.domain.mask.astype(float)
        if self.scheme.is_corrected:
            # Whole numbers add up alike in any order.
            ticks = np.rint(self.domain.crossings.points * 2**16).astype(np.int64)
            outline *= 1 + self.grid.comm.allreduce(int((ticks % 1009).sum())) % 1009 / 1009
        return outline

    def _exact_values(self, time: float) -> Array:
        exact = self._exact
        assert exact is not None
        if is_function(exact):
            function = NodeFunction(exact, self.grid, "exact", of_time=True)
            exact = Field(self.grid, values_of(function, time))
        return self.domain.values(exact, "exact")
