"""The multilevel Toeplitz matrix A of a constant order α and coefficient κ, on the whole box.

Its entry for the nodes i and j is κ·h^(−α)·t_m, where t is the stencil and m = |i − j| along each
axis. The preconditioners are made from it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.stencils import compression
from fraclap_mpi.operator.stencils import registry as stencils
from fraclap_mpi.operator.stencils.duo_zhang import DuoZhangStencil
from fraclap_mpi.operator.stencils.tempered import TemperedStencil
from fraclap_mpi.transforms.engines import ShiftedSineInverse, StructuredMatrix, choose_engine
from fraclap_mpi.transforms.tucker import Entries

# A function that returns A times this rank's block of a vector.
Product = Callable[[Array], Array]
# Single precision halves a preconditioner's cost. Above this condition number, its round-off is
# magnified so much that it costs iterations.
_SINGLE_PRECISION_CONDITION = 2e6


class ToeplitzMatrix:
    """The operator's Toeplitz matrix A on the box: its entries and preconditioners' transforms.

    Each is made on first use. Making them is collective. They work in single precision where that
    is safe, unless `double_precision` is set.
    """

    def __init__(
        self, grid: Grid, definition: OperatorDefinition, double_precision: bool = False
    ) -> None:
        self.grid, self.definition, self.double_precision = grid, definition, double_precision
        self.engine = choose_engine(grid, definition.engine, definition.planning)
        self.effective_order = definition.effective_order(grid, definition.alpha)
        self._scale: float = definition.coefficient * grid.h**-definition.alpha

    @cached_property
    def stencil(self) -> stencils.Stencil:
        """The finite-difference weights for the spacing 1 and the coefficient 1."""
        grid, definition = self.grid, self.definition
        alpha, gamma = definition.alpha, definition.gamma
        if definition.is_short_ranged and alpha < 2:  # at 2, the kernel is all at the origin
            return TemperedStencil(grid, alpha, gamma, definition.tempering, definition.horizon)
        return stencils.STENCILS[definition.stencil](grid.ndim, alpha, gamma, grid.n)

    def entries(self, grid: Grid | None = None) -> Array:
        """Return this rank's block of the matrix's first column, on this grid or a padded one."""
        entries = self.stencil.block((grid or self.grid).local_slices)
        entries *= self._scale
        return entries

    def column(self, grid: Grid | None = None) -> Entries:
        """Return the first column for an engine: compressed where that pays, else as `entries`."""
        grid, stencil = grid or self.grid, self.stencil
        is_smaller = compression.compressed_size(grid.shape) < grid.size / grid.comm.size
        if is_smaller and type(stencil) is DuoZhangStencil and not stencil.is_classical:
            return compression.compress(stencil, grid.shape, self._scale)
        return self.entries(grid)

    @property
    def diagonal_entry(self) -> float:
        """The matrix's constant diagonal entry: coefficient·h^(−α)·(central stencil weight)."""
        return float(self.stencil.diagonal * self._scale)

    @property
    def smallest_eigenvalue(self) -> float:
        """A rough estimate of the matrix's smallest eigenvalue."""
        return float(self.diagonal_entry * (2 / (min(self.grid.shape) + 1)) ** self.effective_order)

    @property
    def preconditioner_dtype(self) -> type:
        """float32 if the condition number and the size of the entries allow it, or else float64."""
        condition = min(self.grid.shape) ** self.effective_order
        is_safe = condition < _SINGLE_PRECISION_CONDITION and 1e-8 < self.diagonal_entry < 1e12
        is_allowed = self.engine.has_single_precision and not self.double_precision
        return np.float32 if is_safe and is_allowed else np.float64

    @cached_property
    def sine_inverse(self) -> ShiftedSineInverse:
        """(shift + τ)⁻¹, where τ is the approximation of A that the sine transform diagonalises."""
        with self.grid.timers.phase("setup"):
            return self.engine.sine_inverse(self.grid, self.column(), self.preconditioner_dtype)

    @cached_property
    def single_precision_convolution(self) -> StructuredMatrix:
        """The FFT product for preconditioners: in float32 if that is safe, else in float64."""
        with self.grid.timers.phase("setup"):
            return self.engine.convolution(self.grid, self.column(), self.preconditioner_dtype)
