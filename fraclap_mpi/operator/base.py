"""The discrete operator K = χ(A + D)χ as the solvers use it: on blocks, not on fields.

A is the matrix on the box, χ the domain's mask and D the boundary correction.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.domain.padded_grid import Data
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator import footprint
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
)
from fraclap_mpi.transforms.engines import Engine

# From data g beyond the box to A·g on this rank's block.
FarFieldProduct = Callable[[Data], Array]


class DiscreteOperator(ABC):
    """Checks its input at once, and does the heavy work in `build`. Collective throughout."""

    is_symmetric = True
    stencil_count = 1
    # On this rank's block, where they are fields.
    order: Array | float
    coefficient: Array | float
    orders: tuple[float, float]  # the least and the largest α

    def __init__(self, domain: Domain, definition: OperatorDefinition) -> None:
        self.domain, self.grid, self.definition = domain, domain.grid, definition
        self.is_corrected = definition.boundary_correction
        self.engine = Engine(self.grid, definition.engine, definition.planning)
        self.applications, self._is_built = 0, False
        self.correction: Array | None = None
        self.diagonal: Array | None = None  # all that K has beside its transforms, D included
        if abs(math.log10(self.grid.h)) > 30:
            raise InputError(f"The spacing h = {self.grid.h:g} is extreme. Change the box's unit.")

    @property
    @abstractmethod
    def diagonal_entry(self) -> float:
        """A's largest diagonal entry."""

    @property
    def local_diagonal_entry(self) -> Array | float:
        return self.diagonal_entry

    @property
    def has_closed_form_correction(self) -> bool:
        return self.domain.is_box or self.domain.ellipsoid is not None

    @property
    def has_shifted_boundary(self) -> bool:
        """Whether the solution vanishes beyond a side of the box, and not on it."""
        return self.domain.is_box and not self.is_corrected and not self.grid.fills_box

    def build(self) -> None:
        if self._is_built:
            return
        split, engine = self.grid.decomposition, self.engine.asked
        needed = footprint.operator_bytes(split, engine, self.stencil_count)
        self.grid.require_memory(needed, "The operator")
        with self.grid.timers.phase("setup"):
            self._build()
        self._is_built = True

    def build_single_precision(self) -> bool:
        """Get ready for products in single precision, if those are safe and pay."""
        return False

    def multiply(
        self,
        source: Array,
        target: Array,
        diagonal: Array | None = None,
        single_precision: bool = False,
    ) -> None:
        """target = K·source, with `diagonal` in place of K's own if it is given."""
        self.applications += 1
        diagonal = self.diagonal if diagonal is None else diagonal
        with self.grid.timers.phase("fft"):
            self.transform(source, target, self.domain.inside, diagonal, single_precision)

    def product(self, source: Array) -> Array:
        target = np.empty(self.grid.local_shape)
        self.multiply(source, target)
        return target

    def box_product(self, source: Array) -> Array:
        """A·source in the domain, for a source on the whole box."""
        self.applications += 1
        target = np.empty(self.grid.local_shape)
        with self.grid.timers.phase("fft"):
            self.transform(source, target, None, None, False)
        return target

    def weighted_norm(self, values: Array) -> float:
        """The 2-norm, where rows with a huge D count for less, so that they set no scale."""
        if self.correction is not None:
            values = values / (1 + np.maximum(self.correction, 0) / self.local_diagonal_entry)
        return math.sqrt(self.grid.comm.allreduce(float(np.vdot(values, values))))

    @abstractmethod
    def transform(
        self,
        source: Array,
        target: Array,
        weight: Array | None,
        diagonal: Array | None,
        single_precision: bool,
    ) -> None:
        """target = weight·T(weight·source) + diagonal·source, for A's part T that needs FFTs."""

    @abstractmethod
    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        """Make an approximate inverse of shift + K, which takes a `Shift` of either kind."""

    @abstractmethod
    def far_field_product(self, name: str) -> FarFieldProduct:
        """`name` is the data's, for messages."""

    @abstractmethod
    def _build(self) -> None: ...
