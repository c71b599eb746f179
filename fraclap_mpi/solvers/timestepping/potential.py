"""A real potential V(x, t) in the domain."""

from __future__ import annotations

from collections.abc import Sequence

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors


class Potential:
    """A real potential, evaluated in the domain. A function of t is checked at the given times."""

    def __init__(self, domain: Domain, source: FieldSource | None, times: Sequence[float]) -> None:
        self._domain, self.uses_time = domain, False
        self.functions: list[NodeFunction] = []  # the user's, if V depends on t
        self.formula: str | None = None  # an expression in t, which a resumed run must match
        if is_function(source):
            self._function = NodeFunction(source, domain.grid, "potential", of_time=True)
            self.uses_time = self._function.uses_time
            if self.uses_time:
                self.functions, self.formula = [self._function], self._function.formula
                function_checks.require_reproducible(self._function, times)
            else:
                function_checks.require_rank_independent(self._function, 0.0)
            self._values = self._evaluated(0.0)
        else:
            self._values = domain.values(0.0 if source is None else source, "potential")

    def at(self, time: float) -> Array:
        """Return V on this rank's block, with zeros outside the domain. Collective."""
        return self._evaluated(time) if self.uses_time else self._values

    def _evaluated(self, time: float) -> Array:
        """Call the user's function, and check its values."""
        with collective_errors(self._domain.grid.comm):
            values = self._function(t=time)
        name = f"At t = {time:.6g}, potential" if time else "potential"
        return self._domain.values(Field(self._domain.grid, values), name)
