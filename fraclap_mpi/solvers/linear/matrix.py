"""The discrete operator and its preconditioner as PETSc shells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.operator.preconditioners.base import Preconditioner, PreconditionerRequest
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings


def petsc_matrix(operator: FractionalLaplacian) -> Any:
    """Wrap the operator as a matrix-free PETSc matrix, for use with your own PETSc solvers.

    The call is collective: every rank of the grid must make it.

    Parameters
    ----------
    operator : FractionalLaplacian
        The operator, which also sets the grid and the domain.

    Returns
    -------
    petsc4py.PETSc.Mat
        A shell matrix over all nodes of the box, which the caller must destroy. It is symmetric
        and positive definite, unless the order varies or the boundary is "no-flux". Rows outside
        the domain hold only a diagonal entry. The local part of a vector is
        ``field.local.ravel()``.

    Raises
    ------
    InputError
        If `operator` is no `FractionalLaplacian`, or has more unknowns than PETSc can index.
    FraclapError
        If PETSc does not load, or is not built for real numbers in double precision.

    Examples
    --------
    >>> import fraclap_mpi as fl
    >>> matrix = fl.petsc_matrix(fl.FractionalLaplacian(fl.Grid([(0, 1)] * 2, n=8), alpha=1))
    >>> matrix.getSize()
    (49, 49)
    >>> _ = matrix.destroy()
    """
    K = discrete_operator(operator)
    return operator_matrix(PetscObjects(K.grid), K, definite_diagonal(K, K.diagonal))


def definite_diagonal(
    operator: DiscreteOperator, diagonal: Array | None, largest_potential: float = 0.0
) -> Array | None:
    """Extend a diagonal term from the domain to the box, so that the matrix stays definite.

    The rows outside the domain get a value above the spectrum, where an eigensolver ignores them.
    """
    if operator.domain.inside is None:
        return diagonal
    outside = 2 * operator.diagonal_entry + largest_potential
    return np.where(operator.domain.inside, 0.0 if diagonal is None else diagonal, outside)


@dataclass
class Scaling:
    """The factors on a shell matrix's `rows`, one number or one for each, and on its `columns`.

    The matrix and its preconditioner share them, so that they can change between solves.
    """

    rows: float | Array = 1.0
    columns: Array | None = None

    @property
    def keeps_rows(self) -> bool:
        """Whether the rows stay as they are, which saves a pass over the data."""
        return not isinstance(self.rows, np.ndarray) and self.rows == 1


def operator_matrix(
    objects: PetscObjects,
    operator: DiscreteOperator,
    diagonal: Array | None,
    scaling: Scaling | None = None,
) -> Any:
    """Make the shell matrix of the scaled K, with `diagonal` in place of K's diagonal term.

    The array is not copied, so later changes to it take effect.
    """
    scaling = scaling or Scaling()

    def multiply(source: Array, target: Array) -> None:
        """Set target to the scaled K times source."""
        if scaling.columns is not None:
            source = source * scaling.columns
        operator.multiply(source, target, diagonal)
        if not scaling.keeps_rows:
            target *= scaling.rows

    def fill_diagonal(target: Array) -> None:
        """Set target to the diagonal of the scaled K."""
        target[...] = operator.local_diagonal_entry
        operator.domain.apply_mask(target)
        target += 0.0 if diagonal is None else diagonal
        target *= scaling.rows * (1.0 if scaling.columns is None else scaling.columns)

    shape = operator.grid.local_shape
    return shells.shell_matrix(objects, shape, multiply, fill_diagonal, operator.is_symmetric)


def attach_preconditioner(
    objects: PetscObjects,
    ksp: Any,
    operator: DiscreteOperator,
    settings: SolverSettings,
    scaling: Scaling,
    double_precision: bool = False,
) -> Preconditioner | None:
    """Give a KSP the operator's preconditioner and return it, unless another or none is wanted."""
    pc = objects.manage(ksp.getPC())
    if not shells.uses_shell_preconditioner(objects, pc, settings):
        return None
    kind = settings.preconditioner
    request = PreconditionerRequest(objects, kind, double_precision=double_precision)
    inverse = operator.preconditioner(request)

    def precondition(source: Array, target: Array) -> None:
        """Apply the preconditioner of the scaled K."""
        if isinstance(scaling.rows, np.ndarray):
            inverse.apply(source / scaling.rows, target)
        else:
            inverse.apply(source, target)
            if not scaling.keeps_rows:
                target /= scaling.rows
        if scaling.columns is not None:
            target /= scaling.columns

    shells.attach(objects, pc, operator.grid.local_shape, precondition)
    return inverse
