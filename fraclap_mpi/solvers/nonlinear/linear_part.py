"""The linear part K of an equation in time, and Newton's matrix K + σ − ∂r/∂u built on it.

σ comes from the time scheme, and is 2/dt for Crank–Nicolson. A *stack* is an array
[species, ix, iy, iz] of this rank's blocks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
)
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.nonlinear.node_matrix import NodeMatrix


class LinearPart:
    """The block-diagonal matrix of the species' operators, on stacks. All methods are collective.

    After `linearise` it also applies Newton's matrix K + pointwise, where pointwise = σ − ∂r/∂u is
    a small matrix [i, j] at each node.
    """

    def __init__(self, operators: Sequence[DiscreteOperator]) -> None:
        self.operators, self.domain, self.grid = operators, operators[0].domain, operators[0].grid
        self.shape = (len(operators), *self.grid.local_shape)
        self.is_symmetric = len(operators) == 1 and operators[0].is_symmetric
        self.uses_time = any(operator.time_functions for operator in operators)
        self._preconditioners: list[Preconditioner] = []
        self._pointwise: NodeMatrix = {}
        # A residual below ε·‖u‖ times this counts as converged, whatever rtol is.
        self.round_off_factor = 0.0
        if self.domain.is_closed:  # after a long step v is constant, and K·v is only round-off
            self.round_off_factor = 8 * max(operator.diagonal_entry for operator in operators)

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        """Make one preconditioner for each species."""
        self._preconditioners = [
            operator.preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
            for operator in self.operators
        ]

    def set_time(self, time: float) -> None:
        """Update K to the given time, for the products that follow. It matters if `uses_time`."""
        for operator in self.operators:
            operator.set_time(time)

    def multiply(self, source: Array, target: Array) -> None:
        """Set target = K·source."""
        for operator, block, image in zip(self.operators, source, target, strict=True):
            operator.multiply_keeping_mass(block, image)

    def product(self, source: Array) -> Array:
        """Return K·source as a new stack."""
        target = np.empty(self.shape)
        self.multiply(source, target)
        return target

    def quadratic_form(self, v: Array, product: Array) -> float:
        """Return vᵀ·K·v, from the `product` that `multiply` has made of v, weighted by volume."""
        return float(self.grid.comm.allreduce(float(np.vdot(self.domain.weighted(v), product))))

    def error_scales(self, sizes: Array) -> Array:
        """Map each species' norm to the scale for its tolerance, which here is the same.

        The two parts of a complex field share one scale instead.
        """
        return sizes

    def linearise(self, pointwise: NodeMatrix, sigma: float) -> list[float]:
        """Take over `pointwise` for Newton's matrix, and return each preconditioner's shift."""
        shifts = [
            self._preconditioner_shift(pointwise, i, sigma) for i in range(len(self.operators))
        ]
        self._pointwise = pointwise
        for index, operator in enumerate(self.operators):
            if operator.diagonal is not None:
                pointwise[index, index] += operator.diagonal
        for inverse, shift in zip(self._preconditioners, shifts, strict=False):
            inverse.set_shift(shift)
        return shifts

    def _preconditioner_shift(self, pointwise: NodeMatrix, index: int, sigma: float) -> float:
        """Return the constant that stands for σ − ∂r/∂u in one species' preconditioner.

        For one species it is the mean. In a system, a fast reversible reaction makes the diagonal
        entry large although the sum of the species changes slowly. So the first terms of the Schur
        complement, pointwise[i, j]·pointwise[j, i]/pointwise[j, j], are subtracted, and the result
        is kept within three times its least value.
        """
        entry, domain = pointwise[index, index], self.domain
        if len(self.operators) == 1:
            shift = domain.mean(entry)
        else:
            partners = (j for i, j in pointwise if i == index != j and (j, i) in pointwise)
            for other in sorted(partners):
                coupling = np.maximum(pointwise[index, other] * pointwise[other, index], 0)
                entry = entry - coupling / np.maximum(pointwise[other, other], sigma)
            entry = domain.apply_mask(np.maximum(entry, sigma))
            shift = min(domain.mean(entry), 3 * domain.extremes(entry)[0])
        return max(shift, 0.01 * sigma) if shift < np.inf else sigma

    def release(self) -> None:
        """Free the memory of the last linearisation."""
        self._pointwise = {}

    def multiply_jacobian(
        self, source: Array, target: Array, single_precision: Sequence[bool]
    ) -> None:
        """Set target = (K + pointwise)·source, with each K in the precision given for it."""
        for index, operator in enumerate(self.operators):
            operator.multiply(
                source[index], target[index], self._pointwise[index, index], single_precision[index]
            )
        for (i, j), entry in self._pointwise.items():
            if i != j:
                target[i] += entry * source[j]

    def jacobian_diagonal(self, target: Array) -> None:
        """Fill `target` with the diagonal of K + pointwise."""
        for index, operator in enumerate(self.operators):
            target[index] = operator.local_diagonal_entry + self._pointwise[index, index]

    def precondition(self, source: Array, target: Array) -> None:
        """Set target ≈ (K + pointwise)⁻¹·source."""
        for inverse, block, result in zip(self._preconditioners, source, target, strict=True):
            inverse.apply(block, result)


class WaveLinearPart(LinearPart):
    """The matrix i·K, on a stack of the real and the imaginary part of one complex field.

    `absorption` is the rate W ≥ 0 at which a complex potential damps it, for the preconditioner.
    """

    absorption: Array | float = 0.0

    def __init__(self, operator: DiscreteOperator) -> None:
        super().__init__([operator, operator])
        # Conservation needs an rtol near ε, which the round-off of K·u may not allow.
        self.round_off_factor = 8 * operator.diagonal_entry

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        self._preconditioners = [
            self.operators[0].preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
        ]

    def multiply(self, source: Array, target: Array) -> None:
        super().multiply(source[::-1], target)
        target[0] *= -1

    def quadratic_form(self, v: Array, product: Array) -> float:
        return super().quadratic_form(v[0], product[1]) - super().quadratic_form(v[1], product[0])

    def error_scales(self, sizes: Array) -> Array:
        return np.full(2, np.hypot(*sizes))

    def linearise(self, pointwise: NodeMatrix, sigma: float) -> list[float]:
        self._pointwise, self._damping = pointwise, sigma + self.absorption
        for inverse in self._preconditioners:
            potential = np.nan_to_num((pointwise[1, 0] - pointwise[0, 1]) / 2, posinf=0)
            inverse.set_shift(self._damping + np.maximum(potential, 0))
        pointwise[0, 1] *= -1
        if (diagonal := self.operators[0].diagonal) is not None:
            pointwise[0, 1] += diagonal
            pointwise[1, 0] += diagonal
        return [sigma, sigma]

    def multiply_jacobian(
        self, source: Array, target: Array, single_precision: Sequence[bool]
    ) -> None:
        for i, j in ((0, 1), (1, 0)):
            self.operators[0].multiply(
                source[j], target[i], self._pointwise[i, j], single_precision[0]
            )
        np.subtract(self._pointwise[0, 0] * source[0], target[0], out=target[0])
        target[1] += self._pointwise[1, 1] * source[1]

    def jacobian_diagonal(self, target: Array) -> None:
        target[...] = self._damping

    def precondition(self, source: Array, target: Array) -> None:
        """Precondition [[D, −H], [H, D]] by the inverse of [[D, −H], [H, D + 2H]].

        Here H = K + Re V and D = σ + W. That takes two solves with D + H, and leaves eigenvalues in
        [½, 1] whatever H and W are.
        """
        (inverse,), (f, g), (x, y) = self._preconditioners, source, target
        inverse.apply(f + g, x)
        inverse.apply(self._damping * x - f, y)
        x -= y
