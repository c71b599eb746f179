"""Upwind-biased differences for −b·∇u and ∇·(b·u), whose matrices are each other's transpose.

Along each axis, the matrix B of −b·∂u/∂x is a sum of three terms.

1. The central difference −b_i·(u_(i+1) − u_(i−1))/2h.
2. For each node m well inside the domain, with β = b_m/12h, this matrix on u_(m−1), u_m, u_(m+1):

           ⎡ 1 −2  1⎤       ⎡ 0 −1  1⎤
       |β|·⎢−2  4 −2⎥ + β·⎢ 1  0 −1⎥.
           ⎣ 1 −2  1⎦       ⎣−1  1  0⎦

   For a constant b, terms 1 and 2 add up to the third-order upwind-biased difference. The
   symmetric matrix damps the grid's highest frequencies, and the skew-symmetric one cancels the
   central difference's dispersion.
3. On each face at the boundary, a numerical diffusion ν·(u_i − u_j). With ν = |b|/2h the difference
   there is first-order upwind. It then uses no exterior value on the downwind side, where u need
   not meet its exterior data. ν falls to 0 where diffusion dominates a cell, as in Spalding's
   hybrid scheme.

Where b jumps or is noisy, term 2 would make the scheme unstable. There it is scaled down to 0, and
the faces get the numerical diffusion |b|/2h, which leaves first-order upwinding.

Terms 2 and 3 have zero row sums and zero column sums. So Bᵀ is consistent with ∇·(b·u) to second
order too, also where b changes its sign, and it conserves the mass.

In a closed box, each term is multiplied by the area of its faces, which is 0 at the walls, and each
row is divided by its node's volume.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.volumes import cell_lengths
from fraclap_mpi.operator.drift.roughness import roughness

SIDES = (-1, 1)


class UpwindAxis:
    """The differences along one axis. All methods are collective.

    `diffusion` is the modulus of K's entry for nearest neighbours, at each node.
    """

    def __init__(self, domain: Domain, axis: int, diffusion: Array | float) -> None:
        grid = self._grid = domain.grid
        self.axis, self.inside = axis, Neighbours(grid, domain.mask, axis, width=3)
        regular, self._is_closed = self.inside, domain.is_closed
        self._areas: dict[int, Array | float] = dict.fromkeys(SIDES, 1.0)
        if domain.volumes is not None:
            # What flows against a closed wall piles up on the last node, which counts as boundary.
            regular = Neighbours(grid, regular[-1] & regular[0] & regular[1], axis)
            self._areas = dict(domain.face_areas(axis))
        self._at_boundary = {side: np.nonzero(~(regular[0] & regular[side])) for side in SIDES}
        self._well_inside = regular[-1] & regular[0] & regular[1]
        couplings = Neighbours(grid, diffusion * domain.mask, axis)
        self._diffusion = {
            side: np.maximum(couplings[0][nodes], couplings[side][nodes])
            for side, nodes in self._at_boundary.items()
        }

    def rows(self, b: Array, is_transposed: bool) -> dict[int, Array]:
        """Return the entries of B or Bᵀ by their offset, in the rows of the nodes in the domain.

        Those that point to a node outside the domain are included, for the exterior data.
        """
        grid, sign = self._grid, -1 if is_transposed else 1
        b_over_2h = Neighbours(grid, self.corrected_at_walls(b) / (2 * grid.h), self.axis)
        rough = Neighbours(grid, roughness(b_over_2h, self.inside), self.axis)
        smoothness = 1 - np.maximum(np.maximum(rough[-1], rough[1]), rough[0])
        beta = b_over_2h[0] * (sign / 6) * smoothness * self._well_inside * self._areas[1]
        skew = Neighbours(grid, beta, self.axis)
        entries = {0: b_over_2h[0] * (self._areas[1] - self._areas[-1]) + 4 * np.abs(beta)}
        for side in SIDES:
            damping = np.abs(skew[side])
            central = side * b_over_2h[side] if is_transposed else -side * b_over_2h[0]
            entries[0] += damping
            entries[side] = central * self._areas[side] - side * (beta + skew[side])
            entries[side] -= 2 * (np.abs(beta) + damping)
            entries[2 * side] = damping + side * skew[side]
            if rough.padded.any():
                upwind = np.maximum(abs(b_over_2h[0]), abs(b_over_2h[side])) * self._areas[side]
                upwind *= np.maximum(rough[0], rough[side])
                entries[0] += upwind
                entries[side] -= upwind
            nodes, viscosity = self._at_boundary[side], self._viscosity(b_over_2h, side)
            entries[0][nodes] += viscosity
            entries[side][nodes] -= viscosity
        for values in entries.values():
            values *= self.inside[0]
        return entries

    def corrected_at_walls(self, b: Array) -> Array:
        """Return the component b, corrected in the cells along a closed wall parallel to it.

        Such a cell is θ + ½ wide, in units of h, and its node lies θ from the wall and so off its
        centre. Let s be the change of b from that node to the next one inwards. The flux along the
        wall is taken as (θ + ½)·b + (½ − θ²)·s/2, which balances the central flux normal to the
        wall. So a divergence-free flow has no discrete divergence there, even at a no-slip wall.
        """
        grid = self._grid
        for axis in range(grid.ndim) if self._is_closed else ():
            if axis != self.axis and grid.shape[axis] > 1:
                lengths, near = cell_lengths(grid, axis), Neighbours(grid, b, axis)
                for end, inwards in ((0, 1), (-1, -1)):
                    factors = np.zeros(len(lengths))
                    factors[end] = (0.5 - (lengths[end] - 0.5) ** 2) / (2 * lengths[end])
                    factors = factors[grid.local_slices[axis]].reshape(grid.coordinates[axis].shape)
                    b = b + factors * (near[inwards] - near[0])
        return b

    def boundary_viscosity(self, b: Array, side: int) -> Array:
        """Return ν on each node's face on this side, −1 or 1. It is 0 away from the boundary."""
        viscosity = np.zeros(b.shape)
        b_over_2h = Neighbours(
            self._grid, self.corrected_at_walls(b) / (2 * self._grid.h), self.axis
        )
        viscosity[self._at_boundary[side]] = self._viscosity(b_over_2h, side)
        return viscosity

    def viscosity_derivative(self, b: Array, side: int) -> Array:
        """Return each face's derivative of ν with respect to the nearest-neighbour `diffusion`."""
        derivative, nodes = np.zeros(b.shape), self._at_boundary[side]
        speed = Neighbours(
            self._grid, abs(self.corrected_at_walls(b)) / (2 * self._grid.h), self.axis
        )
        upwind, diffusion = np.maximum(speed[0][nodes], speed[side][nodes]), self._diffusion[side]
        derivative[nodes] = -2 * ((diffusion < upwind) & (upwind < 2 * diffusion))
        return np.asarray(derivative * self._areas[side])

    def _viscosity(self, b_over_2h: Neighbours, side: int) -> Array:
        """Return ν on the faces at the boundary, given `b_over_2h` = b/2h.

        It is 0 up to a cell Péclet number of 1, and |b|/2h from 2 on. So it is always enough to
        keep the total entry on the downwind side from being positive.
        """
        nodes = self._at_boundary[side]
        upwind = np.maximum(np.abs(b_over_2h[0][nodes]), np.abs(b_over_2h[side][nodes]))
        area = np.broadcast_to(self._areas[side], self._grid.local_shape)[nodes]
        return np.asarray(area * np.clip(2 * (upwind - self._diffusion[side]), 0, upwind))
