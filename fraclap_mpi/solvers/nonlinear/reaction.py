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
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix

# The size assumed for a species that is zero everywhere. It lies below any size in any units, so
# that a difference quotient cannot step over a feature of r.
_NO_SIZE = 1e-100


class Reaction:
    """A term r(u, t) that works node by node, on stacks [species, …] of this rank's blocks."""

    is_smooth = True  # whether it is known to have no pole, branch point or kink in u
    depends_on_unknowns = True
    functions: Sequence[NodeFunction] = ()  # the user's, of which it consists

    def rate(self, u: Array, time: float) -> Array:
        """Return r(u, time) as a new stack."""
        raise NotImplementedError

    def dependent_rates(self, species: int, u: Array, time: float) -> dict[int, Array]:
        """Return those r_i(u, time), by i, that depend on one species. They may be views of u."""
        return dict(enumerate(self.rate(u, time)))

    def check(self, u: Array, times: Sequence[float]) -> None:
        """Refuse a reaction that would give a wrong answer. Collective."""

    def jacobian(
        self, u: Array, time: float, rate: Array, scale: Array, relative_step: float = 3e-8
    ) -> NodeMatrix:
        """Return ∂r_i/∂u_j by a one-sided difference, for the pairs that interact.

        `rate` is r(u, time), and `scale` holds each species' typical size.
        """
        jacobian, moved = {}, u.copy()

        def column(j: int, step: Array) -> dict[int, Array]:
            moved[j] += step
            rates = self.dependent_rates(j, moved, time)
            quotients = {i: (new - rate[i]) / step for i, new in rates.items()}
            moved[j] = u[j]
            return quotients

        with np.errstate(all="ignore"):
            for j, size in enumerate(scale):
                step = relative_step * (np.abs(u[j]) + 1e-2 * (size or _NO_SIZE))
                forward = column(j, step)
                # r may end just above u, as sqrt(1 − u) does at 1.
                if not all(np.isfinite(entry).all() for entry in forward.values()):
                    for i, backward in column(j, -step).items():
                        np.copyto(
                            forward[i], np.nan_to_num(backward), where=~np.isfinite(forward[i])
                        )
                jacobian.update({(i, j): entry for i, entry in forward.items()})
        return jacobian


class UserReaction(Reaction):
    """The reaction that the user has given: one for u, or one for each species by its name.

    Anything but a function or an expression is a source that does not change.
    """

    def __init__(self, grid: Grid, given: FieldSource | Mapping[str, FieldSource]) -> None:
        is_system = isinstance(given, Mapping)
        reactions = given if isinstance(given, Mapping) else {"u": given}
        self.functions = functions = []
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
            functions.append(function)
        self.is_smooth = all(function.is_smooth_in_states for function in functions)
        self.depends_on_unknowns = any(function.used_states for function in functions)

    def rate(self, u: Array, time: float) -> Array:
        rates = np.empty(u.shape)
        for rate, function in zip(rates, self.functions, strict=True):
            rate[...] = function(u, time)
        return rates

    def dependent_rates(self, species: int, u: Array, time: float) -> dict[int, Array]:
        functions = enumerate(self.functions)
        return {
            i: function(u, time) for i, function in functions if species in function.used_states
        }

    def check(self, u: Array, times: Sequence[float]) -> None:
        for function in self.functions:
            function_checks.require_reproducible(function, times, u)
