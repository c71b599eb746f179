"""The smallest eigenvalues of K + V, by SLEPc's LOBPCG with the operator's preconditioner."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.petsc.objects import PetscObjects, load_slepc
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear import matrix

# LOBPCG that has not halved its residual in this many iterations is restarted, or has stalled.
_PATIENCE = 40
_UNLIMITED = 2**30
_LAPACK_FAILED = 76  # PETSC_ERR_LIB


def block_size(count: int) -> int:
    """Return LOBPCG's block size. Spare vectors keep it fast when the last eigenvalue repeats."""
    return count + max(2, count // 5)


class EigenSolver:
    """LOBPCG for the `count` smallest eigenpairs of K + V, restarted when it stalls.

    It is a block method, since single-vector ones miss copies of a repeated eigenvalue. It
    implements `ResumableSolver`, and all methods are collective.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        count: int,
        potential: Array | None,
        settings: SolverSettings,
    ) -> None:
        SLEPc = load_slepc()
        self._objects, self._operator = objects, operator
        self._count, self._settings = count, settings
        grid = operator.grid
        guesses = (noise(*grid.coordinates, seed=seed) for seed in range(block_size(count)))
        self.vectors = [operator.domain.apply_mask(guess) for guess in guesses]
        self.values = np.zeros(count)
        self.iterations, self.residual = 0, math.inf
        # LOBPCG breaks down on huge eigenvalues, so the matrix is scaled to make its smallest
        # eigenvalue O(1).
        self._scale = min(grid.shape) ** operator.orders[0] / operator.diagonal_entry
        # It also needs a definite one, so the potential's minimum is subtracted.
        self._potential, self._least_potential = potential, 0.0
        self._tolerance_factor = 1.0
        diagonal, potential_range = operator.diagonal, 0.0
        if potential is not None:
            self._least_potential, largest = operator.domain.extremes(potential)
            diagonal = potential - self._least_potential + (0.0 if diagonal is None else diagonal)
            potential_range = largest - self._least_potential
        diagonal = matrix.definite_diagonal(operator, diagonal, potential_range)
        shell = matrix.operator_matrix(objects, operator, diagonal, self._scale)
        self._eps = eps = objects.manage(SLEPc.EPS().create(grid.comm))
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setType("lobpcg")
        eps.setDimensions(count)
        eps.setLOBPCGBlockSize(block_size(count))
        objects.manage(eps.getBV()).setMatMultMethod(SLEPc.BV.MatMultType.VECS)
        transform = objects.manage(eps.getST())
        transform.setType("precond")
        transform.setPreconditionerMat(shell)
        ksp = objects.manage(transform.getKSP())
        ksp.setType("preonly")  # the default, five steps of GMRES, doubles the time
        self._inverse = matrix.attach_preconditioner(objects, ksp, operator, settings)
        eps.setMonitor(self._after_iteration)
        with objects.reporting_bad_options():
            eps.setFromOptions()

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate until every residual is below rtol, or return False if the monitor stops it."""
        self._monitor = monitor
        self._last_iteration = self.iterations + self._settings.max_iterations
        best = math.inf
        while True:
            self._paused = False
            self._run_lobpcg()
            if self.residual <= self._settings.rtol:
                return True
            if self.iterations >= self._last_iteration:
                raise self._failure("max_iterations or rtol")
            if monitor is not None and self._paused:
                if monitor.take_state():
                    return False
                best = math.inf
            elif self.residual < best / 2:
                best = self.residual
            else:
                raise self._failure("rtol")

    def state(self) -> State:
        """Return the block of vectors, for a checkpoint."""
        return {"block": self.vectors}, {}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Restart LOBPCG from a checkpoint's block of vectors."""
        self.vectors, self.iterations = state["block"], iterations

    def functions(self) -> list[Field]:
        """Return the eigenfunctions, with h^d·Σ u² = 1 and the same sign on any number of ranks."""
        grid, functions = self._operator.grid, []
        # The sign is that of the inner product with a function that has none of the box's symmetry.
        axes = enumerate(zip(grid.coordinates, grid.box, strict=True))
        ramp = sum((axis + 1.3) * (x - lower) / (grid.n * grid.h) for axis, (x, (lower, _)) in axes)
        reference = Field(grid, np.exp(ramp))
        for vector in self.vectors[: self._count]:
            u = self._operator.domain.wrap_as_field(vector, far_field=0.0)
            functions.append(u / math.copysign(u.norm(), u.dot(reference)))
        return functions

    def _run_lobpcg(self) -> None:
        """Run LOBPCG once from the current vectors, then sort them and measure their residuals."""
        eps, grid = self._eps, self._operator.grid
        self._iterations_before = self.iterations
        self._last_halving = self.iterations, math.inf  # the iteration and the residual
        eps.setTolerances(self._settings.rtol / 2 * self._tolerance_factor, _UNLIMITED)
        self._fit_preconditioner(math.inf)
        with PetscObjects(grid) as scratch:
            vectors = [scratch.vector(vector) for vector in self.vectors]
            eps.setInitialSpace(vectors)
            with self._objects.reporting_bad_options():
                self._call_slepc()
            for index, vector in enumerate(vectors[: eps.getConverged()]):
                eps.getEigenvector(index, vector)
        wanted = self.vectors[: self._count]
        estimates = [self._rayleigh_quotient(self._operator.domain.apply_mask(v)) for v in wanted]
        values, sizes, residuals = np.transpose(estimates)
        order = np.argsort(values, kind="stable")
        self.vectors[: self._count] = [wanted[index] for index in order]
        self.values, self.residual = values[order], float(np.max(residuals / sizes))
        # SLEPc's residuals are relative to the shifted eigenvalues, which may be much larger.
        self._tolerance_factor = min(1.0, *(sizes / (values - self._least_potential)))

    def _call_slepc(self) -> None:
        """Call EPSSolve, and report a breakdown in LAPACK as a tolerance that is out of reach."""
        try:
            self._eps.solve()
        except (self._objects.PETSc.Error, SystemError) as error:  # newer slepc4py wraps it
            if getattr(error.__cause__ or error, "ierr", None) != _LAPACK_FAILED:
                raise
            raise self._failure("rtol") from None  # at round-off the block loses its rank

    def _failure(self, remedy: str) -> ConvergenceError:
        """Make the error for unconverged eigenvalues. `remedy` names the settings to increase."""
        return ConvergenceError(
            f"The eigenvalues did not converge: the largest relative residual is "
            f"{self.residual:.2e} after {self.iterations} iterations, and rtol is "
            f"{self._settings.rtol:g}. Raise {remedy}."
        )

    def _rayleigh_quotient(self, vector: Array) -> tuple[float, float, float]:
        """Return u's Rayleigh quotient λ, the same with |V| for V, and ‖(K + V)u − λu‖/‖u‖.

        The second is the scale for the residual, since λ itself may be near 0.
        """
        u = Field(self._operator.grid, vector)
        product, squares = Field(u.grid, self._operator.product(vector)), u.dot(u)
        size = u.dot(product) / squares
        if self._potential is not None:
            size += u.dot(Field(u.grid, np.abs(self._potential) * vector)) / squares
            product.local += self._potential * vector
        value = u.dot(product) / squares
        return value, size, (product - value * u).norm() / math.sqrt(squares)

    def _fit_preconditioner(self, smallest: float) -> None:
        """Shift the preconditioner by max(potential − λ, 0), for the least eigenvalue λ so far."""
        if self._potential is not None and self._inverse is not None:
            self._inverse.set_shift(np.maximum(self._potential - smallest, 0))

    def _after_iteration(self, eps: Any, iteration: int, _: int, values: Any, errors: Any) -> None:
        """SLEPc's monitor: record the progress, and end the run for a checkpoint or a stall."""
        if iteration == 0 or self._paused or eps.getTolerances()[0] > 1:
            return
        self.iterations = self._iterations_before + iteration
        self.residual = float(max(errors[: self._count]))
        if iteration.bit_count() == 1:  # at the iterations 1, 2, 4, 8, …
            smallest = min(np.real(values[: self._count])) / self._scale + self._least_potential
            self._fit_preconditioner(smallest)
        if self.residual < self._last_halving[1] / 2:
            self._last_halving = self.iterations, self.residual
        self._paused = self._monitor is not None and self._monitor.wants_state()
        limit = min(self._last_iteration, self._last_halving[0] + _PATIENCE)
        if self._paused or self.iterations >= limit:
            # SLEPc hands out converged vectors only, so let the next iteration accept them all.
            eps.setTolerances(1e300, _UNLIMITED)
