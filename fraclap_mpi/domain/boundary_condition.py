"""The values that u is given outside the domain."""

from __future__ import annotations

import copy
import logging
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.level import level_of
from fraclap_mpi.domain.outer_limit import away_from_box, away_from_domain, limit_from_outside
from fraclap_mpi.errors import InputError, require_number
from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.fields.node_function import NodeFunction, is_function, sample_beyond_box
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.fields.validation import real_values, require_finite
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.collective import collective_errors, global_max

# A jump at the box's edge below this fraction of the data's size gets no warning.
_NEGLIGIBLE_JUMP = 1e-4


class DefaultExterior(float):
    """A number that marks `exterior` as not given, so that `far_field` may replace it."""


DEFAULT_EXTERIOR = DefaultExterior(0)
FarField = float | str | Callable[..., Any] | None


@dataclass(frozen=True)
class ExteriorData:
    """The values outside the domain as the user gave them, before they are evaluated.

    `exterior` holds on the box's nodes outside the domain, and `far_field` beyond the box. If only
    one is given, a constant `exterior` is also the far field, and a `far_field` formula is also the
    exterior data. If the domain is the whole box, `far_field` alone gives all the data.
    """

    exterior: FieldSource = DEFAULT_EXTERIOR
    far_field: FarField = None

    def for_species(self, keys: Mapping[str, Any]) -> ExteriorData:
        """Return a species' exterior data, given its own `keys`.

        A species that sets `far_field`, or sets `exterior` to a number, inherits neither of the
        case's values. Any other inherits those that it does not set.
        """
        if "far_field" in keys or isinstance(keys.get("exterior"), numbers.Real):
            return ExteriorData(keys.get("exterior", DEFAULT_EXTERIOR), keys.get("far_field"))
        return ExteriorData(keys.get("exterior", self.exterior), self.far_field)

    @property
    def is_given(self) -> bool:
        """Whether the user has set `exterior` or `far_field`."""
        return not isinstance(self.exterior, DefaultExterior) or self.far_field is not None

    def in_box(self, is_whole_box: bool) -> FieldSource:
        """Return the data for the box's nodes: `exterior`, or `far_field` if that replaces it."""
        if not isinstance(self.exterior, DefaultExterior) or self.far_field is None:
            return self.exterior
        return self.far_field if is_whole_box or is_function(self.far_field) else self.exterior


class BoundaryCondition:
    """The Dirichlet data: u = g(x, t) in the box outside the domain, and the far field beyond it.

    The operator maps a constant to zero, so the solvers work with v = u − `background`. That is the
    far field, or 0 where the far field is a formula. `is_uniform` says that v = 0 everywhere
    outside the domain, and `uses_time` that any of the data depends on t. A closed domain
    takes no data, and its fields hold 0 outside it.
    """

    def __init__(
        self, domain: Domain, given: ExteriorData, default_far: float = 0.0, owner: str = ""
    ) -> None:
        """Evaluate the data at t = 0. Collective.

        `default_far` is the far field if the data implies none. `owner` is the prefix of the keys
        in messages, which names a species.
        """
        self._domain = domain
        if domain.is_closed:
            refuse_exterior_data(given, owner)
            given, default_far = ExteriorData(), 0.0
        grid, name = domain.grid, f"{owner}exterior"
        data, far_field = given.in_box(domain.inside is None), given.far_field
        if far_field is not None and not is_function(far_field):
            require_number(f"{owner}far_field", far_field)
        self._owner = owner
        self._exterior, constant = _function_or_constant(data, grid, name)
        self._far_field, far = _function_or_constant(far_field, grid, f"{owner}far_field")
        self.has_far_formula = self._far_field is not None
        if self._far_field is not None:
            far = 0.0
        elif far_field is None:
            far = default_far if constant is None else constant
        self.background = require_number(f"{owner}far_field", far)
        self.is_uniform = constant == self.background and not self.has_far_formula
        self._exterior_uses_time = self._exterior is not None and self._exterior.uses_time
        self.functions = [f for f in (self._exterior, self._far_field) if f]  # the user's
        self.uses_time = any(function.uses_time for function in self.functions)
        # Varying exterior data may jump to the constant far field at the box's edge.
        self._may_be_cut_off = constant is None and not self.has_far_formula
        # So does the default, which the user may not have meant to keep.
        is_default = isinstance(data, DefaultExterior) and domain.size < grid.size
        self._differing_default = constant if is_default and not self.is_uniform else None
        self._initial_offset: Array | None = None
        if self.is_uniform or (domain.inside is None and self.has_far_formula):
            self._exterior, self._exterior_uses_time = None, False
        elif domain.inside is None:
            raise InputError(
                "The domain is the whole box, so no node is left to hold the exterior data. Leave "
                f"out {name} and give the data as {owner}far_field alone, or enlarge the box and "
                "set a domain inside it."
            )
        else:
            source = self._exterior or real_values(grid, data, name)
            self._initial_offset = self._offset_of(source, 0.0)
            require_finite(grid, self._initial_offset, name)

    @property
    def constant_far_field(self) -> float | None:
        """The value of u beyond the box, or None if a formula gives it or there is none."""
        return None if self.has_far_formula or self._domain.is_closed else self.background

    @property
    def far_field_function(self) -> NodeFunction | None:
        """The formula for u beyond the box, if there is one."""
        return self._far_field

    def with_offset(self, offset: Array) -> BoundaryCondition:
        """Return a copy for t = 0, with the same far field but other exterior data in the box.

        `offset` is that data minus the background.
        """
        other = copy.copy(self)
        other._initial_offset, other._exterior, other._exterior_uses_time = offset, None, False
        other.is_uniform = False
        return other

    def identifying_data(self) -> Iterator[tuple[str, Callable[[float], Any], bool, str | None]]:
        """Yield what identifies the exterior data and the far field in a run's metadata.

        Each that is not a plain constant gives its key, a function from t to its values, whether
        those depend on t, and its formula if the values at one time do not determine it.
        """
        if self._initial_offset is not None:
            uses_time = self._exterior_uses_time
            formula = self._exterior.formula if self._exterior and uses_time else None
            yield "exterior", self._offset_on_nodes, uses_time, formula
        if (far := self._far_field) is not None:
            yield "far_field", partial(sample_beyond_box, far), far.uses_time, far.formula

    def far_field_level(self, time: float) -> float:
        """Return the constant to take out of a far-field formula, or 0 without one. Collective."""
        if self._far_field is None:
            return 0.0
        grid = self._domain.grid
        with collective_errors(grid.comm):
            level = level_of(partial(self._far_field.at_points, t=time), grid.box)
        return float(grid.comm.bcast(level))  # unlike machines may round differently

    def far_field_at(self, at: Sequence[Array], time: float, level: float = 0.0) -> Array:
        """Evaluate the far field's formula minus `level` at points with the coordinates `at`."""
        assert self._far_field is not None
        data, grid = partial(self._far_field.at_points, t=time), self._domain.grid
        directions = away_from_box(grid, at) if self._far_field.may_jump else []
        if any(signs.any() for signs in directions):
            values = limit_from_outside(data, grid, at, directions) - level
        else:
            values = data(at) - level
        # The level's round-off would pass for rough data.
        values[np.abs(values) < 4 * np.spacing(abs(level))] = 0
        return values

    def check(self, times: Sequence[float]) -> None:
        """Check the user's functions at these times, and warn of a jump at the box's edge.

        A function is refused if its values are not determined by the point and the time alone. The
        call is collective.
        """
        if self._far_field is not None:  # it is called on arrays of many shapes, even on one rank
            function_checks.require_reproducible(self._far_field, times, at_any_points=True)
        if self._exterior is not None and self._exterior_uses_time:
            function_checks.require_reproducible(self._exterior, times)
        elif self._exterior is not None:
            function_checks.require_rank_independent(self._exterior, 0.0)
        if self._differing_default is not None and self._domain.grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"{self._owner}far_field = {self.background:g} holds only beyond the box. Between "
                f"the domain and the box's edge, u keeps its default, {self._differing_default:g}. "
                f"Set {self._owner}exterior to the value that u has there."
            )
        if not self._may_be_cut_off:
            return
        grid, jump, size = self._domain.grid, 0.0, 0.0
        for time in times if self.uses_time else [0.0]:
            offset = np.abs(np.nan_to_num(np.asarray(self.offset(time))))
            jump, size = max(jump, _max_on_box_faces(grid, offset)), max(size, offset.max())
        jump, size = global_max(grid.comm, [jump, size])
        if jump > _NEGLIGIBLE_JUMP * size and grid.comm.rank == 0:
            logging.getLogger(__name__).warning(
                f"{self._owner}exterior is cut off at the box's edge, where it still differs from "
                f"far_field = {self.background:g} by {jump:.2g}. If the data goes on beyond the "
                "box, give its formula as far_field."
            )

    def offset(self, time: float = 0.0, level: float = 0.0) -> Array | None:
        """Return the exterior data minus `background` and `level`, 0 in the domain. Collective.

        The result is None if it is 0 everywhere.
        """
        offset = self._initial_offset
        if self._exterior_uses_time and time != 0:
            assert self._exterior is not None
            offset = self._offset_of(self._exterior, time)
        if offset is None or not level:
            return offset
        return np.where(self._domain.mask, 0.0, offset - level)

    def is_nonnegative(self, time: float) -> bool:
        """Tell whether no value outside the domain is negative at this time. Collective."""
        offset, lowest = self.offset(time), 0.0
        if self._far_field is not None:
            lowest = np.nan_to_num(sample_beyond_box(self._far_field, time)).min()
        lowest = self.background + min(lowest, 0.0 if offset is None else offset.min())
        return not global_max(self._domain.grid.comm, -lowest) > 0

    def solution(self, unknowns: Array, time: float = 0.0) -> Field:
        """Assemble u on the whole box: add the constant far field and exterior data. Collective."""
        u, offset = unknowns + self.background, self.offset(time)
        if offset is not None:
            u += offset
        return self._domain.wrap_as_field(u, self.constant_far_field)

    @cached_property
    def _directions(self) -> list[Array]:
        """The directions out of the domain, at the nodes beside it. Collective."""
        return away_from_domain(self._domain)

    def _offset_on_nodes(self, time: float) -> Array | None:
        """Return `offset` without the limits from outside, as stored runs identify it."""
        if self._exterior is None:
            return self._initial_offset
        return self._offset_of(self._exterior, time, takes_limits=False)

    def _offset_of(
        self, data: NodeFunction | Array, time: float, takes_limits: bool = True
    ) -> Array:
        """Evaluate data minus the constant far field outside the domain, 0 inside. Collective."""
        assert self._domain.inside is not None
        grid = self._domain.grid
        may_jump = not isinstance(data, np.ndarray) and data.may_jump and takes_limits
        directions = self._directions if may_jump else []
        with collective_errors(grid.comm):
            if isinstance(data, np.ndarray):
                values = data
            elif may_jump:
                on_nodes = partial(data, None, time)
                values = limit_from_outside(on_nodes, grid, grid.coordinates, directions)
            else:
                values = data(t=time)
        return np.where(self._domain.inside, 0.0, values - self.background)


def refuse_exterior_data(given: ExteriorData, owner: str) -> None:
    """Raise the error for values outside a closed domain, if any are given."""
    if given.is_given:
        key = "far_field" if isinstance(given.exterior, DefaultExterior) else "exterior"
        raise InputError(
            f'{owner}{key} does not go with boundary = "no-flux", since nothing outside the domain '
            "reaches into it. Leave out one of them."
        )


def _function_or_constant(
    data: object, grid: Grid, name: str
) -> tuple[NodeFunction | None, float | None]:
    """Return data as (function, None) or (None, constant). An array or a file is neither."""
    if not is_function(data):
        return None, require_number(name, data) if isinstance(data, numbers.Real) else None
    function = NodeFunction(data, grid, name, of_time=True)
    return (function, None) if function.constant is None else (None, function.constant)


def _max_on_box_faces(grid: Grid, values: Array) -> float:
    """Return the largest value on those of the box's outermost nodes that this rank holds."""
    faces = [
        values.take(side, axis).max()
        for axis, (nodes, count) in enumerate(zip(grid.local_slices, grid.shape, strict=True))
        for side, is_held in ((0, nodes.start == 0), (-1, nodes.stop == count))
        if is_held
    ]
    return float(max(faces))
