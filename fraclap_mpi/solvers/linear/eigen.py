"""The smallest eigenvalues of K + V, by SLEPc's LOBPCG with our preconditioner."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.preconditioners.base import (
    Preconditioner,
    PreconditionerRequest,
)
from fraclap_mpi.petsc import shells
from fraclap_mpi.petsc.objects import PetscObjects, load_slepc
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor
from fraclap_mpi.solvers.linear.matrix import definite_diagonal, operator_matrix

# LOBPCG that has not halved its residual in this many iterations is restarted, or has stalled.
_PATIENCE = 40
_UNLIMITED = 2**30
_LAPACK_FAILED = 76  # PETSC_ERR_LIB


def block_size(count: int) -> int:
    """The eigensolver's vectors. Spare ones keep it fast when the last eigenvalue repeats."""
    return count + max(2, count // 5)


class EigenSolver:
    """A block method, since single-vector ones miss copies of a repeated eigenvalue."""

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        count: int,
        potential: Array | None,
        settings: SolverSettings,
    ) -> None:
        SLEPc = load_slepc()
        self._objects, self._operator, self._count, self._settings = (
            objects,
            operator,
            count,
            settings,
        )
        grid = operator.grid
        self.vectors = [
            operator.domain.apply_mask(noise(*grid.coordinates, seed=seed))
            for seed in range(block_size(count))
        ]
        self.values = np.zeros(count)
        self.iterations, self.residual = 0, math.inf
        # LOBPCG breaks down on huge eigenvalues, so it gets the matrix in units of the box.
        self._unit = min(grid.shape) ** operator.orders[0] / operator.diagonal_entry
        # It also needs a definite one, so the potential is lifted to be nowhere negative.
        self._potential, self._floor, self._tightening = potential, 0.0, 1.0
        diagonal, height = operator.diagonal, 0.0
        if potential is not None:
            self._floor, top = operator.domain.extremes(potential)
            diagonal = potential - self._floor + (0.0 if diagonal is None else diagonal)
            height = top - self._floor
        diagonal = definite_diagonal(operator, diagonal, height)
        matrix = operator_matrix(objects, operator, diagonal, self._unit)
        self._eps = eps = objects.manage(SLEPc.EPS().create(grid.comm))
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setType("lobpcg")
        eps.setDimensions(count)
        eps.setLOBPCGBlockSize(block_size(count))
        objects.manage(eps.getBV()).setMatMultMethod(SLEPc.BV.MatMultType.VECS)
        transform = objects.manage(eps.getST())
        transform.setType("precond")
        transform.setPreconditionerMat(matrix)
        ksp = objects.manage(transform.getKSP())
        ksp.setType("preonly")  # the default, five steps of GMRES, doubles the time
        self._inverse: Preconditioner | None = None
        if shells.uses_shell_preconditioner(objects, pc := objects.manage(ksp.getPC()), settings):
            self._inverse = operator.preconditioner(
                PreconditionerRequest(objects, settings.preconditioner)
            )
            shells.attach(objects, pc, grid.local_shape, self._inverse.apply)
        eps.setMonitor(self._watch)
        with objects.reporting_bad_options():
            eps.setFromOptions()

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate until every residual is below rtol, or the monitor stops it (False)."""
        self._monitor, self._last = monitor, self.iterations + self._settings.max_iterations
        best = math.inf
        while True:
            self._paused = False
            self._run()
            if self.residual <= self._settings.rtol:
                return True
            if self.iterations >= self._last:
                raise self._failure("max_iterations or rtol")
            if monitor is not None and self._paused:
                if monitor.take_state():
                    return False
                best = math.inf
            elif self.residual < best / 2:
                best = self.residual
            else:
                raise self._failure("rtol")

    def state(self) -> dict[str, Any]:
        return {"block": self.vectors}

    def numbers(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        self.vectors, self.iterations = state["block"], iterations

    def functions(self) -> list[Field]:
        """With h^d Σ u² = 1, and a sign that no rank count changes."""
        grid, functions = self._operator.grid, []
        corner = sum(
            (axis + 1.3) * (x - grid.box[axis][0]) / (grid.n * grid.h)
            for axis, x in enumerate(grid.coordinates)
        )
        lopsided = Field(grid, np.exp(corner))
        for vector in self.vectors[: self._count]:
            u = self._operator.domain.solution(vector, far_field=0.0)
            functions.append(u / math.copysign(u.norm(), u.dot(lopsided)))
        return functions

    def _run(self) -> None:
        eps, grid = self._eps, self._operator.grid
        self._before, self._mark = self.iterations, (self.iterations, math.inf)
        eps.setTolerances(self._settings.rtol / 2 * self._tightening, _UNLIMITED)
        self._fit_preconditioner(math.inf)
        with PetscObjects(grid) as scratch:
            vectors = [scratch.vector(vector) for vector in self.vectors]
            eps.setInitialSpace(vectors)
            with self._objects.reporting_bad_options():
                self._iterate()
            for index, vector in enumerate(vectors[: eps.getConverged()]):
                eps.getEigenvector(index, vector)
        residuals = [
            self._rayleigh(self._operator.domain.apply_mask(v)) for v in self.vectors[: self._count]
        ]
        order = np.argsort([value for value, _, _ in residuals], kind="stable")
        self.vectors[: self._count] = [self.vectors[index] for index in order]
        self.values = np.array([residuals[index][0] for index in order])
        self.residual = float(np.max([residual / size for _, size, residual in residuals]))
        # SLEPc measures against the lifted eigenvalues.
        self._tightening = min(1.0, *(size / (value - self._floor) for value, size, _ in residuals))

    def _iterate(self) -> None:
        try:
            self._eps.solve()
        except (self._objects.PETSc.Error, SystemError) as error:  # newer slepc4py wraps it
            if getattr(error.__cause__ or error, "ierr", None) != _LAPACK_FAILED:
                raise
            raise self._failure("rtol") from None  # at round-off the block loses its rank

    def _failure(self, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"The eigenvalues did not converge: the largest relative residual is "
            f"{self.residual:.2e} after {self.iterations} iterations, and rtol is "
            f"{self._settings.rtol:g}. Raise {remedy}."
        )

    def _rayleigh(self, vector: Array) -> tuple[float, float, float]:
        """λ, the size that it would have with |V| for V, and ‖(K + V)u − λu‖/‖u‖."""
        u = Field(self._operator.grid, vector)
        product, squares = Field(u.grid, self._operator.product(vector)), u.dot(u)
        size = u.dot(product) / squares
        if self._potential is not None:
            size += u.dot(Field(u.grid, np.abs(self._potential) * vector)) / squares
            product.local += self._potential * vector
        value = u.dot(product) / squares
        return value, size, (product - value * u).norm() / math.sqrt(squares)

    def _fit_preconditioner(self, smallest: float) -> None:
        """To K + (V − λ)₊, for the smallest eigenvalue so far."""
        if self._potential is not None and self._inverse is not None:
            self._inverse.set_shift(np.maximum(self._potential - smallest, 0))

    def _watch(self, eps: Any, iteration: int, _done: int, values: Any, errors: Any) -> None:
        if iteration == 0 or self._paused or eps.getTolerances()[0] > 1:
            return
        self.iterations = self._before + iteration
        self.residual = float(max(errors[: self._count]))
        if iteration.bit_count() == 1:
            self._fit_preconditioner(min(np.real(values[: self._count])) / self._unit + self._floor)
        if self.residual < self._mark[1] / 2:
            self._mark = self.iterations, self.residual
        self._paused = self._monitor is not None and self._monitor.wants_state()
        if self._paused or self.iterations >= min(self._last, self._mark[0] + _PATIENCE):
            # SLEPc hands out converged vectors only, so let the next iteration accept them all.
            eps.setTolerances(1e300, _UNLIMITED)
