"""The values that u is given outside the domain."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError, require_number
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.fields.node_function import NodeFunction, far_samples, is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.fields.validation import real_values, require_finite
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors, global_max

# As a share of the data's size.
_NEGLIGIBLE_JUMP = 1e-4


class DefaultExterior(float):
    """The default of `exterior`. A formula in `far_field` takes its place."""


ZERO = DefaultExterior(0)
FarField = float | str | Callable[..., Any] | None


@dataclass(frozen=True)
class ExteriorData:
    """The values outside the domain as the user gave them, before they are evaluated.

    `exterior` holds on the box's nodes outside the domain, and `far_field` beyond the box. Where
    only one of the two is given, it stands for the other as far as it can.
    """

    exterior: FieldSource = ZERO
    far_field: FarField = None

    def for_species(self, keys: Mapping[str, Any]) -> ExteriorData:
        """Return the data of a species, whose own `keys` take precedence over the case's."""
        if "far_field" in keys or isinstance(keys.get("exterior"), numbers.Real):
            return ExteriorData(keys.get("exterior", ZERO), keys.get("far_field"))
        return ExteriorData(keys.get("exterior", self.exterior), self.far_field)


class BoundaryCondition:
    """u = g(x, t) on the box's nodes outside the domain, and u = `far_field` beyond the box.

    The operator ignores a constant, so the solvers work with v = u − `background`. That is the far
    field, or 0 where the far field is a formula.
    """

    def __init__(
        self,
        domain: Domain,
        given: ExteriorData,
        default_far: float = 0.0,
        owner: str = "",
    ) -> None:
        """`owner` stands before the keys in messages."""
        self._domain, grid = domain, domain.grid
        data, far_field = given.exterior, given.far_field
        data = far_field if isinstance(data, DefaultExterior) and is_function(far_field) else data
        self._function, constant = _function_or_constant(data, grid, f"{owner}exterior")
        self._far, far = _function_or_constant(far_field, grid, f"{owner}far_field")
        self.has_far_formula = self._far is not None
        if self._far is not None:
            far = 0.0
        elif far_field is None:
            far = default_far if constant is None else constant
        self.background = require_number(f"{owner}far_field", far_field if far is None else far)
        self.is_uniform = constant == self.background and not self.has_far_formula
        self._is_timed = self._function is not None and self._function.uses_time
        self.uses_time = self._is_timed or (self._far is not None and self._far.uses_time)
        self._is_cut_off = constant is None and not self.has_far_formula
        self._initial: Array | None = None
        if self.is_uniform or (domain.inside is None and self.has_far_formula):
            self._function, self._is_timed = None, False
        elif domain.inside is None:
            raise InputError(
                "The domain is the whole box, so no node is left to hold the exterior data. Give "
                "it as far_field, or enlarge the box and set a domain inside it."
            )
        else:
            self._initial = self._offset_of(
                self._function or real_values(grid, data, f"{owner}exterior"), 0.0
            )
            require_finite(grid, self._initial, f"{owner}exterior")

    @property
    def value_beyond(self) -> float | None:
        """u beyond the box, if that is one number."""
        return None if self.has_far_formula else self.background

    def parts(self) -> Iterator[tuple[str, Callable[[float], Any], bool, str | None]]:
        """By key: its values at a time, whether they change, and a formula that says more."""
        if self._initial is not None:
            formula = self._function.formula if self._function and self._is_timed else None
            yield "exterior", self.offset, self._is_timed, formula
        if self._far is not None:
            yield (
                "far_field",
                partial(far_samples, self._far),
                self._far.uses_time,
                self._far.formula,
            )

    def far_values(self, at: Sequence[Array], time: float) -> Array:
        assert self._far is not None
        return self._far.at_points(at, time)

    def check(self, times: Sequence[float]) -> None:
        """Refuse a function that would mislead, and warn of data that is cut off. Collective."""
        if self._far is not None:  # it is called on arrays of many shapes, on any rank count
            function_checks.check_repeated(self._far, times, at_any_points=True)
        if self._function is not None and self._is_timed:
            function_checks.check_repeated(self._function, times)
        elif self._function is not None:
            function_checks.check(self._function, 0.0)
        if not self._is_cut_off:
            return
        grid, jump, size = self._domain.grid, 0.0, 0.0
        for time in times if self.uses_time else [0.0]:
            offset = np.abs(np.nan_to_num(np.asarray(self.offset(time))))
            jump, size = max(jump, _largest_on_rim(grid, offset)), max(size, offset.max())
        jump, size = global_max(grid.comm, [jump, size])
        if jump > _NEGLIGIBLE_JUMP * size and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"exterior is cut off at the box's edge, where it still differs from far_field = "
                f"{self.background:g} by {jump:.2g}. If the data goes on beyond the box, give "
                "its formula as far_field."
            )

    def offset(self, time: float = 0.0) -> Array | None:
        """g − far_field outside the domain and zero inside, or None if that is zero. Collective."""
        if self._is_timed and time != 0:
            assert self._function is not None
            return self._offset_of(self._function, time)
        return self._initial

    def solution(self, unknowns: Array, time: float = 0.0) -> Field:
        """u on the whole box, from u − far_field inside the domain. Collective."""
        u, offset = unknowns + self.background, self.offset(time)
        if offset is not None:
            u += offset
        return self._domain.solution(u, self.value_beyond)

    def _offset_of(self, data: NodeFunction | Array, time: float) -> Array:
        assert self._domain.inside is not None
        with collective_errors(self._domain.grid.comm):
            values = data if isinstance(data, np.ndarray) else data(t=time)
        return np.where(self._domain.inside, 0.0, values - self.background)


def _function_or_constant(
    data: object, grid: Grid, name: str
) -> tuple[NodeFunction | None, float | None]:
    """Neither, for an array or a file."""
    if not is_function(data):
        return None, require_number(name, data) if isinstance(data, numbers.Real) else None
    function = NodeFunction(data, grid, name, of_time=True)
    return (function, None) if function.constant is None else (None, function.constant)


def _largest_on_rim(grid: Grid, values: Array) -> float:
    """Over those of the box's outermost nodes that this rank holds."""
    faces = [
        values.take(side, axis).max()
        for axis, (nodes, count) in enumerate(zip(grid.local_slices, grid.shape, strict=True))
        for side, is_held in ((0, nodes.start == 0), (-1, nodes.stop == count))
        if is_held
    ]
    return float(max(faces))
