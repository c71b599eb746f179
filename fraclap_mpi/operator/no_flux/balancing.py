"""Makes a preconditioner exact for the constants, which a no-flux operator maps to zero.

For the matrix A = shift + K, with the mean m(·) over the domain and the approximate inverse M, it
is Mandel's balancing preconditioner, which maps a residual r to the correction z:

    c = m(r)/m(A·1),    y = M·(r − c·A·1),    z = y + c − m(A·y)/m(A·1).

The result satisfies m(A·z) = m(r) exactly. So every Krylov iterate of a time step keeps the mass,
however loosely the step is solved.
"""

from __future__ import annotations

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, Shift


class Balancing:
    """The preconditioner `inverse`, corrected for the constants. Collective.

    Without a shift the matrix is singular. Then the constants are given the eigenvalue `gap`.
    """

    def __init__(self, operator: DiscreteOperator, gap: float, inverse: Preconditioner) -> None:
        self._operator, self._domain = operator, operator.domain
        self._gap, self._inverse = gap, inverse
        self.set_shift(0.0)

    def set_shift(self, shift: Shift) -> None:
        self._inverse.set_shift(shift)
        self._shift = self._domain.apply_mask(shift + np.zeros(self._domain.grid.local_shape))
        self._mean_shift = self._domain.mean(self._shift)
        if not self._mean_shift > 0:
            self._shift, self._mean_shift = self._gap * self._domain.mask, self._gap

    def apply(self, source: Array, target: Array) -> None:
        domain = self._domain
        row_sums, column_sums = self._operator.row_and_column_sums
        constant = domain.mean(source) / self._mean_shift
        self._inverse.apply(source - constant * (self._shift + row_sums), target)
        target += constant - domain.mean((self._shift + column_sums) * target) / self._mean_shift
        domain.apply_mask(target)
