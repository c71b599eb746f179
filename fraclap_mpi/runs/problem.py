"""What the equations have in common: operator, exterior data, solver settings and identity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource, NodeFunction
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.parallel.collective import agreed
from fraclap_mpi.runs.case import default_exterior
from fraclap_mpi.runs.identity import Identity, fingerprint, fingerprint_in_time
from fraclap_mpi.solvers import petsc
from fraclap_mpi.solvers.exterior import Exterior
from fraclap_mpi.solvers.memory import solver_bytes
from fraclap_mpi.solvers.settings import STEADY, Settings

Solver = TypeVar("Solver")


class Problem:
    """Checked input. Making one does no heavy work, and all its methods are collective."""

    def __init__(
        self,
        equation: str,
        scheme: Scheme,
        settings: Settings,
        exterior: FieldSource = 0.0,
        far_field: float | None = None,
        exact: FieldSource | None = None,
        end: float = 0.0,
    ) -> None:
        self.equation, self.scheme, self.settings = equation, scheme, settings
        self.grid, self.domain = scheme.grid, scheme.domain
        self.exterior = Exterior(self.domain, exterior, far_field, default_exterior(equation))
        if self.exterior.uses_time and equation in STEADY:
            raise InputError(f"exterior depends on t, but '{equation}' has no time. Leave t out.")
        self._exact, self._end = exact, end
        if exact is not None:
            self._exact_values(end)  # finds a fault now, and not after hours of work

    @property
    def has_moved_walls(self) -> bool:
        """Whether the solution vanishes beyond a side of the box, and not on it."""
        return self.domain.is_box and not self.scheme.is_corrected and not self.grid.fills_box

    def require_memory(self, eigenvalues: int = 0) -> None:
        needed = solver_bytes(
            self.grid.decomposition,
            self.equation,
            self.scheme.alpha,
            self.settings,
            eigenvalues=eigenvalues,
            masked=self.domain.inside is not None,
            corrected=self.scheme.is_corrected,
            exterior_data=not self.exterior.is_uniform,
        )
        self.grid.require_memory(needed, "The solver")

    @contextmanager
    def solving(self, make: Callable[[petsc.Objects], Solver]) -> Iterator[Solver]:
        """Build the operator and a solver, time the body, and destroy what PETSc made."""
        with petsc.Objects(self.grid) as objects:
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
        ellipsoid = self.domain.ellipsoid
        identity: dict[str, Any] = {
            "equation": self.equation,
            "alpha": scheme.alpha,
            "gamma": scheme.gamma,
            "grid.box": [list(edges) for edges in grid.box],
            "grid.n": grid.n,
            "domain.shape": "a ball or an ellipsoid" if ellipsoid else "box",
            "domain.boundary_correction": scheme.is_corrected,
            "domain.far_field (domain.exterior)": exterior.far_field,
        }
        if ellipsoid is not None:
            identity["domain.center"] = list(ellipsoid.center)
            identity["domain.radius (domain.radii)"] = list(ellipsoid.radii)
        elif self.domain.inside is not None:
            identity["domain.inside (domain.mask)"] = fingerprint(grid, self.domain.inside)
        if not exterior.is_uniform:
            end = self._end if exterior.uses_time else 0.0
            identity["domain.exterior"] = fingerprint_in_time(
                grid, exterior.offset, end, exterior.formula
            )
        return identity

    def _exact_values(self, time: float) -> Array:
        exact = self._exact
        assert exact is not None
        if isinstance(exact, str) or callable(exact):
            with agreed(self.grid.comm):
                exact = Field(
                    self.grid, NodeFunction(exact, self.grid, "exact", of_time=True)(t=time)
                )
        return self.domain.values(exact, "exact")
