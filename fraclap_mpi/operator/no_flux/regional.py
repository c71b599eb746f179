"""The regional fractional Laplacian, whose integral runs over the domain alone.

With the Toeplitz entries t_ij ≤ 0, the nodes' volumes w and a = √κ, it is

    w_i·(K·u)_i = Σ_j ω_ij·a_i·a_j·|t_ij|·(u_i − u_j),    over the nodes j in the domain.

The weight ω_ij is w_i·w_j, as in a quadrature. But the entry of nearest neighbours holds the
singular part of the integral, which acts like a flux through the face between them. So for nearest
neighbours, ω_ij is the area of that face.

The sum is symmetric in i and j. So K keeps the mass Σ w·u, maps constants to 0, and is self-adjoint
in the inner product with the weights w.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.validation import real_values, require_at_every_node
from fraclap_mpi.grid.halo import Neighbours
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.axial_matrix import AxialMatrix
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.no_flux.balancing import Balancing
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.operator.preconditioners.near_far.cycle import NearFarCycle
from fraclap_mpi.operator.preconditioners.near_far.kernel import nearest_entry
from fraclap_mpi.operator.preconditioners.trapping import refined_behind_insulation
from fraclap_mpi.operator.uniform import UniformOperator


class RegionalOperator(DiscreteOperator):
    """The operator with a no-flux boundary, on a closed domain.

    FFTs apply the sum with ω_ij = w_i·w_j. A sparse matrix then corrects the nearest neighbours at
    the walls, and the `diagonal` makes each row add up to 0.
    """

    def __init__(self, domain: Domain, definition: OperatorDefinition) -> None:
        super().__init__(domain, definition)
        assert domain.volumes is not None
        self.coefficient = kappa = definition.coefficient
        unscaled = replace(definition, boundary="dirichlet")
        if definition.has_varying_coefficient:
            kappa = domain.apply_mask(real_values(self.grid, kappa, "coefficient"))
            is_valid = ((kappa > 0) & np.isfinite(kappa)) | ~domain.mask
            complaint = "coefficient must be positive and finite, but is"
            require_at_every_node(self.grid, is_valid, kappa, complaint)
            self.coefficient, unscaled = kappa, replace(unscaled, coefficient=1.0)
        self._toeplitz = UniformOperator(domain, unscaled)
        self.order, self.orders = self._toeplitz.order, self._toeplitz.orders
        # A constant κ is already part of the Toeplitz entries, and one that varies is not.
        self._factor: Array | float = 1.0
        if definition.has_varying_coefficient:  # so that no row has the size 0
            self._factor = np.where(domain.mask, kappa, domain.extremes(kappa)[1])
        self._volumes = np.where(domain.mask, domain.volumes, 1.0)
        self._weights = domain.volumes * np.sqrt(self._factor)
        self.is_symmetric = not domain.is_box  # on a mask, all volumes are 1

    @property
    def is_self_adjoint(self) -> bool:
        return True

    @cached_property
    def diagonal_entry(self) -> float:
        return Field(self.grid, np.asarray(self.local_diagonal_entry)).norm("max")

    @property
    def local_diagonal_entry(self) -> Array | float:
        return self._factor * self._toeplitz.diagonal_entry * self._volumes

    @cached_property
    def lowest_eigenvalue(self) -> float:
        """An upper bound on K's smallest eigenvalue after 0.

        It is the Rayleigh quotient of the coordinate along the longest side, minus its mean. If
        that is 0 to round-off, the diagonal entry is returned.
        """
        grid, domain = self.grid, self.domain
        axis = int(np.argmax(grid.shape))
        indices = np.ix_(*(np.arange(nodes.start, nodes.stop) for nodes in grid.local_slices))
        x = domain.apply_mask(indices[axis] + np.zeros(grid.local_shape))
        x = domain.apply_mask(x - domain.mean(x))
        energy, size = domain.mean(x * self.product(x)), domain.mean(x * x)
        return energy / size if energy > 1e-15 * self.diagonal_entry * size else self.diagonal_entry

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        if self.is_symmetric:
            self._toeplitz.fft_product(u, out, self._weights, diagonal, False)
            return
        u = u.copy() if np.may_share_memory(u, out) else u
        self._toeplitz.fft_product(u, out, self._weights, None, False)
        self._at_walls.add_product(u, out)
        out /= self._volumes
        if diagonal is not None:
            out += diagonal * u

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        inverse = Balancing(self, self.lowest_eigenvalue, NearFarCycle(request.objects, self))
        return refined_behind_insulation(request, self, inverse)

    def _build(self) -> None:
        grid = self.grid
        self._toeplitz.build()
        if not self.is_symmetric:
            couplings, nearest = {}, nearest_entry(self._toeplitz.matrix)
            for axis in range(grid.ndim):
                w = Neighbours(grid, self._volumes, axis)
                root = Neighbours(grid, self._weights / self._volumes, axis)
                for side, area in self.domain.face_areas(axis).items():
                    excess = area - w[0] * w[side]
                    couplings[axis, side] = nearest * root[0] * root[side] * excess
            self._at_walls = AxialMatrix(grid, couplings, np.zeros(grid.local_shape))
        self.diagonal = -self.product(self.domain.mask.astype(float))
