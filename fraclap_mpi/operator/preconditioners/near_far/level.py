"""The matrix on one level of the V-cycle, with each row multiplied by its node's volume w.

With a = √κ and the stencil t, row i applied to u is

    Σ_j ω_ij·a_i·a_j·|t_ij|·(u_i − u_j) + (loss_i + w_i·shift_i)·u_i + first-order upwinding.

As in the regional operator, ω_ij is w_i·w_j, or for nearest neighbours the area of their face.
The *loss* is the rate at which the process leaves the domain, which is 0 between closed walls. The
sparse *near matrix* holds the diagonal and the entries of nearest neighbours, upwinding included.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.axial_matrix import AxialMatrix, Couplings
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.drift.roughness import roughness
from fraclap_mpi.operator.preconditioners.near_far.kernel import SplitStencil

# By (axis, side): the speed, never negative, at which a drift leaves each node towards that side.
Speeds = dict[tuple[int, int], Array]


class Level(ABC):
    """The matrix of the diffusion and the flow on one grid, without the shift. Collective.

    `couplings` and `diagonal` are the near matrix. `volumes` and `coefficient` are 0 outside the
    domain.
    """

    def __init__(
        self, domain: Domain, kernel: SplitStencil, volumes: Array, coefficient: Array
    ) -> None:
        self.domain, self.grid, self.kernel = domain, domain.grid, kernel
        self.volumes, self.coefficient = volumes, coefficient
        self._areas, self._diffusion = {}, {}
        for axis in range(self.grid.ndim):
            root = Neighbours(self.grid, np.sqrt(coefficient), axis)
            for side, area in self._face_areas(axis).items():
                self._areas[axis, side] = area
                self._diffusion[axis, side] = -kernel.nearest * area * root[0] * root[side]
        self._diffusion_diagonal = np.zeros(self.grid.local_shape)

    def set_flow(self, speeds: Speeds, is_conservative: bool) -> None:
        """Assemble the near matrix, with first-order upwinding for these speeds, if any.

        A drift leaves each node through each face at the rate area·speed/h. A velocity has the
        transposed matrix.
        """
        couplings, self.diagonal = dict(self._diffusion), self._diffusion_diagonal.copy()
        for (axis, side), speed in speeds.items():
            rate = self._areas[axis, side] * speed / self.grid.h
            self.diagonal += rate
            if not self.domain.is_closed:  # add the boundary faces, for which `_areas` is 0
                self.diagonal += (self._areas[axis, side] == 0) * self.volumes * speed / self.grid.h
            if is_conservative:
                couplings[axis, -side] = (
                    couplings[axis, -side] - Neighbours(self.grid, rate, axis)[-side]
                )
            else:
                couplings[axis, side] = couplings[axis, side] - rate
        self.couplings: Couplings = couplings

    @abstractmethod
    def multiply(self, u: Array) -> Array:
        """Return the matrix times u."""

    def diffusion_product(self, u: Array) -> Array:
        """Return the product without the flow. It is called only before a flow is set."""
        return self.multiply(u)

    def _face_areas(self, axis: int) -> dict[int, Array]:
        """Return the areas of each node's lower (−1) and upper (1) face along an axis."""
        return self.domain.face_areas(axis)


class CoarseLevel(Level):
    """A level below the finest, whose rows add up to the given `loss`."""

    def __init__(
        self, domain: Domain, kernel: SplitStencil, volumes: Array, coefficient: Array, loss: Array
    ) -> None:
        super().__init__(domain, kernel, volumes, coefficient)
        self._weight = volumes * np.sqrt(coefficient)
        far_sums = kernel.far_product(domain.mask.astype(float), self._weight)
        self._diffusion_diagonal = loss - far_sums - sum(self._diffusion.values())
        self.set_flow({}, False)

    def set_flow(self, speeds: Speeds, is_conservative: bool) -> None:
        super().set_flow(speeds, is_conservative)
        copies = {key: entries.copy() for key, entries in self.couplings.items()}
        self._near = AxialMatrix(self.grid, copies, self.diagonal)

    def multiply(self, u: Array) -> Array:
        product = self.kernel.far_product(u, self._weight)
        self._near.add_product(u, product)
        return product

    def dense_matrix(self) -> Array:
        """Return the whole matrix, on a small grid that one rank holds."""
        weight, shape = self._weight.ravel(), self.grid.shape
        matrix = weight[:, None] * self._dense_far_part * weight + np.diag(self.diagonal.ravel())
        for (axis, side), entries in self.couplings.items():
            rows = np.flatnonzero(entries)
            matrix[rows, rows + side * math.prod(shape[axis + 1 :])] += entries.flat[rows]
        return np.asarray(matrix)

    @cached_property
    def _dense_far_part(self) -> Array:
        """The far part of the stencil as a dense matrix, which no flow changes."""
        return self.kernel.dense_far_part()

    def _face_areas(self, axis: int) -> dict[int, Array]:
        # A coarse node whose cell barely reaches into the domain, by ε, has a volume near ε² and a
        # face near ε. So a face's area is taken as the geometric mean of the two volumes.
        w = Neighbours(self.grid, self.volumes, axis)
        return {side: np.sqrt(w[0] * w[side]) for side in (-1, 1)}


class FineLevel(Level):
    """The finest level. Products use the operator itself, and only the smoother its near matrix."""

    def __init__(self, operator: DiscreteOperator) -> None:
        domain, diffusion = operator.domain, operator.diffusion
        volumes = domain.mask.astype(float) if domain.volumes is None else domain.volumes
        coefficient = diffusion.coefficient * domain.mask
        super().__init__(domain, SplitStencil.of(diffusion), volumes, coefficient)
        self._operator = operator
        added = 0.0 if diffusion.diagonal is None else diffusion.diagonal
        self._diffusion_diagonal = volumes * (diffusion.local_diagonal_entry + added)

    def multiply(self, u: Array) -> Array:
        return self.volumes * self._operator.product(u)

    def diffusion_product(self, u: Array) -> Array:
        return self.volumes * self._operator.diffusion.product(u)

    def speeds(self) -> Speeds:
        """Return the speeds of the operator's present flow, by first-order upwinding on the faces.

        Where b is rough, they include the operator's own numerical diffusion, so both speeds
        through a face can be positive. Averaging the speeds onto a coarser grid keeps that
        diffusion, whereas averaging b would lose it.
        """
        speeds = {}
        for axis, component in enumerate(self._operator.flow_field):
            b = Neighbours(self.grid, component, axis)
            inside = Neighbours(self.grid, self.domain.mask, axis)
            rough = Neighbours(self.grid, roughness(b, inside), axis)
            for side in (-1, 1):
                on_face = np.where(inside[side], (b[0] + b[side]) / 2, b[0])
                if_smooth = np.maximum(side * on_face, 0)
                if_rough = (side * b[0] + np.maximum(abs(b[0]), abs(b[side]))) / 2
                weight = np.maximum(rough[0], rough[side])
                speeds[axis, side] = (if_smooth + weight * (if_rough - if_smooth)) * inside[0]
        return speeds
