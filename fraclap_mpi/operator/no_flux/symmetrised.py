"""Forms of a no-flux operator that suit solvers which need a symmetric or an invertible matrix."""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest, Shift


class SymmetrisedOperator(DiscreteOperator):
    """The matrix √w·(K + shift + lift·m)/√w, for a no-flux operator K that has been built.

    Here w holds the nodes' volumes, and this similarity transformation makes a self-adjoint K
    symmetric. m replaces u by its mean, so `lift` moves the eigenvalue 0 to `lift` and leaves the
    others alone. `shift` raises all eigenvalues. The matrix acts on √w·u, and `root` holds √w.
    """

    def __init__(self, operator: DiscreteOperator, shift: float = 0.0, lift: float = 0.0) -> None:
        super().__init__(operator.domain, operator.definition)
        domain = operator.domain
        assert domain.volumes is not None
        self._operator, self._shift, self._lift = operator, shift, lift
        self.root = np.sqrt(np.where(domain.mask, domain.volumes, 1.0))
        self.order, self.orders = operator.order, operator.orders
        self.coefficient, self.is_symmetric = operator.coefficient, operator.is_self_adjoint
        self.diagonal = operator.diagonal + shift * domain.mask

    @property
    def diagonal_entry(self) -> float:
        return self._operator.diagonal_entry

    @property
    def local_diagonal_entry(self) -> Array | float:
        return self._operator.local_diagonal_entry

    def fft_product(
        self, u: Array, out: Array, weight: Array | None, diagonal: Array | None, use_float32: bool
    ) -> None:
        values = u / self.root
        self._operator.applications += 1
        self._operator.fft_product(values, out, weight, diagonal, False)
        if self._lift:
            out += self._lift * self.domain.mean(values) * self.domain.mask
        out *= self.root

    def preconditioner(self, request: PreconditionerRequest) -> Preconditioner:
        return _SimilarInverse(self._operator.preconditioner(request), self.root, self._shift)

    def _build(self) -> None:
        """Do nothing, since K has been built."""


class _SimilarInverse:
    """The preconditioner root·M/root, where M is `inverse` with a further constant shift."""

    def __init__(self, inverse: Preconditioner, root: Array, shift: float) -> None:
        self._inverse, self._root, self._shift = inverse, root, shift
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        self._inverse.set_shift(shift + self._shift)

    def apply(self, source: Array, target: Array) -> None:
        self._inverse.apply(source / self._root, target)
        target *= self._root
