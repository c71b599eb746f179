"""The linear part of an equation in time, on stacks [component, …] of blocks."""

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
    """Each species' own K. Collective throughout.

    Between two calls of `linearise`, it also serves as the Jacobian K + local, where
    local = σ − ∂r/∂u is a matrix [i, j] at each node.
    """

    def __init__(self, operators: Sequence[DiscreteOperator]) -> None:
        self.operators, self.domain, self.grid = operators, operators[0].domain, operators[0].grid
        self.shape = (len(operators), *self.grid.local_shape)
        self.is_symmetric = len(operators) == 1 and operators[0].is_symmetric
        self._inverses: list[Preconditioner] = []
        self._local = np.empty(0)
        self.round_off = 0.0  # in units of ε·‖u‖, a residual that passes whatever rtol is

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        self._inverses = [
            operator.preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
            for operator in self.operators
        ]

    def multiply(self, source: Array, target: Array) -> None:
        for operator, own, image in zip(self.operators, source, target, strict=True):
            operator.multiply(own, image)

    def product(self, source: Array) -> Array:
        target = np.empty(self.shape)
        self.multiply(source, target)
        return target

    def pooled(self, sizes: Array) -> Array:
        """From each component's size, the size that its errors are measured against."""
        return sizes

    def linearise(self, local: Array, sigma: float) -> list[float]:
        """Take over `local`, and give each component's shift."""
        self._local, shifts = local, [self._shift(local, i, sigma) for i in range(len(local))]
        for index, operator in enumerate(self.operators):
            if operator.diagonal is not None:
                local[index, index] += operator.diagonal
        for inverse, shift in zip(self._inverses, shifts, strict=False):
            inverse.set_shift(shift)
        return shifts

    def _shift(self, local: Array, index: int, sigma: float) -> float:
        """The mean entry. In a system, that of what exchange leaves, and not far above the least.

        Those are the Schur complement's first terms. Without them, slow modes would get the rate
        of a fast exchange.
        """
        own, domain = local[index, index], self.domain
        if len(local) == 1:
            shift = domain.mean(own)
        else:
            for other in set(range(len(local))) - {index}:
                returned = np.maximum(local[index, other] * local[other, index], 0)
                own = own - returned / np.maximum(local[other, other], sigma)
            own = domain.apply_mask(np.maximum(own, sigma))
            shift = min(domain.mean(own), 3 * domain.extremes(own)[0])
        return max(shift, 0.01 * sigma) if shift < np.inf else sigma

    def release(self) -> None:
        self._local = np.empty(0)

    def jacobian(self, source: Array, target: Array, single_precision: Sequence[bool]) -> None:
        for index, operator in enumerate(self.operators):
            operator.multiply(
                source[index], target[index], self._local[index, index], single_precision[index]
            )
        for i, j in itertools.permutations(range(len(source)), 2):
            target[i] += self._local[i, j] * source[j]

    def jacobian_diagonal(self, target: Array) -> None:
        for index, operator in enumerate(self.operators):
            target[index] = operator.local_diagonal_entry + self._local[index, index]

    def precondition(self, source: Array, target: Array) -> None:
        for inverse, own, result in zip(self._inverses, source, target, strict=True):
            inverse.apply(own, result)


class Dispersion(Diffusion):
    """i·K, on the real and the imaginary part of one complex field."""

    def __init__(self, operator: DiscreteOperator) -> None:
        super().__init__([operator, operator])
        self.round_off = (
            8 * operator.diagonal_entry
        )  # conservation asks for the least that the grid allows

    def build_preconditioner(self, objects: PetscObjects, settings: SolverSettings) -> None:
        self._inverses = [
            self.operators[0].preconditioner(
                PreconditionerRequest(objects, settings.preconditioner, large_shift=True)
            )
        ]

    def multiply(self, source: Array, target: Array) -> None:
        super().multiply(source[::-1], target)
        target[0] *= -1

    def pooled(self, sizes: Array) -> Array:
        return np.full(2, np.hypot(*sizes))

    def linearise(self, local: Array, sigma: float) -> list[float]:
        self._local, self._sigma = local, sigma
        for inverse in self._inverses:
            potential = np.nan_to_num((local[1, 0] - local[0, 1]) / 2, posinf=0)
            inverse.set_shift(sigma + np.maximum(potential, 0))
        local[0, 1] *= -1
        if (diagonal := self.operators[0].diagonal) is not None:
            local[0, 1] += diagonal
            local[1, 0] += diagonal
        return [sigma, sigma]

    def jacobian(self, source: Array, target: Array, single_precision: Sequence[bool]) -> None:
        for i, j in ((0, 1), (1, 0)):
            self.operators[0].multiply(source[j], target[i], self._local[i, j], single_precision[0])
        np.subtract(self._local[0, 0] * source[0], target[0], out=target[0])
        target[1] += self._local[1, 1] * source[1]

    def jacobian_diagonal(self, target: Array) -> None:
        target[...] = self._sigma

    def precondition(self, source: Array, target: Array) -> None:
        """For [[σ, −H], [H, σ]], by the inverse of [[σ, −H], [H, σ + 2H]].

        That takes two solves with σ + H, and leaves eigenvalues in [½, 1] whatever H is.
        """
        (inverse,), (f, g), (x, y) = self._inverses, source, target
        inverse.apply(f + g, x)
        inverse.apply(self._sigma * x - f, y)
        x -= y
