"""The Toeplitz matrix A of one order and one coefficient, on the whole box."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.stencils.tempered import TemperedStencil
from fraclap_mpi.transforms.engines import Engine, Filter, ShiftedFilter

# Single precision halves the preconditioner's cost. Its round-off, magnified by the condition
# number, costs iterations beyond this.
_SINGLE_PRECISION_CONDITION = 2e6


class ToeplitzMatrix:
    """A's stencil, and the fast transforms that are made from it, each when it is first needed.

    With `double_precision`, the preconditioners' transforms do not work in single precision.
    """

    def __init__(
        self, grid: Grid, definition: OperatorDefinition, double_precision: bool = False
    ) -> None:
        self.grid, self.definition, self.double_precision = grid, definition, double_precision
        self.engine = Engine(grid, definition.engine, definition.planning)
        self.alpha: float = definition.alpha
        self.effective_order = definition.effective_order(grid, self.alpha)
        self._unit: float = definition.coefficient * grid.h**-self.alpha

    @cached_property
    def stencil(self) -> stencils.Stencil:
        grid, ours = self.grid, self.definition
        if ours.is_short_ranged and self.alpha < 2:  # at 2, the kernel is all at the origin
            return TemperedStencil(grid, self.alpha, ours.gamma, ours.tempering, ours.horizon)
        return stencils.STENCILS[ours.stencil](grid.ndim, self.alpha, ours.gamma, grid.n)

    def entries(self, grid: Grid | None = None) -> Array:
        """This rank's block of the stencil."""
        entries = self.stencil.block((grid or self.grid).local_slices)
        entries *= self._unit
        return entries

    @property
    def diagonal_entry(self) -> float:
        return float(self.stencil.diagonal * self._unit)

    @property
    def lowest(self) -> float:
        """Roughly, A's smallest eigenvalue."""
        return float(self.diagonal_entry * (2 / (min(self.grid.shape) + 1)) ** self.effective_order)

    @property
    def preconditioner_dtype(self) -> type:
        condition = min(self.grid.shape) ** self.effective_order
        is_safe = condition < _SINGLE_PRECISION_CONDITION and 1e-8 < self.diagonal_entry < 1e12
        is_safe &= not self.double_precision
        return np.float32 if is_safe and self.engine.has_single_precision else np.float64

    @cached_property
    def sine_inverse(self) -> ShiftedFilter:
        with self.grid.timers.phase("setup"):
            return self.engine.sine_inverse(self.grid, self.entries(), self.preconditioner_dtype)

    @cached_property
    def single_precision_convolution(self) -> Filter:
        """A in the preconditioner's precision."""
        with self.grid.timers.phase("setup"):
            return self.engine.convolution(self.grid, self.entries(), self.preconditioner_dtype)
