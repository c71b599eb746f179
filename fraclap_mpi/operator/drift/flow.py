"""The vector field b of a drift or a velocity, as the user gives it and on the nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.grid.mesh import AXES, Array
from fraclap_mpi.parallel.collective import collective_errors

# One field_like for each axis, or None for no flow. In 1D the list may be left out.
VectorSource = Sequence[FieldSource] | FieldSource | None
FLOW_NAMES = ("drift", "velocity")


@dataclass(frozen=True)
class FlowData:
    """The keys `drift` and `velocity` as the user gave them. At most one may be set."""

    drift: VectorSource = None
    velocity: VectorSource = None

    def __post_init__(self) -> None:
        if self.drift is not None and self.velocity is not None:
            raise InputError(
                "drift does not go with velocity. Give drift for exit times and probabilities, or "
                "velocity for a density that the flow carries."
            )

    def __bool__(self) -> bool:
        return self.drift is not None or self.velocity is not None

    @property
    def key(self) -> str:
        """The name of the key that is set."""
        return "drift" if self.velocity is None else "velocity"

    def components(self, ndim: int, owner: str = "") -> list[FieldSource]:
        """Return one source for each axis, or refuse another count. `owner` names a species."""
        given = getattr(self, self.key)
        is_list = isinstance(given, list | tuple) or (
            isinstance(given, np.ndarray) and given.ndim in (1, ndim + 1) and len(given) == ndim
        )
        components = list(given) if is_list else [given]
        if len(components) != ndim:
            example = ", ".join(f'"-{axis}"' for axis in AXES[:ndim])
            raise InputError(
                f"{owner}{self.key} must be a list with one field for each axis, which makes "
                f"{ndim}, such as [{example}]. It has {len(components)}."
            )
        return components


class Flow:
    """The field b in a domain. All methods are collective.

    `is_conservative` is true for a velocity, with the term ∇·(b·u), and false for a drift, with
    −b·∇u. `functions` holds the components that depend on t, by their axis.
    """

    def __init__(self, domain: Domain, given: FlowData, owner: str = "") -> None:
        self.key, self.is_conservative = given.key, given.key == "velocity"
        self._domain, grid = domain, domain.grid
        self._names = [f"{owner}{self.key} along {axis}" for axis in AXES[: grid.ndim]]
        self.functions: dict[int, NodeFunction] = {}
        self._steady: dict[int, Array] = {}
        for axis, source in enumerate(given.components(grid.ndim, owner)):
            if is_function(source):
                function = NodeFunction(source, grid, self._names[axis], of_time=True)
                if function.uses_time:
                    self.functions[axis] = function
                    continue
            self._steady[axis] = domain.values(source, self._names[axis])

    @property
    def is_zero(self) -> bool:
        """Whether b vanishes everywhere and always."""
        fields = [Field(self._domain.grid, values) for values in self._steady.values()]
        return not self.functions and not any(field.any() for field in fields)

    def check(self, times: Sequence[float]) -> None:
        """Refuse a function whose values are not determined by the point and the time alone."""
        for function in self.functions.values():
            function_checks.require_reproducible(function, times)
        self.at(0.0)

    def at(self, time: float) -> list[Array]:
        """Return b's components on this rank's block, with zeros outside the domain."""
        return [self.component(axis, time) for axis in range(self._domain.grid.ndim)]

    def component(self, axis: int, time: float) -> Array:
        """Return b's component along one axis."""
        if axis in self._steady:
            return self._steady[axis]
        grid = self._domain.grid
        with collective_errors(grid.comm):
            values = self.functions[axis](t=time)
        return self._domain.values(Field(grid, values), f"At t = {time:.6g}, {self._names[axis]}")
