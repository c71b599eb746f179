"""The term r(u, x, t) of u_t = −(−Δ)^(α/2) u + r."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid import probing
from fraclap_mpi.grid.functions import NodeFunction, is_function
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.sources import FieldSource


class Reaction:
    """Works node by node on blocks. Each method returns an array that the caller may change."""

    formula: str | None = None
    uses_time = False

    def rate(self, u: Array, time: float) -> Array:
        raise NotImplementedError

    def check(self, u: Array, times: Sequence[float]) -> None:
        """Refuse a reaction that would give a wrong answer. Collective."""

    def slope(self, u: Array, time: float, rate: Array, scale: float) -> Array:
        """∂r/∂u by a forward difference. `scale` is the size of u in this run."""
        step = 3e-8 * (np.abs(u) + 1e-2 * (scale or 1.0))
        with np.errstate(all="ignore"):
            slope = (self.rate(u + step, time) - rate) / step
            if not np.isfinite(slope).all():  # r ends just above u, as sqrt(1 − u) does at 1
                backward = (rate - self.rate(u - step, time)) / step
                slope = np.where(np.isfinite(slope), slope, np.nan_to_num(backward))
        return slope


class GivenReaction(Reaction):
    def __init__(self, grid: Grid, reaction: FieldSource) -> None:
        """Anything but a function or an expression is a source that does not change."""
        if not is_function(reaction):
            source = grid.field(reaction, name="reaction").local
            self._function = NodeFunction(lambda u: source, grid, "reaction", states="u")
        else:
            self._function = NodeFunction(reaction, grid, "reaction", states="u", of_time=True)
        self.formula, self.uses_time = self._function.formula, self._function.uses_time

    def rate(self, u: Array, time: float) -> Array:
        # A user's function may work in place, and an expression never does.
        return np.array(self._function((u if self.formula else u.copy())[None], time), float)

    def check(self, u: Array, times: Sequence[float]) -> None:
        probing.check_repeated(self._function, times, u[None])
