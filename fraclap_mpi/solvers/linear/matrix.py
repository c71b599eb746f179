"""The discrete operator as a PETSc shell matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import Scheme
from fraclap_mpi.operator.laplacian import FractionalLaplacian, scheme_of
from fraclap_mpi.petsc.objects import Objects
from fraclap_mpi.petsc.shells import shell_matrix


def petsc_matrix(operator: FractionalLaplacian) -> Any:
    """The operator as a `petsc4py.PETSc.Mat`. Collective.

    It is symmetric and positive definite, unless the order varies. A vector's local part is
    `field.local.ravel()`. Rows outside the domain hold only a diagonal entry. The caller destroys
    the matrix.
    """
    scheme = scheme_of(operator)
    return scheme_matrix(Objects(scheme.grid), scheme, definite_diagonal(scheme, scheme.diagonal))


def definite_diagonal(scheme: Scheme, inside: Array | None, above: float = 0.0) -> Array | None:
    """Outside the domain, a value above the spectrum keeps the matrix definite."""
    if scheme.domain.inside is None:
        return inside
    outside = 2 * scheme.centre + above
    return np.where(scheme.domain.inside, 0.0 if inside is None else inside, outside)


def scheme_matrix(
    objects: Objects, scheme: Scheme, diagonal: Array | None, factor: float = 1.0
) -> Any:
    """factor·K, with `diagonal` for its own. Later changes to that array take effect."""

    def multiply(source: Array, target: Array) -> None:
        scheme.multiply(source, target, diagonal)
        if factor != 1:
            target *= factor

    def entries(target: Array) -> None:
        target[...] = scheme.local_centre
        scheme.domain.restrict(target)
        target += 0.0 if diagonal is None else diagonal
        target *= factor

    return shell_matrix(objects, scheme.grid.local_shape, multiply, entries, scheme.is_symmetric)
