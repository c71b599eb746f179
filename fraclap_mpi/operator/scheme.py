"""The discrete operator K = χ(A + D)χ as the solvers use it: on blocks, not on fields.

A is the Toeplitz matrix on the box, χ the domain's mask and D the boundary correction.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fraclap_mpi.errors import InputError, require_choice, require_flag
from fraclap_mpi.grid.domain import Domain
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint, layer, stencils
from fraclap_mpi.operator.correction import boundary_diagonal
from fraclap_mpi.operator.weights import Stencil, check_exponents
from fraclap_mpi.transforms.engines import Engine, Filter, Inverse

# Single precision halves the preconditioner's cost. Its round-off, magnified by the condition
# number, costs iterations beyond this.
_SINGLE_PRECISION_CONDITION = 2e6


def check_stencil(name: str, gamma: float, corrected: bool) -> str:
    name = require_choice("stencil", name, list(stencils.STENCILS))
    if name != stencils.DEFAULT and (corrected or gamma != 2):
        option = "boundary_correction" if corrected else "gamma"
        raise InputError(
            f"{option} belongs to the stencil '{stencils.DEFAULT}', and does not go with '{name}', "
            "which is for solutions without a boundary layer. Leave out one of them."
        )
    return name


class Scheme:
    """Checks its input at once, and does the heavy work in `build`. Collective throughout."""

    def __init__(
        self,
        domain: Domain,
        alpha: float,
        gamma: float = 2.0,
        boundary_correction: bool = False,
        planning: str = "measure",
        stencil: str = stencils.DEFAULT,
        engine: str = "auto",
    ) -> None:
        self.domain, self.grid = domain, domain.grid
        self.alpha, self.gamma = check_exponents(alpha, gamma)
        self.is_corrected = require_flag("boundary_correction", boundary_correction)
        self.engine = Engine(self.grid, engine, planning)
        self.applications = 0
        self.correction: Array | None = None
        self._convolution: Filter | None = None
        self.stencil_name = check_stencil(stencil, self.gamma, self.is_corrected)
        if abs(math.log10(self.grid.h)) > 30:
            raise InputError(f"The spacing h = {self.grid.h:g} is extreme. Change the box's unit.")

    def on(self, domain: Domain, corrected: bool = True) -> Scheme:
        """The same operator for another domain or grid, not yet built."""
        corrected &= self.is_corrected
        return Scheme(
            domain,
            self.alpha,
            self.gamma,
            corrected,
            self.engine.planning,
            self.stencil_name,
            self.engine.asked,
        )

    def build(self) -> None:
        if self._convolution is not None:
            return
        grid = self.grid
        grid.require_memory(
            footprint.operator_bytes(grid.decomposition, self.engine.asked), "The operator"
        )
        with grid.timers.phase("setup"):
            self._convolution = self.engine.convolution(grid, self.entries())
            if self.is_corrected:
                self.correction = self._boundary_diagonal()

    @property
    def has_closed_form_correction(self) -> bool:
        return self.domain.is_box or self.domain.ellipsoid is not None

    def product_on(self, grid: Grid) -> Callable[[Array], Array]:
        """A on another grid of the same spacing."""
        if grid is self.grid:
            return self.box_product
        grid.require_memory(
            footprint.operator_bytes(grid.decomposition, self.engine.asked), "The widened operator"
        )
        convolution = self.engine.convolution(grid, self.entries(grid), once=True)

        def product(source: Array) -> Array:
            target = np.empty(grid.local_shape)
            convolution.apply(source, target)
            return target

        return product

    def _boundary_diagonal(self) -> Array:
        assert isinstance(self.stencil, Stencil)
        if self.has_closed_form_correction:
            return boundary_diagonal(self.domain, self.stencil, self.box_product)
        around = layer.Surroundings(self.domain)
        return layer.diagonal(
            self.domain, around, self.stencil, self.product_on(around.widening.grid)
        )

    @property
    def has_moved_walls(self) -> bool:
        """Whether the solution vanishes beyond a side of the box, and not on it."""
        return self.domain.is_box and not self.is_corrected and not self.grid.fills_box

    @property
    def centre(self) -> float:
        """A's diagonal entry."""
        return float(self.stencil.diagonal * self.grid.h**-self.alpha)

    @property
    def preconditioner_dtype(self) -> type:
        condition = min(self.grid.shape) ** self.alpha
        in_range = 1e-8 < self.centre < 1e12
        is_safe = condition < _SINGLE_PRECISION_CONDITION and in_range
        return np.float32 if is_safe and self.engine.has_single_precision else np.float64

    @cached_property
    def sine_inverse(self) -> Inverse:
        with self.grid.timers.phase("setup"):
            return self.engine.sine_inverse(self.grid, self.entries(), self.preconditioner_dtype)

    @cached_property
    def rough_convolution(self) -> Filter:
        """A in the preconditioner's precision."""
        with self.grid.timers.phase("setup"):
            return self.engine.convolution(self.grid, self.entries(), self.preconditioner_dtype)

    def entries(self, grid: Grid | None = None) -> Array:
        """This rank's block of the stencil."""
        entries = self.stencil.block((grid or self.grid).local_slices)
        entries *= self.grid.h**-self.alpha
        return entries

    def multiply(
        self, source: Array, target: Array, diagonal: Array | None = None, rough: bool = False
    ) -> None:
        """target = K·source, with `diagonal` in place of D if it is given."""
        diagonal = self.correction if diagonal is None else diagonal
        self._convolve(source, target, self.domain.inside, diagonal, rough)

    def product(self, source: Array) -> Array:
        target = np.empty(self.grid.local_shape)
        self.multiply(source, target)
        return target

    def box_product(self, source: Array) -> Array:
        """A·source on the whole box, whatever the domain."""
        target = np.empty(self.grid.local_shape)
        self._convolve(source, target, None, None)
        return target

    @cached_property
    def stencil(self) -> stencils.AnyStencil:
        return stencils.STENCILS[self.stencil_name](
            self.grid.ndim, self.alpha, self.gamma, self.grid.n
        )

    def _convolve(
        self,
        source: Array,
        target: Array,
        mask: Array | None,
        diagonal: Array | None,
        rough: bool = False,
    ) -> None:
        assert self._convolution is not None, "build() comes first"
        convolution = self.rough_convolution if rough else self._convolution
        self.applications += 1
        with self.grid.timers.phase("fft"):
            convolution.apply(source, target, mask, diagonal)
