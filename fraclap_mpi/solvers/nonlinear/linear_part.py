"""The linear part K of an equation in time, and Newton's matrix K + σ − ∂r/∂u built on it."""

from __future__ import annotations

import itertools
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


class Diffusion:
    """The block-diagonal matrix of the species' operators, on stacks. All methods are collective.

    After `linearise` it also applies Newton's matrix K + local, where local = σ − ∂r/∂u is a small
    matrix [i, j] at each node.
    """

    def __init__(self, operators: Sequence[DiscreteOperator]) -> None:
        self.operators, self.domain, self.grid = operators, operators[0].domain, operators[0].grid
        self.shape = (len(operators), *self.grid.local_shape)
        self.is_symmetric = len(operators) == 1 and operators[0].is_symmetric
        self._preconditioners: list[Preconditioner] = []
        self._local = np.empty(0)
        self.round_off = 0.0  # a residual below this times ε·‖u‖ is accepted, whatever rtol is

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        """Make one preconditioner for each species."""
        self._preconditioners = [
            operator.preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
            for operator in self.operators
        ]

    def multiply(self, source: Array, target: Array) -> None:
        """Set target = K·source."""
        for operator, block, image in zip(self.operators, source, target, strict=True):
            operator.multiply(block, image)

    def product(self, source: Array) -> Array:
        """Return K·source as a new stack."""
        target = np.empty(self.shape)
        self.multiply(source, target)
        return target

    def error_scales(self, sizes: Array) -> Array:
        """From the size of each row of a stack, return the size that its errors are relative to."""
        return sizes

    def linearise(self, local: Array, sigma: float) -> list[float]:
        """Take over `local` for Newton's matrix, and return each preconditioner's shift."""
        self._local, shifts = (
            local,
            [self._preconditioner_shift(local, i, sigma) for i in range(len(local))],
        )
        for index, operator in enumerate(self.operators):
            if operator.diagonal is not None:
                local[index, index] += operator.diagonal
        for inverse, shift in zip(self._preconditioners, shifts, strict=False):
            inverse.set_shift(shift)
        return shifts

    def _preconditioner_shift(self, local: Array, index: int, sigma: float) -> float:
        """Return the constant that stands for σ − ∂r/∂u in one species' preconditioner.

        For one species it is the mean. In a system, a fast reversible reaction makes the diagonal
        entry large although the sum of the species changes slowly. So the first terms of the Schur
        complement, local[i, j]·local[j, i]/local[j, j], are subtracted, and the result is kept
        within three times its least value.
        """
        entry, domain = local[index, index], self.domain
        if len(local) == 1:
            shift = domain.mean(entry)
        else:
            for other in set(range(len(local))) - {index}:
                coupling = np.maximum(local[index, other] * local[other, index], 0)
                entry = entry - coupling / np.maximum(local[other, other], sigma)
            entry = domain.apply_mask(np.maximum(entry, sigma))
            shift = min(domain.mean(entry), 3 * domain.extremes(entry)[0])
        return max(shift, 0.01 * sigma) if shift < np.inf else sigma

    def release(self) -> None:
        """Free the memory of the last linearisation."""
        self._local = np.empty(0)

    def multiply_jacobian(
        self, source: Array, target: Array, single_precision: Sequence[bool]
    ) -> None:
        """Set target = (K + local)·source, with each species' K in the precision given for it."""
        for index, operator in enumerate(self.operators):
            operator.multiply(
                source[index], target[index], self._local[index, index], single_precision[index]
            )
        for i, j in itertools.permutations(range(len(source)), 2):
            target[i] += self._local[i, j] * source[j]

    def jacobian_diagonal(self, target: Array) -> None:
        """Fill `target` with the diagonal of K + local."""
        for index, operator in enumerate(self.operators):
            target[index] = operator.local_diagonal_entry + self._local[index, index]

    def precondition(self, source: Array, target: Array) -> None:
        """Set target ≈ (K + local)⁻¹·source."""
        for inverse, block, result in zip(self._preconditioners, source, target, strict=True):
            inverse.apply(block, result)


class Dispersion(Diffusion):
    """The matrix i·K, on a stack of the real and the imaginary part of one complex field."""

    def __init__(self, operator: DiscreteOperator) -> None:
        super().__init__([operator, operator])
        self.round_off = (
            8 * operator.diagonal_entry
        )  # conservation asks for the least that the grid allows

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        self._preconditioners = [
            self.operators[0].preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
        ]

    def multiply(self, source: Array, target: Array) -> None:
        super().multiply(source[::-1], target)
        target[0] *= -1

    def error_scales(self, sizes: Array) -> Array:
        return np.full(2, np.hypot(*sizes))

    def linearise(self, local: Array, sigma: float) -> list[float]:
        self._local, self._sigma = local, sigma
        for inverse in self._preconditioners:
            potential = np.nan_to_num((local[1, 0] - local[0, 1]) / 2, posinf=0)
            inverse.set_shift(sigma + np.maximum(potential, 0))
        local[0, 1] *= -1
        if (diagonal := self.operators[0].diagonal) is not None:
            local[0, 1] += diagonal
            local[1, 0] += diagonal
        return [sigma, sigma]

    def multiply_jacobian(
        self, source: Array, target: Array, single_precision: Sequence[bool]
    ) -> None:
        for i, j in ((0, 1), (1, 0)):
            self.operators[0].multiply(source[j], target[i], self._local[i, j], single_precision[0])
        np.subtract(self._local[0, 0] * source[0], target[0], out=target[0])
        target[1] += self._local[1, 1] * source[1]

    def jacobian_diagonal(self, target: Array) -> None:
        target[...] = self._sigma

    def precondition(self, source: Array, target: Array) -> None:
        """Precondition [[σ, −H], [H, σ]] by the inverse of [[σ, −H], [H, σ + 2H]], for H = K + V.

        That takes two solves with σ + H, and leaves eigenvalues in [½, 1] whatever H is.
        """
        (inverse,), (f, g), (x, y) = self._preconditioners, source, target
        inverse.apply(f + g, x)
        inverse.apply(self._sigma * x - f, y)
        x -= y
