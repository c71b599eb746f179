"""The discrete operator as a PETSc shell matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.shells import shell_matrix


def petsc_matrix(operator: FractionalLaplacian) -> Any:
    """The operator as a `petsc4py.PETSc.Mat`. Collective.

    It is symmetric and positive definite, unless the order varies. A vector's local part is
    `field.local.ravel()`. Rows outside the domain hold only a diagonal entry. The caller destroys
    the matrix.
    """
    K = discrete_operator(operator)
    return operator_matrix(PetscObjects(K.grid), K, definite_diagonal(K, K.diagonal))


def definite_diagonal(
    operator: DiscreteOperator, inside: Array | None, above: float = 0.0
) -> Array | None:
    """Outside the domain, a value above the spectrum keeps the matrix definite."""
    if operator.domain.inside is None:
        return inside
    outside = 2 * operator.diagonal_entry + above
    return np.where(operator.domain.inside, 0.0 if inside is None else inside, outside)


def operator_matrix(
    objects: PetscObjects, operator: DiscreteOperator, diagonal: Array | None, factor: float = 1.0
) -> Any:
    """factor·K, with `diagonal` for its own. Later changes to that array take effect."""

    def multiply(source: Array, target: Array) -> None:
        operator.multiply(source, target, diagonal)
        if factor != 1:
            target *= factor

    def entries(target: Array) -> None:
        target[...] = operator.local_diagonal_entry
        operator.domain.apply_mask(target)
        target += 0.0 if diagonal is None else diagonal
        target *= factor

    return shell_matrix(
        objects, operator.grid.local_shape, multiply, entries, operator.is_symmetric
    )
