"""The smallest eigenvalues of K + V: by SLEPc's LOBPCG, or densely if the problem is small."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.errors import ConvergenceError, InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.solvers.iteration import Monitor, State
from fraclap_mpi.solvers.linear.dense_eigen import dense_eigenvectors, node_indices
from fraclap_mpi.solvers.linear.lobpcg import BARRIER, Lobpcg
from fraclap_mpi.solvers.linear.scaling import euclidean_norm

# The fields that LOBPCG needs for each vector of its block.
FIELDS_PER_VECTOR = 11.5
# LOBPCG that has not cut its residual tenfold in this many iterations is slow, and is restarted.
_PATIENCE = 40
# A block whose spare eigenvalues lie within this relative gap of the wanted ones is in a cluster.
_CLUSTER_GAP = 0.05
# A block of so many vectors grows no further, since its cost goes with the square.
_LARGE_BLOCK = 256
# Up to this many nodes, the dense solver takes over from a slow LOBPCG, and from one that has
# failed.
_SMALL, _SMALL_ENOUGH = 1000, 3000


def block_size(count: int) -> int:
    """Return LOBPCG's block size. Spare vectors keep it fast when the last eigenvalue repeats."""
    return count + max(2, count // 5)


def is_solved_densely(vectors: int, unknowns: int) -> bool:
    """Tell whether a block is too large for LOBPCG, or makes it slower than a dense solver."""
    return 5 * vectors > unknowns or unknowns <= min(20 * vectors, _SMALL)


class EigenSolver:
    """The `count` smallest eigenpairs of K + V, by LOBPCG or from the dense matrix.

    LOBPCG's speed depends on the gap to the first eigenvalue beyond its block, so the block grows
    until it holds a whole cluster. The class implements `ResumableSolver`. Collective.
    """

    def __init__(
        self,
        objects: PetscObjects,
        operator: DiscreteOperator,
        count: int,
        potential: Array | None,
        settings: SolverSettings,
    ) -> None:
        self._operator, self._count, self._settings = operator, count, settings
        self.vectors: list[Array] = []
        self.values, self._sizes = np.zeros(count), np.zeros(count)
        self.iterations, self.residual = 0, math.inf
        # Both solvers need a definite matrix, so they get the potential less its minimum.
        self._potential, self._least_potential, self._has_barriers = potential, 0.0, False
        if potential is not None:
            self._least_potential, most = operator.domain.extremes(potential)
            self._has_barriers = most - self._least_potential > BARRIER * operator.diagonal_entry
        self._patience, self._gap = _PATIENCE, math.inf
        self._milestone = 0, math.inf  # the iteration and the residual at its last tenfold fall
        self._lobpcg: Lobpcg | None = None
        if not is_solved_densely(size := block_size(count), operator.domain.size):
            shifted = self._shifted_potential()
            self._lobpcg = Lobpcg(objects, operator, shifted, count, size, settings)
            self._extend_block(size)

    def solve(self, monitor: Monitor | None = None) -> bool:
        """Iterate until every residual is below rtol, or return False if the monitor stops it."""
        self._monitor = monitor
        self._last_iteration = self.iterations + self._settings.max_iterations
        if self._lobpcg is not None and not self._iterate(self._lobpcg):
            return False
        if self.residual <= self._settings.rtol:
            return True
        self.vectors = dense_eigenvectors(self._operator, self._shifted_potential(), self._count)
        self.iterations += 1
        self._measure()
        if not self.residual <= self._settings.rtol:
            raise self._stall_failure(self.residual)
        return True

    def state(self) -> State:
        """Return the block of vectors, for a checkpoint."""
        return {"block": self.vectors}, {}

    def restore(self, state: dict[str, Any], numbers: dict[str, Any], iterations: int) -> None:
        """Restart LOBPCG from a checkpoint's block of vectors."""
        self.vectors, self.iterations = state["block"], iterations
        self._extend_block(min(block_size(self._count), self._operator.domain.size))

    def functions(self) -> list[Field]:
        """Return the eigenfunctions, with h^d·Σ u² = 1 and the same sign on any number of ranks."""
        grid, functions = self._operator.grid, []
        # The sign is that of the inner product with a function that has none of the box's symmetry.
        ramp = sum((axis + 1.3) * (i + 1) / grid.n for axis, i in enumerate(node_indices(grid)))
        reference = Field(grid, np.exp(ramp))
        for vector in self.vectors[: self._count]:
            u = self._operator.domain.wrap_as_field(self._nodal_values(vector), far_field=0.0)
            functions.append(u / math.copysign(u.norm(), u.dot(reference)))
        return functions

    def _nodal_values(self, vector: Array) -> Array:
        """Return the values of u that an eigenvector of the matrix stands for."""
        return vector

    def _iterate(self, lobpcg: Lobpcg) -> bool:
        """Run LOBPCG until it converges or the dense solver should take over, or return False."""
        operator, rtol, unknowns = self._operator, self._settings.rtol, self._operator.domain.size
        least_residual, least_values, stalls = math.inf, np.full(self._count, math.inf), 0
        # LOBPCG spoils its vectors below round-off, so the tolerance goes there only step by step.
        round_off = 1e-16 * min(operator.grid.shape) ** operator.orders[0]
        tolerance = max(rtol / 2, min(round_off, 1e-4))
        while True:
            self._is_paused = False
            lobpcg.run(self.vectors, tolerance, self._after_iteration)
            self._measure()
            if self.residual <= rtol:
                return True
            if self.iterations >= self._last_iteration:
                raise self._failure("Raise max_iterations or rtol.")
            if self._monitor is not None and self._is_paused:
                if self._monitor.take_state():
                    return False
                if not self._is_slow:
                    continue
            # In a cluster the residual may rise for long, while the eigenvalues still fall.
            has_fallen = (self.values < least_values - 1e-13 * self._sizes).any()
            stalls = 0 if has_fallen or self.residual < 0.9 * least_residual else stalls + 1
            least_residual = min(least_residual, self.residual)
            least_values = np.fmin(least_values, self.values)
            if unknowns <= _SMALL and (stalls or self._is_slow):
                return True
            if stalls > 2:
                if unknowns <= _SMALL_ENOUGH and least_residual > 100 * round_off:
                    return True
                raise self._stall_failure(least_residual)
            if self._is_slow:
                self._speed_up()
            else:  # SLEPc's residuals are relative to the shifted eigenvalues, which may be larger
                wanted = tolerance * rtol / self.residual / 2
                tolerance = max(wanted, min(round_off, tolerance / 4))

    def _after_iteration(self, values: Array, residual: float) -> bool:
        """Record LOBPCG's progress, and tell whether to end its run, as for a checkpoint."""
        self.iterations, self.residual = self.iterations + 1, residual
        self._gap = 1 - values[: self._count][-1] / (values[-1] or 1)
        if residual < self._milestone[1] / 10:
            self._milestone = self.iterations, residual
        self._is_paused = self._monitor is not None and self._monitor.wants_state()
        return self._is_paused or self._is_slow or self.iterations >= self._last_iteration

    @property
    def _is_slow(self) -> bool:
        """Whether the residual has last fallen tenfold too many iterations ago."""
        return self.iterations >= self._milestone[0] + self._patience

    def _speed_up(self) -> None:
        """Double the block if it ends inside a cluster and there is room, or else wait longer."""
        self._milestone = self.iterations, math.inf
        size = min(2 * len(self.vectors), self._operator.domain.size // 5)  # LOBPCG's own limit
        is_useful = self._gap < _CLUSTER_GAP and len(self.vectors) < min(size, _LARGE_BLOCK)
        if is_useful and self._has_memory_for(size - len(self.vectors)):
            self._extend_block(size)
        else:
            self._patience *= 2

    def _has_memory_for(self, vectors: int) -> bool:
        """Tell whether the block can take so many more vectors."""
        needed = vectors * FIELDS_PER_VECTOR * self.vectors[0].nbytes
        try:
            self._operator.grid.require_memory(needed, "A larger block")
        except InputError:
            return False
        return True

    def _extend_block(self, size: int) -> None:
        """Add random vectors up to this size. Like eigenvectors, they are tiny where V is huge."""
        operator, potential = self._operator, self._shifted_potential()
        for seed in range(len(self.vectors), size):
            guess = operator.domain.apply_mask(noise(*node_indices(operator.grid), seed=seed))
            if potential is not None:
                guess /= 1 + potential / operator.diagonal_entry
            self.vectors.append(guess)

    def _shifted_potential(self) -> Array | None:
        """Return the potential less its minimum, with 0 outside the domain."""
        if self._potential is None:
            return None
        return self._operator.domain.apply_mask(self._potential - self._least_potential)

    def _measure(self) -> None:
        """Sort the wanted vectors by their Rayleigh quotients, and find the largest residual."""
        wanted = [self._operator.domain.apply_mask(v) for v in self.vectors[: self._count]]
        for vector in wanted if self._has_barriers else ():
            self._relax_in_barriers(vector)
        values, sizes, residuals = np.transpose([self._rayleigh_quotient(v) for v in wanted])
        # The copies of a repeated eigenvalue keep their order, which round-off would shuffle.
        order = np.argsort((values[:, None] - values > 1e-12 * sizes).sum(axis=1), kind="stable")
        self.vectors[: self._count] = [wanted[index] for index in order]
        self.values, self._sizes = np.sort(values), sizes[order]
        self.residual = float(np.max(residuals / sizes))

    def _relax_in_barriers(self, vector: Array) -> None:
        """Correct a vector's entries where V is far above its eigenvalue, by Jacobi's sweeps.

        They are tiny, and both solvers leave them with errors that V magnifies in the residual.
        """
        operator = self._operator
        assert self._potential is not None
        diagonal = operator.local_diagonal_entry
        if operator.diagonal is not None:
            diagonal = diagonal + operator.diagonal
        for _ in range(3):
            value, size, _ = self._rayleigh_quotient(vector)
            excess = self._potential - value
            is_barrier = excess > BARRIER / 2 * operator.diagonal_entry + 1e-6 * size
            coupling = diagonal * vector - operator.product(vector)
            np.divide(coupling, excess + diagonal, out=vector, where=is_barrier)

    def _rayleigh_quotient(self, u: Array) -> tuple[float, float, float]:
        """Return u's Rayleigh quotient λ, the same with |V| for V, and ‖(K + V)u − λu‖/‖u‖.

        The second is the scale for the residual, since λ itself may be near 0. It normalises u.
        """
        grid = self._operator.grid
        u /= euclidean_norm(grid, u)
        product = self._operator.product(u)
        value = size = grid.comm.allreduce(float(np.vdot(u, product)))
        if self._potential is not None:
            size += grid.comm.allreduce(float(np.vdot(u, np.abs(self._potential) * u)))
            product += self._potential * u
            value = grid.comm.allreduce(float(np.vdot(u, product)))
        product -= value * u
        return value, size, euclidean_norm(grid, product)

    def _failure(self, advice: str) -> ConvergenceError:
        """Make the error for unconverged eigenvalues."""
        return ConvergenceError(
            f"The eigenvalues did not converge: the largest relative residual is "
            f"{self.residual:.2e} after {self.iterations} iterations, and rtol is "
            f"{self._settings.rtol:g}. {advice}"
        )

    def _stall_failure(self, least: float) -> ConvergenceError:
        """Make the error for a residual that no further work brings below `least`."""
        if least < 1e-3:
            return self._failure(f"Round-off allows no less. Raise rtol to {3 * least:.0e}.")
        return self._failure(
            "Round-off hides them, since the sizes of the wanted eigenvalues or of the matrix's "
            "rows differ too much. Lower count, or the contrast of the potential or coefficient."
        )
