"""The term r(u, x, t) of u_t = −(−Δ)^(α/2) u + r, for one species or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fraclap_mpi.fields import function_checks
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.fields.node_function import NodeFunction, is_function
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.fields.validation import real_values
from fraclap_mpi.grid.mesh import Array


class Reaction:
    """A term r(u, t) that works node by node, on stacks [species, …] of this rank's blocks."""

    def rate(self, u: Array, time: float) -> Array:
        """Return r(u, time) as a new stack."""
        raise NotImplementedError

    def check(self, u: Array, times: Sequence[float]) -> None:
        """Refuse a reaction that would give a wrong answer. Collective."""

    def jacobian(
        self, u: Array, time: float, rate: Array, scale: Array, relative_step: float = 3e-8
    ) -> Array:
        """Return ∂r_i/∂u_j at each node, indexed [i, j, …], by a one-sided difference.

        `rate` is r(u, time), and `scale` holds each species' typical size.
        """
        jacobian = np.empty((len(u), *u.shape))
        for j, size in enumerate(scale):
            column, moved = jacobian[:, j], u.copy()
            step = relative_step * (np.abs(u[j]) + 1e-2 * (size or 1.0))
            with np.errstate(all="ignore"):
                moved[j] += step
                np.divide(np.subtract(self.rate(moved, time), rate, out=column), step, out=column)
                if not np.isfinite(column).all():  # r ends just above u, as sqrt(1 − u) does at 1
                    moved[j] = u[j] - step
                    backward = np.nan_to_num((rate - self.rate(moved, time)) / step)
                    np.copyto(column, backward, where=~np.isfinite(column))
        return jacobian


class UserReaction(Reaction):
    """The reaction that the user has given: one for u, or one for each species by its name.

    Anything but a function or an expression is a source that does not change.
    """

    def __init__(self, grid: Grid, given: FieldSource | Mapping[str, FieldSource]) -> None:
        is_system = isinstance(given, Mapping)
        reactions = given if isinstance(given, Mapping) else {"u": given}
        self.functions: list[NodeFunction] = []
        for name, reaction in reactions.items():
            key = f"species.{name}.reaction" if is_system else "reaction"
            if not is_function(reaction):
                source = real_values(grid, reaction, key)
                function = NodeFunction(
                    lambda s=source: s, grid, key, states=list(reactions), by_name=True
                )
            else:
                function = NodeFunction(
                    reaction, grid, key, states=list(reactions), of_time=True, by_name=is_system
                )
            self.functions.append(function)

    def rate(self, u: Array, time: float) -> Array:
        rates = np.empty(u.shape)
        for rate, function in zip(rates, self.functions, strict=True):
            # A user's function may work in place, and an expression never does.
            rate[...] = function(u if function.formula else u.copy(), time)
        return rates

    def check(self, u: Array, times: Sequence[float]) -> None:
        for function in self.functions:
            function_checks.require_reproducible(function, times, u)
